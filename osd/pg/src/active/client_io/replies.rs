//! Replies that are ready, and are held until what they show is committed and the lease holds.

use std::collections::VecDeque;
use std::time::Duration;

use spirula_ops::{Reply, RequestId};
use spirula_osdmap::ObjectId;

use crate::exec::WatchEvent;
use crate::version::Version;

pub(super) struct HeldReply {
    /// The request, with when it arrived. Absent for a write that the primary made by itself.
    pub to: Option<(RequestId, Duration)>,
    pub reply: Reply,
    /// The newest entry that the reply may show. Peering could undo it until it is committed.
    pub after: Version,
    /// A read needs the lease, or a newer primary might have changed the object. A logged write needs none: its
    /// commit proves that every shard that it touched still followed this primary.
    pub needs_lease: bool,
    /// What the request did to an object's watches. Other clients see that, so it waits as the reply does.
    pub events: Option<(ObjectId, Vec<WatchEvent>)>,
}

#[derive(Default)]
pub(super) struct Replies {
    /// Sorted by `after`, and among equals in the order that they came.
    waiting_for_commit: VecDeque<HeldReply>,
    waiting_for_lease: VecDeque<HeldReply>,
}

impl Replies {
    pub fn hold(&mut self, reply: HeldReply) {
        let at = self.waiting_for_commit.partition_point(|held| held.after <= reply.after);
        self.waiting_for_commit.insert(at, reply);
    }

    pub fn next_ready(&mut self, committed_to: Version, lease_holds: bool) -> Option<HeldReply> {
        if let Some(reply) = self.waiting_for_lease.pop_front_if(|_| lease_holds) {
            return Some(reply);
        }
        loop {
            let reply = self.waiting_for_commit.pop_front_if(|reply| reply.after <= committed_to)?;
            if lease_holds || !reply.needs_lease {
                return Some(reply);
            }
            self.waiting_for_lease.push_back(reply);
        }
    }

    pub fn wait_for_lease(&self) -> bool {
        !self.waiting_for_lease.is_empty()
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.waiting_for_commit.iter().chain(&self.waiting_for_lease).filter_map(|held| held.to)
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::Epoch;

    use super::*;

    fn version(counter: u64) -> Version {
        Version { epoch: Epoch(1), counter }
    }

    /// Each reply is a number that tells it apart, the entry that it shows, and whether it needs the lease.
    fn holding(held: &[(u64, u64, bool)]) -> Replies {
        let mut replies = Replies::default();
        for &(number, after, needs_lease) in held {
            let reply = Reply { version: number, ..Reply::default() };
            replies.hold(HeldReply { to: None, reply, after: version(after), needs_lease, events: None });
        }
        replies
    }

    fn sent(replies: &mut Replies, committed_to: u64, lease_holds: bool) -> Vec<u64> {
        let ready = std::iter::from_fn(|| replies.next_ready(version(committed_to), lease_holds));
        ready.map(|held| held.reply.version).collect()
    }

    #[test]
    fn a_reply_waits_for_its_own_entry_and_for_no_later_one() {
        let mut replies = holding(&[(1, 5, false), (2, 6, false), (3, 5, true), (4, 0, true)]);
        assert_eq!(sent(&mut replies, 4, true), [4]);
        assert_eq!(sent(&mut replies, 5, true), [1, 3]);
        assert_eq!(sent(&mut replies, 6, true), [2]);
    }

    #[test]
    fn without_the_lease_writes_are_acknowledged_and_reads_wait() {
        let mut replies = holding(&[(1, 5, true), (2, 6, false)]);
        assert_eq!(sent(&mut replies, 6, false), [2]);
        assert!(replies.wait_for_lease());
        assert_eq!(sent(&mut replies, 6, true), [1]);
    }
}
