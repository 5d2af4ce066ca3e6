//! Where everything that a shard stores lives in the key space.
//!
//! | Column  | Key                                                                              |
//! |---------|----------------------------------------------------------------------------------|
//! | Objects | pool, shard, object                                                              |
//! | Data    | pool, shard, object, generation, block                                           |
//! | Data    | pool, shard, object, `fffffffe`, version, block: kept for undoing that write     |
//! | Data    | pool, shard, object, `ffffffff`, generation, block, point: a history row         |
//! | Tables  | pool, shard, object, table kind, generation, user's key                          |
//! | Tables  | pool, shard, object, table kind + 128, generation, escaped key, point: history   |
//! | Log     | `S`, pool, seed, shard                                                           |
//! | Log     | `P`, pool, seed, shard, [`Section`], key                                         |
//! | Log     | `R`, PG: how many of its copies here needed repair                               |
//!
//! Numbers are big-endian. Only the last three hold a PG id, so splitting a PG would move no other.

use std::ops::{Range, RangeInclusive};

use bytes::Bytes;
use spirula_osdmap::{Epoch, ObjectId, PgId, PoolId, Shard, ShardId};
use spirula_store::{Column, StoreError};

use crate::object_info::{Subject, TableKind};
use crate::overlay::KeySpan;
use crate::version::{Generation, Version};

#[derive(Clone, Copy)]
pub(crate) enum Section {
    /// By object: those that have clones.
    Cloned = b'c' as isize,
    /// By counter.
    Entries = b'e' as isize,
    /// One row, once [`Self::Snapshots`] lists the clones that release 1 stored.
    Indexed = b'i' as isize,
    /// By counter: how to undo an entry, or roll it forward.
    Pending = b'j' as isize,
    /// By object.
    Missing = b'm' as isize,
    /// By snapshot and object: those that have a clone which the snapshot reads.
    Snapshots = b'n' as isize,
    /// By client.
    DupOps = b'r' as isize,
    /// One row: the PG's scrubs and their findings.
    Scrub = b's' as isize,
    /// By object: copies that were found damaged.
    Suspects = b'u' as isize,
    /// By object, on a data shard: those that changed while a primary-capable shard was away. On a primary-capable
    /// shard that is being backfilled: those that it missed when the backfill began.
    DegradedWrites = b'w' as isize,
}

pub(crate) const STATES: &[u8] = b"S";

/// The length of the pool and shard that come before an object's id.
pub(crate) const OBJECT_AT: usize = 5;

/// Every key that starts with a prefix.
pub(crate) fn under(prefix: &[u8]) -> Range<Vec<u8>> {
    let mut end = prefix.to_vec();
    while end.pop_if(|byte| *byte == u8::MAX).is_some() {}
    match end.last_mut() {
        Some(byte) => *byte += 1,
        // Keys begin with a letter or a pool id, and this one is never reached.
        None => end = vec![u8::MAX; 8],
    }
    prefix.to_vec()..end
}

#[derive(Clone)]
pub(crate) struct Keys {
    pub id: ShardId,
    /// The bit-reversed hashes of the PG's objects.
    pub span: RangeInclusive<u32>,
}

impl Keys {
    fn of_pg(&self, tag: &[u8]) -> Vec<u8> {
        [tag, &self.id.pg.pool.0.to_be_bytes(), &self.id.pg.seed.to_be_bytes(), &[self.id.shard.0]].concat()
    }

    pub fn state(&self) -> Vec<u8> {
        self.of_pg(STATES)
    }

    pub fn parse_state(key: &[u8]) -> Option<ShardId> {
        let (pool, rest) = key.strip_prefix(STATES)?.split_first_chunk()?;
        let (seed, shard) = rest.split_first_chunk()?;
        let pg = PgId { pool: PoolId(u32::from_be_bytes(*pool)), seed: u32::from_be_bytes(*seed) };
        Some(ShardId { pg, shard: Shard(*shard.first()?) })
    }

    pub fn sections(&self) -> Range<Vec<u8>> {
        under(&self.of_pg(b"P"))
    }

    pub fn in_section(&self, section: Section, key: &[u8]) -> Vec<u8> {
        [&self.of_pg(b"P")[..], &[section as u8], key].concat()
    }

    fn of_pool(&self, rest: &[u8]) -> Vec<u8> {
        let mut key = Vec::with_capacity(OBJECT_AT + rest.len() + 32);
        key.extend(self.id.pg.pool.0.to_be_bytes());
        key.push(self.id.shard.0);
        key.extend_from_slice(rest);
        key
    }

    /// The key of its record, and the prefix of its data and tables.
    pub fn object(&self, object: &ObjectId) -> Vec<u8> {
        self.of_pool(object.as_bytes())
    }

    /// The keys of the PG's objects, in any of their three columns.
    pub fn objects_after(&self, after: Option<&ObjectId>) -> Range<Vec<u8>> {
        let first = self.of_pool(&self.span.start().to_be_bytes());
        let end = under(&self.of_pool(&self.span.end().to_be_bytes())).end;
        after.map_or(first.clone(), |after| under(&self.object(after)).end.clamp(first, end.clone()))..end
    }

    pub fn rows(&self, object: &ObjectId, subject: Subject, generation: Generation) -> Rows {
        let mut live = self.object(object);
        let object_len = live.len();
        live.extend(subject.map(|kind| match kind {
            TableKind::Xattrs => 0,
            TableKind::Header => 1,
            TableKind::Omap => 2,
        }));
        live.extend(version_bytes(generation.0));
        Rows { column: if subject.is_some() { Column::Tables } else { Column::Data }, live, object_len }
    }

    /// The object that a key of the data column belongs to, if it is one of this shard's.
    pub fn object_of_block(&self, key: &[u8]) -> Option<ObjectId> {
        /// What follows the object in the keys of live blocks, of those kept for undoing, and of the history. Where
        /// the store cannot read the keys themselves, it names only the object.
        const SUFFIXES: [usize; 4] = [16, 20, 32, 0];
        let ours = self.objects_after(None);
        let object = |suffix| ObjectId::from_bytes(key.get(OBJECT_AT..key.len().checked_sub(suffix)?)?).ok();
        SUFFIXES.into_iter().find_map(object).filter(|_| (&ours.start[..]..&ours.end[..]).contains(&key))
    }
}

const VERSION_LEN: usize = 12;
/// These stand where a generation's epoch would, and no map reaches them.
const OLDER_BLOCKS: [u8; 4] = u32::MAX.to_be_bytes();
const UNDO_BLOCKS: [u8; 4] = (u32::MAX - 1).to_be_bytes();
const OLDER_TABLE: u8 = 0x80;

fn version_bytes(version: Version) -> [u8; VERSION_LEN] {
    let mut bytes = [0; VERSION_LEN];
    bytes[..4].copy_from_slice(&version.epoch.0.to_be_bytes());
    bytes[4..].copy_from_slice(&version.counter.to_be_bytes());
    bytes
}

pub(crate) fn block_name(index: u64) -> [u8; 4] {
    (index as u32).to_be_bytes()
}

pub(crate) fn block_named(name: &[u8]) -> Option<u64> {
    name.try_into().ok().map(|name| u32::from_be_bytes(name).into())
}

/// The keys of one generation. A row's *name* is its block's number, or the user's key.
pub(crate) struct Rows {
    pub column: Column,
    /// What the live rows begin with.
    live: Vec<u8>,
    object_len: usize,
}

impl Rows {
    pub fn live(&self, name: &[u8]) -> Vec<u8> {
        [&self.live[..], name].concat()
    }

    pub fn name_in_live<'a>(&self, key: &'a [u8]) -> &'a [u8] {
        &key[self.live.len()..]
    }

    pub fn live_in(&self, span: &KeySpan) -> Range<Vec<u8>> {
        self.live(&span.start)..span.end.as_ref().map_or_else(|| under(&self.live).end, |end| self.live(end))
    }

    pub fn undo(&self, name: &[u8], version: Version) -> Vec<u8> {
        [&self.live[..self.object_len], &UNDO_BLOCKS, &version_bytes(version), name].concat()
    }

    fn older_prefix(&self) -> Vec<u8> {
        let (object, rest) = self.live.split_at(self.object_len);
        match self.column == Column::Data {
            true => [object, &OLDER_BLOCKS, rest].concat(),
            false => [object, &[rest[0] | OLDER_TABLE], &rest[1..]].concat(),
        }
    }

    /// What the history rows of a name begin with. Users' keys differ in length, so each ends in two zeros, and a zero
    /// within one is followed by 255. They then sort as they did, whatever comes after them.
    fn older_name(&self, name: &[u8]) -> Vec<u8> {
        let mut key = self.older_prefix();
        if self.column == Column::Data {
            key.extend_from_slice(name);
            return key;
        }
        for byte in name {
            key.push(*byte);
            key.extend((*byte == 0).then_some(u8::MAX));
        }
        key.extend([0, 0]);
        key
    }

    pub fn older(&self, name: &[u8], point: Version) -> Vec<u8> {
        let mut key = self.older_name(name);
        key.extend(version_bytes(point));
        key
    }

    /// The history rows of a name, from a point on.
    pub fn older_from(&self, name: &[u8], point: Version) -> Range<Vec<u8>> {
        self.older(name, point)..self.older(name, Version::MAX)
    }

    pub fn older_in(&self, span: &KeySpan) -> Range<Vec<u8>> {
        let end =
            span.end.as_ref().map_or_else(|| under(&self.older_prefix()).end, |end| self.older_name(end));
        self.older_name(&span.start)..end
    }

    /// The name and point of one of the generation's history rows.
    pub fn parse_older(&self, key: &[u8]) -> Result<(Bytes, Version), StoreError> {
        let parse = || {
            let is_data = self.column == Column::Data;
            let rest = key.get(self.live.len() + if is_data { OLDER_BLOCKS.len() } else { 0 }..)?;
            let (rest, counter) = rest.split_last_chunk()?;
            let (name, epoch) = rest.split_last_chunk()?;
            let point =
                Version { epoch: Epoch(u32::from_be_bytes(*epoch)), counter: u64::from_be_bytes(*counter) };
            if is_data {
                return Some((Bytes::copy_from_slice(name), point));
            }
            let mut follows_zero = false;
            let bytes = name.strip_suffix(&[0, 0])?.iter().copied();
            Some((bytes.filter(|byte| !std::mem::replace(&mut follows_zero, *byte == 0)).collect(), point))
        };
        parse().ok_or_else(|| StoreError::Damaged("the key of a history row is unreadable".into()))
    }
}
