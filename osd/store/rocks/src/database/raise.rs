//! Gives an open store what format 2 adds. Every step can be repeated, so a crash in between does no harm.

use std::sync::atomic::Ordering::Relaxed;

use super::Database;
use super::cursor::{END, Source};
use super::file_rows::{delete_rows, put_last, read_rows};
use crate::extents::{Extents, Survey};
use crate::family::Family;
use crate::{OpenError, Step};

/// Present once the families and the extent database exist. If one is missing after that, the store is damaged.
const COMPLETE: &[u8] = b"extents";

/// With `accepts_loss`, extent files that are gone cost only their blocks.
pub fn raise(database: &Database, accepts_loss: bool) -> Result<(), OpenError> {
    let _one_at_a_time = database.raising.lock();
    if database.extents.get().is_some() {
        return Ok(());
    }
    let (db, path) = (&database.db, database.folder.path());
    let is_complete = db.get(COMPLETE).map_err(OpenError::rocks(path))?.is_some();
    if !is_complete {
        database.folder.raise_format()?;
        database.reach(Step::FormatRaised);
    }
    for family in Family::ADDED_IN_FORMAT_2.iter().filter(|family| db.cf_handle(family.name()).is_none()) {
        if is_complete {
            let cause = format!("the column family `{}` is missing", family.name());
            return Err(OpenError::Damaged { folder: path.into(), cause });
        }
        let options = database.tuning.lock().family(*family);
        options.and_then(|options| db.create_cf(family.name(), &options)).map_err(OpenError::rocks(path))?;
    }
    database.reach(Step::FamiliesCreated);
    let recorded = read_rows(database).map_err(OpenError::store(path))?;
    let survey =
        Survey::make(&database.folder, &database.tuning.lock(), recorded, !is_complete, accepts_loss)?;
    // If the id of a file with no row were used again, an old copy of that file could pass for the new one.
    put_last(database, survey.last).and_then(|()| database.sync()).map_err(OpenError::store(path))?;
    let extents = Extents::open(&database.folder, &database.tuning.lock(), &survey, accepts_loss)?;
    delete_rows(database, &survey.lost).and_then(|()| database.sync()).map_err(OpenError::store(path))?;
    database.reach(Step::ExtentsOpened);
    if !is_complete {
        let noted = database.mutate(|db| db.put(COMPLETE, [])).and_then(|()| database.sync());
        noted.map_err(OpenError::store(path))?;
    }

    let _no_writer = database.writers.write();
    let _no_reader = database.format.write();
    database.has_old_blocks.store(has_old_blocks(database), Relaxed);
    database.extents.get_or_init(|| extents);
    Ok(())
}

/// Whether the family `data` holds anything, or may.
pub fn has_old_blocks(database: &Database) -> bool {
    let cursor = Source::background(database, Family::Data, None).cursor(&[]..END);
    !cursor.is_ok_and(|cursor| cursor.key().is_none())
}
