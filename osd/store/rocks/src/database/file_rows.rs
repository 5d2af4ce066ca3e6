//! Adds extent files to the store, and reads and writes their [rows].

use std::collections::BTreeMap;

use spirula_store::StoreError;

use super::Database;
use super::cursor::Source;
use super::encoder::Encoder;
use crate::Step;
use crate::error::read_error;
use crate::extents::{Draft, Extents, FileId, FileUse, Recorded, Stream, rows};
use crate::family::Family;

pub fn read_rows(database: &Database) -> Result<Recorded, StoreError> {
    let bad_row = || StoreError::Damaged("a row of the column family `extents` is malformed".into());
    let (source, keys) = (Source::background(database, Family::Extents, None), rows::file_keys());
    let (mut cursor, mut files) = (source.cursor(&keys.start..&keys.end)?, BTreeMap::new());
    while let Some(key) = cursor.key() {
        let file = rows::number_in(key).map(FileId).zip(FileUse::decode(cursor.value()?));
        files.extend([file.ok_or_else(bad_row)?]);
        cursor.next()?;
    }
    let (family, mut last) = (database.family(Family::Extents), [0, 1].map(FileId::first_in));
    for stream in Stream::ALL {
        if let Some(row) = database.db.get_cf(&family, rows::last_key(stream)).map_err(read_error)? {
            last[stream as usize] = FileId(rows::number_in(&row).ok_or_else(bad_row)?);
        }
    }
    // Each row of marks took at least one sequence number, so this is above all that exist.
    Ok(Recorded { files, last, next_marks: database.db.latest_sequence_number() + 1 })
}

/// Makes a finished draft durable. After a failure the store takes no more writes.
pub fn stage(database: &Database, extents: &Extents, draft: &mut Draft) -> Result<(), StoreError> {
    if extents.staged.is_full() {
        ingest_staged(database)?;
    }
    database.reach(Step::FileWritten);
    database.mutate(|_| extents.stage(draft))?;
    database.reach(Step::FileSynced);
    Ok(())
}

pub fn ingest_staged(database: &Database) -> Result<(), StoreError> {
    if database.mutate(|_| database.extents.get().map_or(Ok(false), Extents::ingest_staged))? {
        database.reach(Step::FilesIngested);
    }
    Ok(())
}

pub fn put_rows(draft: &Draft, encoder: &mut Encoder) {
    draft.rows().for_each(|(key, value)| encoder.put(Family::Extents, &key, &value));
}

/// Records the last file of each stream.
pub fn put_last(database: &Database, last: [FileId; 2]) -> Result<(), StoreError> {
    let _writers = database.writers.read();
    let mut encoder = Encoder::new(database, 0);
    for stream in Stream::ALL {
        encoder.put(Family::Extents, &rows::last_key(stream), &last[stream as usize].0.to_be_bytes());
    }
    encoder.write()
}

/// The owners that have or had an extent in a file.
pub fn owners_in(database: &Database, file: FileId) -> Result<Vec<Vec<u8>>, StoreError> {
    let (keys, mut owners) = (rows::holds_keys(file), Vec::new());
    let mut cursor = Source::background(database, Family::Extents, None).cursor(&keys.start..&keys.end)?;
    while let Some(key) = cursor.key() {
        owners.push(rows::owner_in_holds_key(key).to_vec());
        cursor.next()?;
    }
    Ok(owners)
}

pub fn delete_rows(database: &Database, files: &[FileId]) -> Result<(), StoreError> {
    let owners = files.iter().map(|file| owners_in(database, *file)).collect::<Result<Vec<_>, _>>()?;
    let _writers = database.writers.read();
    let mut encoder = Encoder::new(database, 0);
    for (file, owners) in files.iter().zip(owners) {
        encoder.delete(Family::Extents, &rows::file_key(*file));
        owners.iter().for_each(|owner| encoder.delete(Family::Extents, &rows::holds_key(*file, owner)));
    }
    encoder.write()
}
