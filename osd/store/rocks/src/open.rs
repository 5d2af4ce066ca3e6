//! Opening RocksDB after a crash, after damage, or on a full disk.

use std::fs;
use std::io;

use rocksdb::Options;
use spirula_wal::{check_logs, check_manifest, numbered_files};

use crate::OpenError;
use crate::blob_file::BlobFile;
use crate::family::{Db, Family};
use crate::folder::Folder;
use crate::tuning::Tuning;

/// Opens the database. `durable` is the sequence number of the last change that it must still have, if that is known.
pub fn open(folder: &Folder, tuning: &Tuning, durable: Option<u64>) -> Result<Db, OpenError> {
    let path = folder.path();
    let manifest = check_manifest(&folder.database()).map_err(OpenError::io(path))?;
    if let Some(cause) = manifest.and_then(|manifest| manifest.damage()) {
        return Err(OpenError::Damaged { folder: path.into(), cause });
    }
    // Each log is cut after its last sound record. If that loses acknowledged writes, the caller finds out from the
    // watermark.
    let logs = check_logs(&folder.wal()).map_err(OpenError::io(path))?;
    logs.iter().try_for_each(|log| log.truncate()).map_err(OpenError::io(path))?;

    // A crash may have come between raising the format and creating its families.
    let names = folder.was_raised().then(|| Db::list_cf(&Options::default(), folder.database()));
    let names = names.transpose().map_err(OpenError::rocks(path))?.unwrap_or_default();
    let added =
        Family::ADDED_IN_FORMAT_2.iter().filter(|family| names.iter().any(|name| name == family.name()));
    let families = &Vec::from_iter(Family::OF_FORMAT_1.iter().chain(added).copied());

    let open =
        || Db::open_cf_descriptors(&tuning.database(folder)?, folder.database(), tuning.families(families)?);
    match (open().map_err(OpenError::rocks(path)), durable) {
        (Err(OpenError::Exhausted { .. }), Some(durable)) => {
            if let Err(error) = remove_leftovers(folder, tuning, families, durable) {
                tracing::warn!("cannot remove unused files from {}: {error}", path.display());
            }
            open().map_err(OpenError::rocks(path))
        }
        (opened, _) => opened,
    }
}

/// Removes what interrupted flushes, compactions and starts have left. RocksDB does so only once it has started,
/// for which it may need that very space.
fn remove_leftovers(folder: &Folder, tuning: &Tuning, families: &[Family], durable: u64) -> io::Result<()> {
    let database = folder.database();
    let open = || {
        Db::open_cf_descriptors_read_only(
            &tuning.database(folder)?,
            &database,
            tuning.families(families)?,
            false,
        )
    };
    let db = open().map_err(io::Error::other)?;
    if db.latest_sequence_number() < durable {
        return Err(io::Error::other("the store has lost writes, which those files may hold"));
    }
    let tables = db.live_files().map_err(io::Error::other)?;
    let data = db.cf_handle(Family::Data.name()).ok_or_else(|| io::Error::other("it has no data"))?;
    let blobs = BlobFile::list(&db, &data).map_err(io::Error::other)?;
    let oldest_log = db.property_int_value("rocksdb.min-log-number-to-keep").map_err(io::Error::other)?;
    drop(data);
    drop(db);

    let number_of = |name: &str| name.trim_start_matches('/').strip_suffix(".sst")?.parse::<u64>().ok();
    let live =
        tables.iter().map(|table| number_of(&table.name)).chain(blobs.iter().map(|blob| Some(blob.number)));
    let live: std::collections::BTreeSet<u64> =
        live.collect::<Option<_>>().ok_or_else(|| io::Error::other("a table has an unknown kind of name"))?;
    let mut unused = [numbered_files(&database, "sst")?, numbered_files(&database, "blob")?].concat();
    unused.retain(|(number, _)| !live.contains(number));
    let mut logs = numbered_files(&folder.wal(), "log")?;
    // The newest log is kept, since RocksDB refuses a store with no log at all.
    logs.pop();
    unused.extend(logs.into_iter().filter(|(number, _)| Some(*number) < oldest_log));
    unused.into_iter().try_for_each(|(_, path)| fs::remove_file(path))?;

    let entries = fs::read_dir(&database)?.flatten();
    let mut messages = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("LOG"));
    messages.try_for_each(|entry| fs::remove_file(entry.path()))
}
