//! The bound on what a client has in flight.

use std::collections::BTreeMap;

use spirula_ops::limits::MAX_REQUEST_DATA;
use spirula_ops::{Op, Target, Tid};

/// The most that may be in flight, and the least that is read across shards.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limits {
    pub requests: u64,
    /// The bytes that requests carry, plus those that they ask to read. A larger request goes alone.
    pub bytes: u64,
    /// A shorter read goes to the primary, unless one shard may answer it alone.
    pub min_shard_read: u64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { requests: 1024, bytes: 100 << 20, min_shard_read: 32 << 10 }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Cost {
    /// Watch pings and notify acknowledgements skip the queue, or a busy client would lose its watches.
    Urgent,
    /// A notify waits its turn but does not count against the limits, since its watchers may need to send requests
    /// before they can answer.
    Turn,
    Bytes(u64),
}

impl Cost {
    pub(crate) fn of(target: &Target) -> Self {
        let Target::Object(request) = target else { return Self::Bytes(0) };
        let bytes = |op: &Op| match op {
            Op::Read { length, .. } | Op::SparseRead { length, .. } => MAX_REQUEST_DATA.min(*length),
            other => other.payload_len() as u64,
        };
        match request.steps.as_slice() {
            [only] if matches!(only.op, Op::WatchPing { .. } | Op::NotifyAck { .. }) => Self::Urgent,
            [only] if matches!(only.op, Op::Notify { .. }) => Self::Turn,
            steps => Self::Bytes(steps.iter().map(|step| bytes(&step.op)).sum()),
        }
    }
}

/// Admits requests strictly in the order submitted, so that a small write never passes a large one.
#[derive(Debug)]
pub(crate) struct Window {
    limits: Limits,
    requests: u64,
    bytes: u64,
    waiting: BTreeMap<Tid, Cost>,
}

impl Window {
    pub(crate) fn new(limits: Limits) -> Self {
        Self { limits, requests: 0, bytes: 0, waiting: BTreeMap::new() }
    }

    /// Whether the request may go now. If not, [`Self::admit_next`] returns it later.
    pub(crate) fn enter(&mut self, tid: Tid, cost: Cost) -> bool {
        let admitted = cost == Cost::Urgent || (self.waiting.is_empty() && self.take(cost));
        if !admitted {
            self.waiting.insert(tid, cost);
        }
        admitted
    }

    pub(crate) fn leave(&mut self, tid: Tid, cost: Cost) {
        if let (None, Cost::Bytes(bytes)) = (self.waiting.remove(&tid), cost) {
            self.requests -= 1;
            self.bytes -= bytes;
        }
    }

    pub(crate) fn admit_next(&mut self) -> Option<Tid> {
        let (&tid, &cost) = self.waiting.first_key_value()?;
        self.take(cost).then(|| self.waiting.remove(&tid))?;
        Some(tid)
    }

    pub(crate) fn holds_back(&self, tid: Tid) -> bool {
        self.waiting.contains_key(&tid)
    }

    pub(crate) fn has_room(&self) -> bool {
        self.waiting.is_empty()
    }

    fn take(&mut self, cost: Cost) -> bool {
        let Cost::Bytes(bytes) = cost else { return true };
        let within = self.requests < self.limits.requests && self.bytes + bytes <= self.limits.bytes;
        let fits = within || self.requests == 0;
        if fits {
            self.requests += 1;
            self.bytes += bytes;
        }
        fits
    }
}
