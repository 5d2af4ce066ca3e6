//! Takes a batch in: checks it, and looks up what its moves move.

use spirula_store::{Batch, Change, Column, StoreError};

use super::Database;
use super::changes::{Changes, Op, after};
use super::read::Reader;
use crate::error::is_exhaustion;
use crate::extents::rows::owner_of;
use crate::value::{Base, MAX_PATCHED, Patch, Value};

pub fn write(database: &Database, batch: Batch) -> Result<(), StoreError> {
    // The lock is taken before any pointer is looked up, so that no rewrite replaces one that a move then stores.
    let writers = database.writers.read();
    let ops = resolve(database, batch)?;
    if ops.is_empty() {
        return Ok(());
    }
    database.count_written(ops.iter().map(|(_, op)| op.size()).sum());
    database.queue.submit(database, ops)?;
    drop(writers);
    database.queue.enforce_limit(database)
}

fn resolve(database: &Database, batch: Batch) -> Result<Vec<(Column, Op)>, StoreError> {
    let mut ops = Vec::with_capacity(batch.len());
    // The net effect on blocks of the first `applied` ops. Only a move needs it.
    let (mut earlier, mut applied) = (Changes::default(), 0);
    for (column, change) in batch {
        let op = match change {
            Change::Put(key, bytes) => Op::Set(key, Some(Value::inline(bytes))),
            Change::Delete(key) => Op::Set(key, None),
            // An empty or backward range is skipped, since RocksDB would refuse a backward one only after it has
            // logged the batch.
            Change::DeleteRange(range) if range.is_empty() => continue,
            Change::DeleteRange(range) => Op::DeleteRange(range),
            Change::Move { .. } | Change::Patch { .. } if !database.is_tagged(column) => {
                return Err(StoreError::Write(
                    "only a block in a store of format 2 can be moved or patched".into(),
                ));
            }
            Change::Patch { offset, bytes, .. } if offset as usize + bytes.len() > MAX_PATCHED => {
                return Err(StoreError::Write(format!("a patch must end within {MAX_PATCHED} bytes")));
            }
            Change::Patch { key, offset, bytes, xor } => {
                Op::Set(key, Some(Value::patch(Patch { offset: offset as usize, bytes, xor })))
            }
            Change::Move { from, to } if owner_of(&from) != owner_of(&to) => {
                return Err(StoreError::Write("a block cannot move to another object".into()));
            }
            Change::Move { from, to } => {
                let blocks = ops[applied..].iter().filter(|(column, _)| *column == Column::Data);
                blocks.for_each(|(_, op): &(_, Op)| earlier.apply(op.clone()));
                applied = ops.len();
                let value = after(earlier.get(&from), || value_to_move(database, &from))?;
                ops.push((column, Op::Set(from, None)));
                Op::Set(to, value)
            }
        };
        ops.push((column, op));
    }
    Ok(ops)
}

/// A value that cannot be read moves as a lost block, which the PG repairs when it meets it.
fn value_to_move(database: &Database, key: &[u8]) -> Result<Option<Value>, StoreError> {
    match Reader::new(database).value(key) {
        Err(error) if is_exhaustion(&error.to_string()) => database.mutate(|_| Err(error)),
        Err(error) => {
            tracing::warn!("the block {} is lost to this OSD: {error}", key.escape_ascii());
            database.note_suspects([key.to_vec()].into_iter());
            Ok(Some(Base::Lost.into()))
        }
        value => value,
    }
}
