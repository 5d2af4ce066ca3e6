//! Decides when to copy blocks into new extent files: to free dead bytes, to merge small files, to keep the main
//! database small, and to empty the blob files of format 1.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use spirula_store::{Column, StoreError};

use super::allowed_garbage;
use super::count::Counter;
use super::drain::Drain;
use super::mover::Mover;
use crate::database::Database;
use crate::database::cursor::{END, Source, successor};
use crate::database::file_rows::owners_in;
use crate::database::raise::has_old_blocks;
use crate::database::read::{Reader, WHOLE};
use crate::error::is_unreadable;
use crate::extents::{Extents, FileId, Files, MIN_EXTENT, rows};
use crate::family::Family;
use crate::usage::FileSystem;
use crate::value::{Base, Value, pointer_in};

const MIB: u64 = 1 << 20;
/// One turn starts no new step after this long, so that the thread's other work is not held up.
const TURN: Duration = Duration::from_secs(1);
/// After a step that could have waited, a busy store rests this many times as long.
const REST_FACTOR: u32 = 10;
/// The rest after a step that achieved nothing, and the time between reports of a block that stays damaged.
const RETRY: Duration = Duration::from_secs(10);
/// Small files are merged above these numbers of them, in an idle store and in any.
const SMALL_FILES: [usize; 2] = [256, 8192];
/// The most files that one step empties.
const MAX_SOURCES: usize = 1024;
/// The most damaged keys that are remembered for one file.
const DAMAGED_KEYS: usize = 16;
/// The most keys that one step of a walk looks at.
const STEP_KEYS: usize = 262_144;
/// Copying that frees no space needs at least this much room.
const MIN_ROOM: u64 = 256 << 10;

type Outcome<T = ()> = Result<T, StoreError>;

/// How the store is being used.
#[derive(Clone, Copy)]
pub struct Load {
    pub is_full: bool,
    /// It is quiet, or short of space.
    pub is_eager: bool,
    /// It has been quiet for some time.
    pub is_idle: bool,
}

/// Blocks that could not be copied, which keep their file until their PGs have written them again.
struct Damage {
    keys: Vec<Vec<u8>>,
    reported_at: Instant,
}

pub struct ExtentReclaimer {
    first_marks: u64,
    /// `None` stands for the family `data`.
    damaged: BTreeMap<Option<FileId>, Damage>,
    drain: Option<Drain>,
    /// What has left the family `data` since that was last compacted.
    drained_bytes: u64,
    /// Where the walk over the family `blocks` goes on, if one has begun.
    next_inline: Option<Vec<u8>>,
    rewrite_after: Instant,
    copy_after: Instant,
}

impl ExtentReclaimer {
    pub fn new() -> Self {
        Self {
            first_marks: 0,
            damaged: BTreeMap::new(),
            drain: None,
            drained_bytes: 0,
            next_inline: None,
            rewrite_after: Instant::now(),
            copy_after: Instant::now(),
        }
    }

    fn turn<'a>(&'a mut self, database: &'a Database, stopping: &'a AtomicBool) -> Option<Turn<'a>> {
        database.extents.get().map(|extents| Turn { state: self, database, extents, stopping })
    }

    pub fn tick(&mut self, database: &Database, stopping: &AtomicBool, load: Load) -> Outcome {
        self.turn(database, stopping).map_or(Ok(()), |mut turn| turn.tick(load))
    }

    /// Does now all that an idle store would do in time, and leaves no dead extent.
    pub fn compact(&mut self, database: &Database, stopping: &AtomicBool) -> Outcome {
        self.turn(database, stopping).map_or(Ok(()), |mut turn| turn.compact())
    }
}

/// Copies an owner's extents in some files, and names those that it cannot read.
fn copy_extents(
    database: &Database,
    mover: &mut Mover,
    owner: &[u8],
    sources: &BTreeSet<FileId>,
    damaged: &mut impl FnMut(FileId, Vec<u8>),
) -> Outcome {
    let keys = rows::keys_of(owner);
    let mut cursor = Source::background(database, Family::Blocks, None).cursor(&keys.start..&keys.end)?;
    while let Some(key) = cursor.key().filter(|_| !mover.is_full()) {
        if let Some(old) = pointer_in(cursor.value()?).filter(|old| sources.contains(&old.file)) {
            mover.copy_extent(key, &Value::decode(cursor.value()?), old)?;
            mover.damaged.drain(..).for_each(|key| damaged(old.file, key));
        }
        cursor.next()?;
    }
    Ok(())
}

struct Turn<'a> {
    state: &'a mut ExtentReclaimer,
    database: &'a Database,
    extents: &'a Extents,
    stopping: &'a AtomicBool,
}

impl<'a> Turn<'a> {
    fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    fn counter(&self) -> Counter<'a> {
        Counter { database: self.database, extents: self.extents, stopping: self.stopping }
    }

    fn drop_dead(&mut self) -> Outcome {
        self.counter().count_marked(&mut self.state.first_marks)?;
        self.counter().drop_dead()
    }

    fn tick(&mut self, load: Load) -> Outcome {
        self.drop_dead()?;
        self.review_damage();
        self.rewrite_unparsable()?;
        let started = Instant::now();
        while started.elapsed() < TURN && !self.is_stopping() {
            let now = Instant::now();
            let (total, small) = {
                let files = self.extents.files.lock();
                (files.total(), files.small().len())
            };
            let has_garbage = total.dead() > allowed_garbage(total.extents, load);
            if now >= self.state.rewrite_after
                && (has_garbage || small > SMALL_FILES[usize::from(!load.is_idle)])
            {
                if !(has_garbage && self.rewrite_emptiest()?
                    || small > SMALL_FILES[0] && self.merge_small()?)
                {
                    self.state.rewrite_after = Instant::now() + RETRY;
                }
            } else if now >= self.state.copy_after && !load.is_full && self.copy_what_can_wait(load)? {
                self.state.copy_after =
                    Instant::now() + now.elapsed() * if load.is_idle { 0 } else { REST_FACTOR };
            } else {
                break;
            }
        }
        Ok(())
    }

    /// Returns whether it did anything.
    fn copy_what_can_wait(&mut self, load: Load) -> Outcome<bool> {
        if self.drain_old_blocks()? {
            return Ok(true);
        }
        // A walk reads the whole family, so it must be able to free a good share of that.
        let size = self.database.sizes(Family::Blocks).tables;
        let logged = self.database.logged_block_bytes.load(Relaxed).min(size);
        let is_due = match self.state.next_inline {
            Some(_) => load.is_idle || size > 1024 * MIB,
            None if load.is_idle => logged > (size / 8).max(4 * MIB),
            None => logged > (size / 2).max(1024 * MIB),
        };
        Ok(is_due && self.move_inline_blocks()?)
    }

    fn compact(&mut self) -> Outcome {
        self.database.sync()?;
        self.state.damaged.clear();
        self.counter().count([Vec::new()..END.to_vec()].into_iter())?;
        self.drop_dead()?;
        self.rewrite_all(Self::rewrite_unparsable)?;
        self.rewrite_all(Self::rewrite_emptiest)?;
        // Neither walk passes a key twice, so both end however much clients write.
        while !self.is_stopping() && self.drain_old_blocks()? && self.state.drain.is_some() {}
        self.state.next_inline = None;
        while !self.is_stopping() && self.move_inline_blocks()? && self.state.next_inline.is_some() {}
        self.rewrite_all(Self::rewrite_emptiest)?;
        self.rewrite_all(Self::merge_small)
    }

    /// Clients may keep making more to do, so the steps are bounded by the number of files that exist now.
    fn rewrite_all(&mut self, step: fn(&mut Self) -> Outcome<bool>) -> Outcome {
        let mut steps = self.extents.files.lock().len();
        while steps > 0 && !self.is_stopping() && step(self)? {
            steps -= 1;
        }
        Ok(())
    }

    /// The bytes that one step may copy. They need space before any file is freed.
    fn room(&self) -> u64 {
        self.database.usage().map_or(0, |usage| usage.available / 2).min(self.extents.target_bytes)
    }

    /// The first of some files whose live bytes fit into one.
    fn choose(
        &self,
        files: &Files,
        candidates: impl Iterator<Item = FileId>,
        room: [u64; 2],
    ) -> BTreeSet<FileId> {
        let ([room, room_for_one], mut live) = (room, 0);
        let sound = candidates.filter(|file| !self.state.damaged.contains_key(&Some(*file)));
        let fits = |(index, file): &(usize, FileId)| {
            live += files.get(*file).map_or(0, |file| file.live);
            live <= room || *index == 0 && live <= room_for_one
        };
        sound.take(MAX_SOURCES).enumerate().take_while(fits).map(|(_, file)| file).collect()
    }

    /// Returns whether it got anywhere, as does [`Self::merge_small`].
    fn rewrite_emptiest(&mut self) -> Outcome<bool> {
        // A full store may still take one file, using the space that is kept in reserve.
        let free = FileSystem::measure(self.database.folder.path()).map_or(0, |disk| disk.free);
        let room = [self.room(), free / 3];
        let files = self.extents.files.lock();
        // A file that is nearly all live frees too little to be copied just because there is room for it.
        let dead_share = |file| files.get(file).map_or(0.0, |it| it.dead() as f64 / it.extents as f64);
        let least = files.total().dead() as f64 / files.total().extents.max(1) as f64 / 2.0;
        let mut candidates =
            files.emptiest().filter(|file| !self.state.damaged.contains_key(&Some(*file))).peekable();
        let least = candidates.peek().map_or(least, |first| least.min(dead_share(*first)));
        let sources = self.choose(&files, candidates.take_while(|file| dead_share(*file) >= least), room);
        drop(files);
        self.rewrite(&sources)
    }

    /// Saves the sound blocks of files that RocksDB could not ingest, and has the others repaired.
    fn rewrite_unparsable(&mut self) -> Outcome<bool> {
        let unparsable = self.extents.staged.damaged();
        if unparsable.is_empty() {
            return Ok(false);
        }
        // A file is staged before its pointers are written, and this waits for those.
        self.database.queue.drain(self.database)?;
        let room = [self.room(), self.database.usage().map_or(0, |usage| usage.available / 2)];
        let sources = self.choose(&self.extents.files.lock(), unparsable.into_iter(), room);
        Ok(!sources.is_empty() && self.rewrite(&sources)?)
    }

    fn merge_small(&mut self) -> Outcome<bool> {
        let room = [self.room(), 0];
        let files = self.extents.files.lock();
        let sources = self.choose(&files, files.small(), room);
        drop(files);
        Ok(sources.len() > 1 && self.rewrite(&sources)?)
    }

    /// Copies what is live in some files into one. Returns whether any of them was dropped, or found to be damaged.
    fn rewrite(&mut self, sources: &BTreeSet<FileId>) -> Outcome<bool> {
        let database = self.database;
        let (mut mover, mut done) = (Mover::new(database, self.extents, u64::MAX), BTreeSet::new());
        let mut damaged = BTreeMap::<_, Vec<_>>::new();
        for file in sources {
            for owner in owners_in(database, *file)? {
                if mover.is_full() || self.is_stopping() || done.contains(&owner) {
                    continue;
                }
                let mut note = |file, key| {
                    let keys = damaged.entry(file).or_default();
                    keys.extend((keys.len() < DAMAGED_KEYS).then_some(key));
                };
                match copy_extents(database, &mut mover, &owner, sources, &mut note) {
                    // Pointers in a damaged table must keep only their own file, and not every file after it.
                    Err(error) if is_unreadable(&error) => note(*file, owner.clone()),
                    copied => copied?,
                }
                done.insert(owner);
            }
        }
        mover.finish()?;
        // Counting these owners also corrects a count that was too high, which would have the file chosen for ever.
        self.counter().count(done.iter().map(|owner| rows::keys_of(owner)))?;
        self.drop_dead()?;
        let has_met_damage = !damaged.is_empty();
        damaged.into_iter().for_each(|(file, keys)| self.note_damage(Some(file), keys));
        Ok(has_met_damage || sources.iter().any(|file| self.extents.files.lock().get(*file).is_none()))
    }

    /// One step of the walk that gives extents to blocks which were logged or much patched. Returns whether it made one.
    fn move_inline_blocks(&mut self) -> Outcome<bool> {
        let (database, room) = (self.database, self.room());
        if room < MIN_ROOM || !database.may_compact(Family::Blocks) {
            return Ok(false);
        }
        let start = self.state.next_inline.take().unwrap_or_else(|| {
            database.logged_block_bytes.store(0, Relaxed);
            Vec::new()
        });
        let mut mover = Mover::new(database, self.extents, room);
        let mut cursor = Source::background(database, Family::Blocks, None).cursor(&start..END)?;
        for seen in 1.. {
            let Some(key) = cursor.key() else { break };
            let is_large = cursor.value()?.len() > MIN_EXTENT && rows::owner_of(key).is_some();
            if is_large && Value::decode(cursor.value()?).base != Base::Lost {
                mover.copy_block(key)?;
            }
            if mover.is_full() || seen == STEP_KEYS || self.is_stopping() {
                self.state.next_inline = Some(successor(key));
                break;
            }
            cursor.next()?;
        }
        drop(cursor);
        let copied = mover.bytes;
        database.note_suspects(mover.finish()?.into_iter());
        self.drop_dead()?;
        // The old values take space until they are compacted, and a walk must not fill the disk with them.
        if copied > 0 && (self.state.next_inline.is_none() || self.room() < self.extents.target_bytes) {
            database.sweep(&[Family::Blocks])?;
        }
        Ok(true)
    }

    /// One step of emptying the family `data`. Returns whether it made one.
    fn drain_old_blocks(&mut self) -> Outcome<bool> {
        let database = self.database;
        let awaits_repair = self.state.drain.is_none() && self.state.damaged.contains_key(&None);
        if !database.has_plain(Column::Data) || awaits_repair || !database.may_compact(Family::Data) {
            return Ok(false);
        }
        let room = self.room();
        if room < MIN_ROOM {
            return Ok(false);
        }
        let mut drain = self.state.drain.take().map_or_else(|| Drain::new(database), Ok)?;
        let mut mover = Mover::new(database, self.extents, room);
        let is_over = drain.step(database, &mut mover)?;
        self.state.drained_bytes += mover.bytes;
        self.note_damage(None, mover.finish()?);
        self.state.drain = (!is_over).then_some(drain);

        // Only a compaction frees the blob files, and it rewrites every key that is left.
        let available = database.usage().map_or(0, |usage| usage.available);
        let worthwhile = (database.sizes(Family::Data).blobs / 8).max(128 * MIB);
        if is_over || self.state.drained_bytes > worthwhile.min(available / 2) {
            self.state.drained_bytes = 0;
            if is_over && !has_old_blocks(database) {
                database.has_old_blocks.store(false, Relaxed);
            }
            database.sweep(&[Family::Data])?;
        }
        Ok(true)
    }

    fn note_damage(&mut self, place: Option<FileId>, keys: Vec<Vec<u8>>) {
        if !keys.is_empty() {
            tracing::warn!(
                "cannot read some blocks in {}; they will be repaired",
                self.database.folder.path().display()
            );
            self.database.note_suspects(keys.iter().cloned());
            self.state.damaged.insert(place, Damage { keys, reported_at: Instant::now() });
        }
    }

    /// Reports again the blocks that are still damaged, since their PGs may have been unable to repair them.
    fn review_damage(&mut self) {
        let (database, reader) = (self.database, Reader::new(self.database));
        self.state.damaged.retain(|_, damage| {
            if damage.reported_at.elapsed() >= RETRY {
                damage.reported_at = Instant::now();
                damage.keys.retain(|key| reader.peek(Column::Data, key, &WHOLE, &mut |_| {}).is_err());
                database.note_suspects(damage.keys.iter().cloned());
            }
            !damage.keys.is_empty()
        });
    }
}
