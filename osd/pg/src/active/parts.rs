//! The parts of an active PG side by side, so that the scheduler, commands and status can each borrow them.

use super::client_io::ClientIo;
use super::members::Members;
use super::recovery::Recovery;
use super::scrub::Scrubber;
use super::snapshots::SnapTrimmer;
use crate::peering::Interval;

pub(super) struct Parts {
    pub members: Members,
    /// Absent below `min_size`, where the PG recovers and backfills, but logs nothing and serves nobody.
    pub client_io: Option<ClientIo>,
    pub recovery: Recovery,
    pub scrubber: Scrubber,
    pub snap_trimmer: SnapTrimmer,
}

impl Parts {
    /// Whether every shard is where the map wants it, has every object, and has stored that this interval started.
    pub fn is_clean(&self, interval: &Interval) -> bool {
        let mapping = &interval.members.mapping;
        self.client_io.as_ref().is_some_and(ClientIo::have_all_started)
            && mapping.acting == mapping.up
            && self.members.shards().len() == interval.members.layout.size()
            && self.members.iter().all(|(_, member)| member.missing.is_empty())
            && self.recovery.unfound().is_empty()
    }
}
