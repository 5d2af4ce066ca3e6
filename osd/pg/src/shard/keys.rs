//! Where everything that a shard stores lives in the key space.
//!
//! | Column  | Key                                                     |
//! |---------|---------------------------------------------------------|
//! | Objects | pool, shard, object                                     |
//! | Data    | pool, shard, object, generation, block                  |
//! | Tables  | pool, shard, object, table kind, generation, user's key |
//! | Log     | `S`, pool, seed, shard                                  |
//! | Log     | `P`, pool, seed, shard, [`Section`], key                |
//! | Log     | `R`, PG: how many of its copies here needed repair      |
//!
//! Numbers are big-endian. The first three hold no PG id, so splitting a PG would move none of them.

use std::ops::{Range, RangeInclusive};

use spirula_osdmap::{ObjectId, PgId, PoolId, Shard, ShardId};

use crate::object_info::{Table, TableKind};
use crate::version::Generation;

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

    pub fn data(&self, object: &ObjectId, generation: Generation) -> Vec<u8> {
        with_generation(self.object(object), generation)
    }

    /// The object that a key of the data column belongs to, if it is one of this shard's.
    pub fn object_of_block(&self, key: &[u8]) -> Option<ObjectId> {
        const GENERATION_AND_BLOCK: usize = 16;
        let ours = self.objects_after(None);
        let object = key.get(OBJECT_AT..key.len().checked_sub(GENERATION_AND_BLOCK)?)?;
        ObjectId::from_bytes(object).ok().filter(|_| (&ours.start[..]..&ours.end[..]).contains(&key))
    }

    pub fn table(&self, object: &ObjectId, table: Table) -> Vec<u8> {
        let mut key = self.object(object);
        key.push(match table.kind {
            TableKind::Xattrs => 0,
            TableKind::Header => 1,
            TableKind::Omap => 2,
        });
        with_generation(key, table.generation)
    }
}

fn with_generation(mut key: Vec<u8>, Generation(version): Generation) -> Vec<u8> {
    key.extend(version.epoch.0.to_be_bytes());
    key.extend(version.counter.to_be_bytes());
    key
}
