//! Answers that are ready, and wait until what they show is committed and the lease holds.

use std::collections::VecDeque;
use std::time::Duration;

use spirula_ops::{Reply, RequestId};
use spirula_osdmap::ObjectId;

use crate::exec::WatchEvent;
use crate::version::Version;

pub(crate) struct Answer {
    /// Absent for a write that the primary made by itself.
    pub to: Option<RequestId>,
    pub arrived: Duration,
    pub reply: Reply,
    pub after: Version,
    /// A logged write needs none: its commit proves that every shard still followed this primary.
    pub needs_lease: bool,
    pub events: Option<(ObjectId, Vec<WatchEvent>)>,
}

#[derive(Default)]
pub(crate) struct Answers {
    /// By `after`.
    uncommitted: VecDeque<Answer>,
    unleased: VecDeque<Answer>,
}

impl Answers {
    pub fn add(&mut self, answer: Answer) {
        self.uncommitted.insert(self.uncommitted.partition_point(|held| held.after <= answer.after), answer);
    }

    pub fn next_ready(&mut self, committed_to: Version, lease_holds: bool) -> Option<Answer> {
        if let Some(answer) = self.unleased.pop_front_if(|_| lease_holds) {
            return Some(answer);
        }
        loop {
            let answer = self.uncommitted.pop_front_if(|answer| answer.after <= committed_to)?;
            if lease_holds || !answer.needs_lease {
                return Some(answer);
            }
            self.unleased.push_back(answer);
        }
    }

    pub fn wait_for_lease(&self) -> bool {
        !self.unleased.is_empty()
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.uncommitted.iter().chain(&self.unleased).filter_map(|answer| Some((answer.to?, answer.arrived)))
    }
}
