//! What a request counts for: in memory, in the fair queue, and against limits on rates.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spirula_ops::{ExtraBytes, Op, Request, ShardReadKind, Target};

/// The fixed part of each cost. It makes the limits on bytes limit the number of requests too.
pub const REQUEST_COST: u64 = 8 << 10;
/// The guess at a reply of unknown size, until the client has had some.
const FIRST_GUESS: u64 = 1 << 20;
/// The least guess for a read to the end of an object.
const WHOLE_OBJECT_GUESS: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Cost {
    /// What it carries and what it may return. A guess errs on the high side.
    pub memory: u64,
    /// What it is likely to move. Zero for watches and notifies, which wait for other clients and not for a disk.
    pub work: u64,
}

impl Cost {
    /// That of a request which only gets a refusal.
    pub const REFUSAL: Self = Self { memory: REQUEST_COST, work: 0 };
}

/// Estimates one client's requests. A reply of unknown size is taken to be like its recent ones.
pub struct Estimator {
    /// The size of the largest recent reply. It shrinks by an eighth with each smaller one.
    recent: AtomicU64,
    /// What is left of [`FIRST_GUESS`], which shrinks in the same way.
    caution: AtomicU64,
}

impl Default for Estimator {
    fn default() -> Self {
        Self { recent: 0.into(), caution: FIRST_GUESS.into() }
    }
}

impl Estimator {
    pub fn note_reply(&self, bytes: usize) {
        self.recent.store((self.recent.load(Relaxed) / 8 * 7).max(bytes as u64), Relaxed);
        self.caution.store(self.caution.load(Relaxed) / 8 * 7, Relaxed);
    }

    pub fn cost(&self, request: &Request) -> Cost {
        let (mut known, mut least_guess) = (REQUEST_COST, None);
        match &request.target {
            Target::List { .. } => least_guess = Some(0),
            Target::Shard(read) => known = known.saturating_add(read.length),
            Target::Object(object) => {
                for step in &object.steps {
                    known = known.saturating_add(step.op.payload_len() as u64);
                    match step.op.extra_bytes() {
                        ExtraBytes::None => {}
                        ExtraBytes::UpTo(length) => known = known.saturating_add(length),
                        ExtraBytes::RestOfObject => least_guess = Some(WHOLE_OBJECT_GUESS),
                        ExtraBytes::Unknown => least_guess = least_guess.or(Some(0)),
                    }
                }
            }
        }
        let (likely, cautious) = least_guess.map_or((0, 0), |least| {
            let recent = self.recent.load(Relaxed);
            (recent, recent.max(least).max(self.caution.load(Relaxed)))
        });
        let work = if is_signal(request) { 0 } else { known.saturating_add(likely) };
        Cost { memory: known.saturating_add(cautious), work }
    }
}

/// Whether it only keeps a watch alive, or sends or answers a notify.
fn is_signal(request: &Request) -> bool {
    let Target::Object(object) = &request.target else { return false };
    let signals = |op: &Op| matches!(op, Op::WatchPing { .. } | Op::Notify { .. } | Op::NotifyAck { .. });
    matches!(object.steps.as_slice(), [only] if signals(&only.op))
}

/// The operations and the bytes that a request counts for against a limit. Its reply's bytes count when they are known.
pub fn usage(request: &Request) -> (u64, u64) {
    let bytes = |op: &Op| match op {
        Op::WriteSame { length, .. } => *length,
        other => other.payload_len() as u64,
    };
    match &request.target {
        Target::List { .. } => (1, 0),
        // A read across shards is one operation, which the primary counts.
        Target::Shard(read) => (u64::from(read.kind != ShardReadKind::Stamped), 0),
        Target::Object(object) => {
            (1, object.steps.iter().map(|step| bytes(&step.op)).fold(0, u64::saturating_add))
        }
    }
}

#[cfg(test)]
mod tests {
    use spirula_ops::{ObjectRequest, RequestId, Tid};
    use spirula_osdmap::{ClientId, ObjectId};

    use super::*;

    fn request(op: Op) -> Request {
        let object = ObjectRequest::new(ObjectId::new(b"", b"a").unwrap(), Default::default(), [op]);
        Request {
            id: RequestId { client: ClientId(1), tid: Tid(1) },
            lowest_unanswered: Tid(1),
            epoch: Default::default(),
            first_sent: Default::default(),
            is_resend: false,
            pg: Default::default(),
            target: Target::Object(object),
        }
    }

    #[test]
    fn replies_of_unknown_size_are_charged_like_recent_ones() {
        let (estimator, list) = (Estimator::default(), request(Op::OmapGetHeader));
        assert_eq!(estimator.cost(&list), Cost { memory: REQUEST_COST + FIRST_GUESS, work: REQUEST_COST });
        for reply in [8 << 10, 8 << 20] {
            (0..100).for_each(|_| estimator.note_reply(reply));
            let bytes = REQUEST_COST + reply as u64;
            assert_eq!(estimator.cost(&list), Cost { memory: bytes, work: bytes });
        }
    }

    #[test]
    fn a_watch_ping_takes_memory_and_is_no_work() {
        let cost = Estimator::default().cost(&request(Op::WatchPing { cookie: 1 }));
        assert_eq!(cost, Cost { memory: REQUEST_COST, work: 0 });
    }
}
