//! Finds out which extents are dead, and drops the files that have no others.
//!
//! A write cannot know which pointers it replaces without reading them, so it only marks their owner. Here the owner's
//! pointers are counted again. A pointer is made only with its extent or by a move within its owner, so what one
//! snapshot shows to be dead stays dead.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use spirula_store::StoreError;

use crate::Step;
use crate::database::Database;
use crate::database::cursor::{Snapshot, Source};
use crate::database::encoder::Encoder;
use crate::database::file_rows::{delete_rows, ingest_staged, owners_in};
use crate::error::is_unreadable;
use crate::extents::rows::{self, Marks};
use crate::extents::{Extents, FileId};
use crate::family::Family;
use crate::value::pointer_in;

/// The most marks, corrections and dead files that are held in memory at a time.
const MAX_MARKS: usize = 16_384;
const MAX_CORRECTIONS: usize = 4096;
const MAX_DROPPED: usize = 1024;

/// The live bytes that an owner has in each file.
type Shares = BTreeMap<FileId, u64>;

fn count_pointers(database: &Database, snapshot: &Snapshot, owner: &[u8]) -> Result<Shares, StoreError> {
    let (keys, mut shares) = (rows::keys_of(owner), Shares::new());
    let mut cursor =
        Source::background(database, Family::Blocks, Some(snapshot)).cursor(&keys.start..&keys.end)?;
    while cursor.key().is_some() {
        if let Some(pointer) = pointer_in(cursor.value()?) {
            *shares.entry(pointer.file).or_default() += u64::from(pointer.len);
        }
        cursor.next()?;
    }
    Ok(shares)
}

/// An owner's live bytes in a file, as its row has them and as they are.
struct Correction {
    owner: Vec<u8>,
    file: FileId,
    recorded: u64,
    counted: u64,
}

/// Only one thread counts, since it changes rows that it has read.
pub struct Counter<'a> {
    pub database: &'a Database,
    pub extents: &'a Extents,
    pub stopping: &'a AtomicBool,
}

impl Counter<'_> {
    /// Counts the owners that have been marked. `first` is the first row of marks that may exist, and is moved on.
    pub fn count_marked(&self, first: &mut u64) -> Result<(), StoreError> {
        let database = self.database;
        if self.extents.next_marks.load(Relaxed) == *first {
            return Ok(());
        }
        // Rows get their numbers under this lock, so all below the end are in the database.
        let no_writer = database.writers.write();
        let end = self.extents.next_marks.load(Relaxed);
        drop(no_writer);
        while *first < end {
            let (keys, mut marked) = (rows::marks_key(*first)..rows::marks_key(end), BTreeSet::new());
            let mut cursor =
                Source::background(database, Family::Extents, None).cursor(&keys.start..&keys.end)?;
            let mut row_count = 0;
            while cursor.key().is_some() && marked.len() < MAX_MARKS {
                marked.extend(Marks::decode(cursor.value()?).map(|owners| (owners.start, owners.end)));
                row_count += 1;
                cursor.next()?;
            }
            let next = cursor.key().and_then(rows::number_in).unwrap_or(end);
            self.count(marked.into_iter().map(|(start, end)| start..end))?;
            if self.stopping.load(Relaxed) {
                break;
            }
            if row_count > 0 {
                let family = database.family(Family::Extents);
                database.mutate(|db| db.delete_range_cf(&family, keys.start, rows::marks_key(next)))?;
                database.churn[Family::Extents as usize].deletes.fetch_add(row_count, Relaxed);
            }
            *first = next;
        }
        Ok(())
    }

    /// Corrects the rows of the owners in some ranges, which are sorted by their starts.
    pub fn count(&self, ranges: impl Iterator<Item = Range<Vec<u8>>>) -> Result<(), StoreError> {
        // Rows and pointers change in the same batches, so one snapshot shows them in agreement.
        let (database, snapshot) = (self.database, self.database.db.snapshot());
        let source =
            Source { database, family: Family::Extents, snapshot: Some(&snapshot), fills_cache: true };
        let (mut corrections, mut done) = (Vec::new(), Vec::new());
        let mut counted: Option<(Vec<u8>, Option<Shares>)> = None;
        for owners in ranges {
            // Ranges may overlap, and the snapshot does not show a correction that has just been made.
            let keys = rows::live_keys(&(owners.start.max(done.clone())..owners.end.clone()));
            done = done.max(owners.end);
            if keys.is_empty() {
                continue;
            }
            let mut cursor = source.cursor(&keys.start..&keys.end)?;
            while let Some((owner, file)) = cursor.key().and_then(rows::parse_live_key) {
                if self.stopping.load(Relaxed) {
                    return Ok(());
                }
                if counted.as_ref().is_none_or(|(last, _)| last != owner) {
                    counted = Some((owner.to_vec(), self.count_unless_damaged(&snapshot, owner)?));
                }
                let recorded = rows::number_in(cursor.value()?).unwrap_or(0);
                let shares = counted.as_ref().and_then(|(_, shares)| shares.as_ref());
                let counted = shares.map_or(recorded, |shares| shares.get(&file).copied().unwrap_or(0));
                if counted != recorded {
                    corrections.push(Correction { owner: owner.to_vec(), file, recorded, counted });
                }
                if corrections.len() >= MAX_CORRECTIONS {
                    self.correct(std::mem::take(&mut corrections))?;
                }
                cursor.next()?;
            }
        }
        self.correct(corrections)
    }

    /// An owner whose pointers are in a damaged table keeps its extents, and must not keep those of others.
    fn count_unless_damaged(&self, snapshot: &Snapshot, owner: &[u8]) -> Result<Option<Shares>, StoreError> {
        match count_pointers(self.database, snapshot, owner) {
            Err(error) if is_unreadable(&error) => Ok(None),
            counted => counted.map(Some),
        }
    }

    fn correct(&self, corrections: Vec<Correction>) -> Result<(), StoreError> {
        if corrections.is_empty() {
            return Ok(());
        }
        let writers = self.database.writers.read();
        let (mut encoder, mut changed) = (Encoder::new(self.database, 0), BTreeMap::new());
        for Correction { owner, file, recorded, counted } in corrections {
            match counted {
                0 => encoder.delete(Family::Extents, &rows::live_key(&owner, file)),
                _ => encoder.put(Family::Extents, &rows::live_key(&owner, file), &counted.to_be_bytes()),
            }
            if let Some(usage) = self.extents.files.lock().get(file) {
                let usage = changed.entry(file).or_insert(usage);
                usage.live = (usage.live + counted).saturating_sub(recorded);
            }
        }
        changed
            .iter()
            .for_each(|(file, usage)| encoder.put(Family::Extents, &rows::file_key(*file), &usage.encode()));
        encoder.write()?;
        drop(writers);
        self.extents
            .change_files(|files| changed.into_iter().for_each(|(file, usage)| files.set(file, usage)));
        self.database.reach(Step::Counted);
        Ok(())
    }

    /// It also ingests the staged files.
    pub fn drop_dead(&self) -> Result<(), StoreError> {
        let (database, extents) = (self.database, self.extents);
        while !self.stopping.load(Relaxed) {
            let mut dead = BTreeSet::from_iter(extents.files.lock().dead().take(MAX_DROPPED));
            // This comes second, so that RocksDB has every file that was chosen.
            ingest_staged(database)?;
            if dead.is_empty() {
                break;
            }
            self.keep_those_in_use(&mut dead)?;
            let dead = Vec::from_iter(dead);
            delete_rows(database, &dead)?;
            // This also syncs the batches that removed the last pointers, which a crash could otherwise bring back.
            database.sync_log()?;
            database.reach(Step::RowsDeleted);
            extents.wait_for_readers();
            database.mutate(|_| extents.drop_files(&dead))?;
            database.reach(Step::FilesDropped);
        }
        Ok(())
    }

    /// Looks at the pointers of everyone who ever had an extent in these files. The counts only choose files, so that
    /// a wrong one cannot lose data.
    fn keep_those_in_use(&self, dead: &mut BTreeSet<FileId>) -> Result<(), StoreError> {
        let (snapshot, mut corrections) = (self.database.db.snapshot(), Vec::new());
        let mut owners = BTreeMap::<_, Vec<_>>::new();
        for file in dead.clone() {
            // The other files wait for the next round if these have too many owners to hold.
            if owners.len() >= MAX_MARKS {
                dead.remove(&file);
                continue;
            }
            owners_in(self.database, file)?
                .into_iter()
                .for_each(|it| owners.entry(it).or_default().push(file));
        }
        for (owner, files) in owners {
            let shares = self.count_unless_damaged(&snapshot, &owner)?;
            for file in files {
                // A pointer that cannot be looked at may exist, and is counted as one byte.
                if let Some(counted) = shares.as_ref().map_or(Some(1), |shares| shares.get(&file).copied()) {
                    tracing::warn!(
                        "extent file {:x} was counted as dead, but may be in use; keeping it",
                        file.0
                    );
                    dead.remove(&file);
                    corrections.push(Correction { owner: owner.clone(), file, recorded: 0, counted });
                }
            }
        }
        self.correct(corrections)
    }
}
