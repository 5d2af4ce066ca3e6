//! What a shard durably knows about its own place in the PG's history.

use spirula_osdmap::{Epoch, ObjectId};

use crate::version::Version;

/// How far backfill has come.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) enum LastBackfill {
    /// Objects up to this one are right or in the missing set. Nothing is known about later ones.
    UpTo(Option<ObjectId>),
    /// The cursor has reached the end of the PG, and the last objects are being copied.
    Scanned,
    #[default]
    Complete,
}

impl LastBackfill {
    pub fn covers(&self, object: &ObjectId) -> bool {
        match self {
            Self::UpTo(cursor) => Some(object) <= cursor.as_ref(),
            Self::Scanned | Self::Complete => true,
        }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct State {
    /// The shard's own `last_epoch_started`: its log is the history that this interval began with, or extends it.
    pub started: Epoch,
    /// The PG's `last_epoch_started`: every acting shard of this interval had stored its own.
    pub pg_started: Epoch,
    /// The last interval that the shard joined as an acting shard of a PG that served clients.
    pub served_in: Epoch,
    /// The last interval in which the PG was clean.
    pub clean: Epoch,
    /// Entries up to here are committed and can no longer be undone. They have rolled forward, unless they linger in
    /// the journal.
    pub committed_to: Version,
    pub last_backfill: LastBackfill,
    /// While a primary-capable shard is being backfilled: the version at which it last had the whole PG, or zero.
    /// An object that it knows nothing of did not exist then, so a salvage will not bring back an older copy of it.
    pub complete_as_of: Version,
}
