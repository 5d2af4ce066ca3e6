//! What a shard durably knows about damage: its own suspect copies, and what scrubbing found in its PG.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::Inconsistency;
use spirula_osdmap::{ObjectId, PgShard, Timestamp};
use spirula_store::StoreError;

use super::disk::Disk;
use super::{Section, object_in};
use crate::driver::Scrub;
use crate::version::Version;

/// A scrub that was asked for or has begun.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Pass {
    pub scrub: Scrub,
    pub is_requested: bool,
    /// Objects up to this one are done.
    pub after: Option<ObjectId>,
}

/// The state and the findings of a PG's scrubs. Every member stores it, and a new primary takes the latest.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ScrubRecord {
    pub written: Version,
    pub stamp: Timestamp,
    pub deep_stamp: Timestamp,
    pub pass: Option<Pass>,
    pub findings: BTreeMap<ObjectId, Inconsistency>,
    /// How many findings were left out because the list was full, since the last deep scrub began.
    pub overflow: u64,
    pub unlistable: BTreeSet<PgShard>,
}

/// What a member tells a new primary.
#[derive(Clone, Debug)]
pub(crate) struct Damage {
    pub suspects: Vec<ObjectId>,
    pub record: ScrubRecord,
}

impl Disk {
    pub fn load_suspects(&mut self) -> Result<(), StoreError> {
        for key in self.keys_in(Section::Suspects, &[], usize::MAX)? {
            self.suspects.insert(object_in(&key)?);
        }
        Ok(())
    }

    pub fn suspect(&mut self, object: &ObjectId) {
        if self.suspects.insert(object.clone()) {
            self.list_in(Section::Suspects, object);
        }
    }

    pub fn clear_suspect(&mut self, object: &ObjectId) {
        if self.suspects.remove(object) {
            self.delete(Section::Suspects, object.as_bytes());
        }
    }

    /// A scrub record that cannot be read counts as empty, because the other members have it too.
    pub fn damage(&self) -> Damage {
        let stored = self.section(Section::Scrub, &[], 1).ok().and_then(|mut rows| rows.pop());
        let record = stored.map(|(_, record)| record).unwrap_or_default();
        Damage { suspects: self.suspects.iter().cloned().collect(), record }
    }
}
