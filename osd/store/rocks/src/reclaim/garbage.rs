//! Frees blob files that hold garbage, by copying what is live in them.
//!
//! RocksDB's own collection takes the oldest files, and stops the whole database at the first block that fails its
//! checksum. So we check those files before we start it. A damaged file is emptied by [`relocate`] instead, which
//! leaves the damaged blocks where they are and reports them, so that their PGs rebuild them. While such a file
//! remains, the others are emptied by [`relocate`] too. It is not used all the time because it writes each byte twice,
//! and cannot tell a live block from an older copy with the same bytes.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use spirula_store::StoreError;

use super::relocate::relocate;
use crate::blob_file::BlobFile;
use crate::damaged_tables::BLOB_FILES;
use crate::database::Database;
use crate::family::Family;
use crate::usage::FileSystem;

const MIN_PASS_BYTES: u64 = 128 << 20;
/// A block that stays damaged is reported again this often, since its PG may have been unable to repair it.
const REPORT_PERIOD: Duration = Duration::from_secs(10);
/// An emptied file that RocksDB still keeps, although none of its blocks is known to be damaged, is emptied again after
/// this long.
const RETRY_PERIOD: Duration = Duration::from_secs(3600);

/// A file whose readable blocks have been moved.
struct Emptied {
    /// The keys that could not be read.
    damaged: Vec<Vec<u8>>,
    checked_at: Instant,
}

#[derive(Default)]
pub struct Collector {
    emptied: BTreeMap<u64, Emptied>,
}

/// How many of these files one pass can take. The copies need space before any file is freed.
fn count_that_fits(database: &Database, files: &[BlobFile]) -> usize {
    let room = database.usage().map_or(0, |usage| usage.available / 2);
    let budget = (files.iter().map(|file| file.bytes).sum::<u64>() / 4).max(MIN_PASS_BYTES).min(room);
    // A full store may still take one file, using the space that is kept in reserve.
    let free = FileSystem::measure(database.folder.path()).map_or(0, |disk| disk.free);
    let mut moved = 0;
    let fits = |(index, file): &(usize, &BlobFile)| {
        moved += file.live();
        moved <= budget || *index == 0 && moved <= free / 3
    };
    files.iter().enumerate().take_while(fits).count()
}

impl Collector {
    /// Makes one pass, and returns how many files it took.
    pub fn collect(&mut self, database: &Database, stopping: &AtomicBool) -> Result<usize, StoreError> {
        let mut files =
            BlobFile::list(&database.db, &database.family(Family::Data)).map_err(StoreError::Read)?;
        self.emptied.retain(|number, _| files.iter().any(|file| file.number == *number));
        let chosen = count_that_fits(database, &files);
        if self.emptied.is_empty() && !database.damaged.includes(BLOB_FILES) && chosen > 0 {
            // RocksDB is told a fraction of the files, which can reach further as files come and go during the pass. So
            // more files are checked than were chosen.
            let reachable = files.iter().take(2 * chosen + 2).take_while(|_| !stopping.load(Relaxed));
            let folder = database.folder.database();
            let damaged = Vec::from_iter(reachable.filter(|file| !file.is_sound(&folder)).copied());
            if damaged.is_empty() {
                return collect_oldest(database, (chosen as f64 + 0.5) / files.len() as f64).map(|()| chosen);
            }
            for file in &damaged {
                tracing::warn!(
                    "blob file {} in {} is damaged; moving its sound blocks out",
                    file.number,
                    folder.display()
                );
            }
            files = damaged;
        } else {
            files.retain(|file| file.garbage > 0 && !self.emptied.contains_key(&file.number));
        }
        files.sort_by_key(|file| file.live() * 1000 / file.bytes.max(1));
        files.truncate(count_that_fits(database, &files));
        for file in &files {
            let damaged = relocate(database, *file, stopping)?;
            self.emptied.insert(file.number, Emptied { damaged, checked_at: Instant::now() });
        }
        if !files.is_empty() {
            database.flush()?;
            database.compact_family(Family::Data);
        }
        Ok(files.len())
    }

    pub fn has_met_damage(&self, database: &Database) -> bool {
        !self.emptied.is_empty() || database.damaged.includes(BLOB_FILES)
    }

    /// Reports again the blocks that are still damaged. Returns whether some file's last damaged block has been
    /// repaired, so that a compaction would free the file.
    pub fn review(&mut self, database: &Database) -> bool {
        let mut is_any_repaired = false;
        self.emptied.retain(|_, file| {
            if file.damaged.is_empty() {
                return file.checked_at.elapsed() < RETRY_PERIOD;
            }
            if file.checked_at.elapsed() >= REPORT_PERIOD {
                file.checked_at = Instant::now();
                file.damaged.retain(|key| database.is_unreadable(key));
                database.note_suspects(file.damaged.iter().cloned());
            }
            is_any_repaired |= file.damaged.is_empty();
            !file.damaged.is_empty()
        });
        is_any_repaired
    }
}

/// Has RocksDB rewrite this share of the files. It rounds their number down.
fn collect_oldest(database: &Database, share: f64) -> Result<(), StoreError> {
    let (data, switch) = (&database.family(Family::Data), "enable_blob_garbage_collection");
    let cutoff = share.min(1.0).to_string();
    database.is_collecting.store(true, Relaxed);
    let started = database
        .db
        .set_options_cf(data, &[(switch, "true"), ("blob_garbage_collection_age_cutoff", &cutoff)]);
    if started.is_ok() {
        database.compact_family(Family::Data);
    }
    // The result is looked at only after `check`, since the option takes effect even if RocksDB cannot write its
    // options file.
    let stopped = database.db.set_options_cf(data, &[(switch, "false")]);
    database.check()?;
    database.is_collecting.store(false, Relaxed);
    started.and(stopped).map_err(|error| StoreError::Write(error.into_string()))
}
