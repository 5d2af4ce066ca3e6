//! Tells data shards the names of the objects that change while a primary-capable shard is away.
//!
//! Most writes touch only the primary-capable shards. If those that took one are then lost, and the absent one
//! returns, nothing else would show that its copy of the object is old. One data shard stands in for each absent
//! one, so that any k shards know of the write, and a salvage reports the object as unfound.

use spirula_osdmap::{PgShard, Release};

use crate::context::Context;
use crate::holding::ObjectAt;
use crate::message::ToReplica;
use crate::version::Version;

pub(super) struct DegradedWrites {
    recipients: Vec<PgShard>,
    told_to: Version,
}

impl DegradedWrites {
    /// The names are sent from where the PG was last clean, since an earlier primary may have died before it sent
    /// them.
    pub fn new(cx: &Context) -> Self {
        let (layout, state) = (cx.pool.layout, &cx.own.stored.state);
        let (capable, mut recipients): (Vec<PgShard>, _) =
            cx.interval.acting().partition(|at| layout.is_primary_capable(at.shard));
        recipients.truncate((layout.size() - layout.k() + 1).saturating_sub(capable.len()));
        let last_clean = Version { epoch: state.clean, counter: u64::MAX };
        Self { recipients, told_to: state.committed_to.min(last_clean) }
    }

    pub fn send(&mut self, cx: &mut Context, committed_to: Version) {
        if self.recipients.is_empty() || !cx.env.map().requires(Release::V2) {
            return;
        }
        let entries = cx.own.stored.log.after(std::mem::replace(&mut self.told_to, committed_to));
        let changes =
            entries.take_while(|entry| entry.version <= committed_to).filter(|entry| entry.changes_object());
        let writes = Vec::from_iter(changes.map(|entry| (entry.object.clone(), ObjectAt::after(entry))));
        for at in self.recipients.iter().filter(|_| !writes.is_empty()) {
            cx.send_later(*at, ToReplica::DegradedWrites(writes.clone()));
        }
    }
}
