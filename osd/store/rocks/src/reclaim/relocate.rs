//! Moves the blocks that can be read out of one blob file, by writing them again.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rocksdb::WriteBatch;
use spirula_store::StoreError;

use crate::blob_file::{BlobFile, Record};
use crate::database::Database;
use crate::family::Family;

/// The bytes that are moved at a time. It is small because clients' writes wait meanwhile.
const BATCH_BYTES: usize = 256 << 10;
/// The most damaged keys that are reported for one file. Repairing any block starts a deep scrub of its PG, which finds
/// the others.
const MAX_SUSPECTS: usize = 256;

type Block = (Vec<u8>, Vec<u8>);

/// Moves a file's live blocks, and returns the keys that cannot be read. If there are none, the column's next
/// compaction removes the file.
pub fn relocate(
    database: &Database,
    file: BlobFile,
    stopping: &AtomicBool,
) -> Result<Vec<Vec<u8>>, StoreError> {
    let records = file.records(&database.folder.database());
    let records =
        records.inspect_err(|error| tracing::warn!("cannot read blob file {}: {error}", file.number));
    let mut mover = Mover::new(database);
    for record in records.into_iter().flatten().take_while(|_| !stopping.load(Relaxed)) {
        mover.take(record)?;
    }
    mover.write()?;
    database.note_suspects(mover.damaged.iter().cloned().chain(mover.neighbours));
    Ok(mover.damaged)
}

struct Mover<'a> {
    database: &'a Database,
    batch: Vec<Block>,
    batch_bytes: usize,
    damaged: Vec<Vec<u8>>,
    /// The keys on both sides of a record whose own key is lost. Records are sorted, so these are likely of its object.
    neighbours: Vec<Vec<u8>>,
    last_key: Option<Vec<u8>>,
    follows_lost_key: bool,
}

impl<'a> Mover<'a> {
    fn new(database: &'a Database) -> Self {
        let (batch, damaged, neighbours) = Default::default();
        Self { database, batch, batch_bytes: 0, damaged, neighbours, last_key: None, follows_lost_key: false }
    }

    fn take(&mut self, record: Record) -> Result<(), StoreError> {
        match record {
            Record::Sound { key, value } => {
                if std::mem::take(&mut self.follows_lost_key) {
                    self.neighbours.push(key.clone());
                }
                self.last_key = Some(key.clone());
                self.batch_bytes += value.len();
                self.batch.push((key, value));
            }
            Record::Damaged { key: Some(key) } if self.database.is_unreadable(&key) => self.damaged.push(key),
            Record::Damaged { .. } => {
                self.neighbours.extend(self.last_key.take());
                self.follows_lost_key = true;
            }
        }
        self.damaged.truncate(MAX_SUSPECTS);
        self.neighbours.truncate(MAX_SUSPECTS);
        if self.batch_bytes >= BATCH_BYTES { self.write() } else { Ok(()) }
    }

    /// Keeps the blocks that the database still has under their keys.
    fn keep_live(&mut self) {
        let Self { database, batch, damaged, .. } = self;
        batch.retain(|(key, value)| match database.db.get_pinned_cf(&database.family(Family::Data), key) {
            Ok(current) => current.is_some_and(|current| *current == **value),
            Err(_) => {
                damaged.push(key.clone());
                false
            }
        });
    }

    /// Each put repeats the key's present value, so no reader and no crash can tell whether it happened.
    fn write(&mut self) -> Result<(), StoreError> {
        let database = self.database;
        // This first check may wait for the disk, so it is made without the lock. It is repeated under the lock only if
        // something was written meanwhile.
        let sequence = database.db.latest_sequence_number();
        self.keep_live();
        self.batch_bytes = 0;
        if self.batch.is_empty() {
            return Ok(());
        }
        let _no_other_writer = database.writers.write();
        if database.db.latest_sequence_number() != sequence {
            self.keep_live();
        }
        let mut puts = WriteBatch::default();
        for (key, value) in self.batch.drain(..) {
            puts.put_cf(&database.family(Family::Data), key, value);
        }
        if puts.is_empty() { Ok(()) } else { database.mutate(|db| db.write(puts)) }
    }
}
