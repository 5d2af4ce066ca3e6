//! Empties the family `data`, where format 1 kept blocks.
//!
//! A blob file is freed only when all its blocks have left. So they go file by file, and a store never needs room for
//! two copies of everything. A last walk over the keys takes the small blocks, which are in no blob file.

use std::collections::VecDeque;

use spirula_store::StoreError;

use super::mover::Mover;
use crate::blob_file::{BlobFile, Record, Records};
use crate::database::Database;
use crate::database::cursor::{END, Source, successor};
use crate::family::Family;

/// The most records or keys that one step looks at, whether or not they are live.
const STEP_RECORDS: usize = 32_768;

/// One pass over the family.
pub struct Drain {
    files: VecDeque<BlobFile>,
    records: Option<Records>,
    next_key: Vec<u8>,
}

impl Drain {
    pub fn new(database: &Database) -> Result<Self, StoreError> {
        let files = BlobFile::list(&database.db, &database.family(Family::Data)).map_err(StoreError::Read)?;
        Ok(Self { files: files.into(), records: None, next_key: Vec::new() })
    }

    /// Gives the mover blocks until it is full. Returns whether the pass is over.
    pub fn step(&mut self, database: &Database, mover: &mut Mover) -> Result<bool, StoreError> {
        if self.records.is_some() || !self.files.is_empty() {
            return self.take_records(database, mover).map(|()| false);
        }
        let mut cursor =
            Source::background(database, Family::Data, None).tolerant_cursor(&self.next_key..END)?;
        for _ in 0..STEP_RECORDS {
            let Some(key) = cursor.key() else { return Ok(true) };
            if mover.is_full() {
                break;
            }
            mover.copy_block(key)?;
            self.next_key = successor(key);
            cursor.next()?;
        }
        Ok(false)
    }

    /// Damaged records, and files that have gone meanwhile, are left to the walk over the keys.
    fn take_records(&mut self, database: &Database, mover: &mut Mover) -> Result<(), StoreError> {
        let family = database.family(Family::Data);
        for _ in 0..STEP_RECORDS {
            if mover.is_full() {
                break;
            }
            match self.records.as_mut().and_then(Iterator::next) {
                Some(Record::Sound { key, value }) => {
                    if database
                        .db
                        .get_pinned_cf(&family, &key)
                        .is_ok_and(|it| it.is_some_and(|it| *it == *value))
                    {
                        mover.copy_block(&key)?;
                    }
                }
                Some(Record::Damaged { .. }) => {}
                None => {
                    self.records = None;
                    let Some(file) = self.files.pop_front() else { break };
                    self.records = file.records(&database.folder.database()).ok();
                }
            }
        }
        Ok(())
    }
}
