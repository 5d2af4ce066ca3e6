//! Copies blocks into one new extent file, and points their keys at the copies where they have not changed meanwhile.
//!
//! Each new value reads as the old one did, so no reader and no crash can tell whether it was written.

use std::collections::BTreeMap;

use bytes::Bytes;
use spirula_store::{Column, StoreError};

use crate::Step;
use crate::database::Database;
use crate::database::changes::Op;
use crate::database::encoder::Encoder;
use crate::database::file_rows::{ingest_staged, put_rows, stage};
use crate::database::read::{Reader, WHOLE, show};
use crate::error::is_exhaustion;
use crate::extents::rows::owner_of;
use crate::extents::{Draft, ExtentReader, Extents, MIN_EXTENT, Pointer, Stream};
use crate::value::{Base, Value};

/// The most blocks, and bytes of their keys, that one file takes. They are held in memory.
const MAX_BLOCKS: usize = 32_768;
const MAX_KEY_BYTES: usize = if cfg!(test) { 16 << 10 } else { 4 << 20 };
/// The blocks that are repointed at a time. They are few because clients' writes wait meanwhile.
const CHUNK_BLOCKS: usize = 32;
/// The most damaged keys that are kept. Repairing any block starts a deep scrub of its PG, which finds the others.
const MAX_DAMAGED: usize = 256;

#[derive(Clone, Copy)]
enum Copied {
    /// One extent as another. The patches stay, so the block may gain more meanwhile.
    Extent { old: Pointer, new: Pointer },
    /// The whole block, with its patches applied.
    Block(Pointer),
    /// Nothing, since the block only has to leave the family `data`.
    Inline,
}

pub struct Mover<'a> {
    database: &'a Database,
    extents: &'a Extents,
    reader: ExtentReader<'a>,
    draft: Option<Draft>,
    copied: BTreeMap<Vec<u8>, Copied>,
    key_bytes: usize,
    pub bytes: u64,
    limit: u64,
    pub damaged: Vec<Vec<u8>>,
}

fn bytes_of(value: &Value, reader: &mut ExtentReader) -> Result<Bytes, StoreError> {
    let mut block = Bytes::new();
    show(value, &WHOLE, Some(reader), &mut |bytes| block = Bytes::copy_from_slice(bytes)).map(|()| block)
}

impl<'a> Mover<'a> {
    /// It is full once it has copied `limit` bytes.
    pub fn new(database: &'a Database, extents: &'a Extents, limit: u64) -> Self {
        let (reader, copied, damaged) = (extents.reader(), BTreeMap::new(), Vec::new());
        Self { database, extents, reader, draft: None, copied, key_bytes: 0, bytes: 0, limit, damaged }
    }

    pub fn is_full(&self) -> bool {
        self.bytes >= self.limit || self.has_most_keys()
    }

    fn has_most_keys(&self) -> bool {
        self.copied.len() >= MAX_BLOCKS || self.key_bytes >= MAX_KEY_BYTES
    }

    /// Gives what was read, or notes the block as damaged.
    pub fn unless_damaged<T>(
        &mut self,
        key: &[u8],
        read: Result<T, StoreError>,
    ) -> Result<Option<T>, StoreError> {
        match read {
            Err(error) if is_exhaustion(&error.to_string()) => Err(error),
            Err(_) => {
                self.damaged.extend((self.damaged.len() < MAX_DAMAGED).then(|| key.to_vec()));
                Ok(None)
            }
            Ok(read) => Ok(Some(read)),
        }
    }

    fn add(&mut self, key: &[u8], bytes: Bytes) -> Result<Pointer, StoreError> {
        let draft = match &mut self.draft {
            Some(draft) => draft,
            none => none.insert(self.extents.begin(Stream::Copied).map_err(StoreError::Write)?),
        };
        self.bytes += bytes.len() as u64;
        draft.add(key, bytes).map_err(StoreError::Write)
    }

    fn note(&mut self, key: &[u8], copied: Copied) {
        self.key_bytes += key.len();
        self.copied.insert(key.to_vec(), copied);
    }

    /// Copies the extent that a value points to.
    pub fn copy_extent(&mut self, key: &[u8], value: &Value, old: Pointer) -> Result<(), StoreError> {
        // What patches have overwritten is never read again, so its damage must not keep the file.
        let bytes = match value.covers(&WHOLE) {
            true => Ok(vec![0; old.len as usize].into()),
            false => self.reader.read(old, Bytes::copy_from_slice),
        };
        if let Some(bytes) = self.unless_damaged(key, bytes)? {
            let new = self.add(key, bytes)?;
            self.note(key, Copied::Extent { old, new });
        }
        Ok(())
    }

    /// Copies a whole block, wherever it is now.
    pub fn copy_block(&mut self, key: &[u8]) -> Result<(), StoreError> {
        if self.copied.contains_key(key) {
            return Ok(());
        }
        let value = Reader::new(self.database).value(key);
        let bytes = value.and_then(|value| value.map(|value| bytes_of(&value, &mut self.reader)).transpose());
        let copied = match self.unless_damaged(key, bytes)?.flatten() {
            Some(bytes) if bytes.len() >= MIN_EXTENT && owner_of(key).is_some() => {
                Copied::Block(self.add(key, bytes)?)
            }
            Some(_) => Copied::Inline,
            None => return Ok(()),
        };
        self.note(key, copied);
        Ok(())
    }

    /// Returns the keys that could not be read.
    pub fn finish(mut self) -> Result<Vec<Vec<u8>>, StoreError> {
        let database = self.database;
        if let Some(mut draft) = self.draft.take() {
            draft.finish().map_err(StoreError::Write)?;
            stage(database, self.extents, &mut draft)?;
            // No old file is given up for a copy that RocksDB has not accepted.
            ingest_staged(database)?;
            if self.extents.staged.damaged().contains(&draft.id) {
                database.mutate(|_| self.extents.drop_files(&[draft.id]))?;
                return Err(StoreError::Damaged("a new extent file cannot be read back".into()));
            }
            if self.has_most_keys() {
                self.extents.change_files(|files| files.set_full(draft.id));
            }
            // The rows count every copy as live. The marks have that corrected, also after a crash.
            let writers = database.writers.read();
            let mut encoder = Encoder::new(database, 0);
            put_rows(&draft, &mut encoder);
            encoder.mark(|marks| draft.owners().for_each(|owner| marks.add_key(owner)));
            encoder.write()?;
            drop(writers);
            database.reach(Step::CopiesRecorded);
        }
        for chunk in Vec::from_iter(std::mem::take(&mut self.copied)).chunks(CHUNK_BLOCKS) {
            self.repoint(chunk)?;
            database.queue.enforce_limit(database)?;
            database.reach(Step::CopiesPointedTo);
        }
        // The next count must find the new pointers in the database, or it would take their extents for dead.
        database.queue.drain(database)?;
        Ok(self.damaged)
    }

    fn repoint(&mut self, chunk: &[(Vec<u8>, Copied)]) -> Result<(), StoreError> {
        let (database, reader) = (self.database, Reader::new(self.database));
        // This first look may wait for the disk, so it is made without the lock. A block that cannot be read stays.
        let mut unchanged = Vec::new();
        for (key, copied) in chunk {
            let Ok(Some(value)) = reader.value(key) else { continue };
            let is_same = match copied {
                Copied::Block(new) => bytes_of(&value, &mut self.reader)
                    .is_ok_and(|bytes| self.reader.read(*new, |copy| *copy == *bytes) == Ok(true)),
                Copied::Extent { .. } | Copied::Inline => true,
            };
            unchanged.extend(is_same.then_some((key, *copied, value)));
        }
        let _no_other_writer = database.writers.write();
        let ops = unchanged.into_iter().filter_map(|(key, copied, seen)| {
            let value = reader.value(key).ok()??;
            let value = match copied {
                Copied::Extent { old, new } if value.base == Base::Extent(old) => {
                    Value { base: Base::Extent(new), ..value }
                }
                Copied::Block(new) if value == seen => Base::Extent(new).into(),
                Copied::Inline => value,
                Copied::Extent { .. } | Copied::Block(_) => return None,
            };
            Some((Column::Data, Op::Set(key.clone(), Some(value))))
        });
        database.queue.submit(database, ops.collect())
    }
}
