//! Bounds the memory that clients can tie up.
//!
//! A request is charged for what it carries and for what it may return, from before a worker sees it until
//! its reply has been written. A client that cannot be charged is not read, so TCP slows it down.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use spirula_ops::{ExtraBytes, Request, Target};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The least that a request costs, which makes the limits on bytes limit the number of requests too.
const REQUEST_COST: u64 = 8 << 10;
/// What each client may have in flight even when others have taken all that is shared.
const RESERVE: u32 = 64 << 10;
/// The guess at a reply of unknown size, until the client has had some.
const FIRST_GUESS: u64 = 1 << 20;
/// The least guess for a read to the end of an object.
const WHOLE_OBJECT_GUESS: u64 = 1 << 20;

/// A frame up to this size, as any batch of small requests is, is read without reserving memory for it first.
pub const SMALL_FRAME: usize = 512 << 10;

/// A number of bytes, which waiters acquire in the order that they asked.
#[derive(Clone)]
struct Budget {
    size: u32,
    free: Arc<Semaphore>,
}

impl Budget {
    fn new(size: u32) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size as usize)) }
    }

    async fn acquire(&self, bytes: u32) -> OwnedSemaphorePermit {
        self.free.clone().acquire_many_owned(bytes).await.expect("the semaphore is never closed")
    }
}

/// Dropping it gives the bytes back.
pub struct Charge {
    _own: OwnedSemaphorePermit,
    _shared: OwnedSemaphorePermit,
}

pub struct Throttle {
    shared: Budget,
    /// For large frames, from their first byte until their requests are charged.
    intake: Budget,
}

impl Throttle {
    pub fn new(bytes: u32) -> Self {
        Self { shared: Budget::new(bytes), intake: Budget::new(bytes / 3) }
    }

    pub fn account(&self) -> Account {
        Account {
            own: Budget::new(self.shared.size / 2),
            shared: self.shared.clone(),
            intake: self.intake.clone(),
            reserve: Budget::new(RESERVE),
            reply_guess: AtomicU64::new(FIRST_GUESS),
        }
    }
}

/// One stream's limits.
pub struct Account {
    own: Budget,
    shared: Budget,
    intake: Budget,
    reserve: Budget,
    /// The size of the client's largest recent reply. It shrinks by an eighth with each smaller one.
    reply_guess: AtomicU64,
}

impl Account {
    /// Waits until the client may have this request in flight. `None` stands for a request that only gets a refusal.
    pub async fn charge(&self, request: Option<&Request>) -> Charge {
        let cost = REQUEST_COST + request.map_or(0, |request| self.estimate(request));
        // If a huge request needed a whole budget, it would wait for the slowest request in flight, such as a
        // notify or one to a PG that is down, and all that came later would wait behind it.
        let cost = cost.min((self.own.size / 4 * 3).into()) as u32;
        let own = self.own.acquire(cost).await;
        let shared = tokio::select! {
            biased;
            permit = self.shared.acquire(cost) => permit,
            permit = self.reserve.acquire(cost), if cost <= RESERVE => permit,
        };
        Charge { _own: own, _shared: shared }
    }

    /// Waits until a frame of this length may be received. One stream takes at most half of the intake.
    pub async fn reserve_frame(&self, len: usize) -> OwnedSemaphorePermit {
        self.intake.acquire(len.min(self.intake.size as usize / 2) as u32).await
    }

    /// Whether a request would have to wait. A semaphore hands all its free permits to its first waiter, so a budget
    /// that someone waits for has none.
    pub fn is_exhausted(&self) -> bool {
        [&self.own, &self.shared].iter().any(|budget| budget.free.available_permits() == 0)
    }

    pub fn note_reply(&self, bytes: usize) {
        let faded = self.reply_guess.load(Relaxed) / 8 * 7;
        self.reply_guess.store(faded.max(bytes as u64), Relaxed);
    }

    fn estimate(&self, request: &Request) -> u64 {
        let guess = self.reply_guess.load(Relaxed);
        let Target::Object(object) = &request.target else { return guess };
        let (mut known, mut guessed) = (0u64, 0);
        for step in &object.steps {
            known = known.saturating_add(step.op.payload_len() as u64);
            match step.op.extra_bytes() {
                ExtraBytes::None => {}
                ExtraBytes::UpTo(length) => known = known.saturating_add(length),
                ExtraBytes::RestOfObject => guessed = guess.max(WHOLE_OBJECT_GUESS),
                ExtraBytes::Unknown => guessed = guessed.max(guess),
            }
        }
        known.saturating_add(guessed).min(u32::MAX.into())
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;
    use spirula_ops::{ObjectRequest, Op, RequestId, Tid};
    use spirula_osdmap::{ClientId, ObjectId};

    use super::*;

    const MIB: u64 = 1 << 20;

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

    fn read(length: u64) -> Request {
        request(Op::Read { offset: 0, length })
    }

    /// As many as are admitted without waiting.
    fn flood(account: &Account, request: &Request) -> Vec<Charge> {
        std::iter::from_fn(|| account.charge(Some(request)).now_or_never()).collect()
    }

    #[test]
    fn a_flood_is_held_to_half_and_two_leave_others_a_reserve() {
        let throttle = Throttle::new(8 << 20);
        let [first, second, modest] = [(); 3].map(|()| throttle.account());
        let big = read(MIB - REQUEST_COST);
        let floods = [flood(&first, &big), flood(&second, &big)];
        assert_eq!(floods.each_ref().map(Vec::len), [4, 4]);
        assert_eq!(flood(&modest, &big).len(), 0);
        assert_eq!(flood(&modest, &request(Op::Stat)).len(), 8);
        drop(floods);
        assert_eq!(flood(&modest, &big).len(), 4);
    }

    #[test]
    fn requests_larger_than_the_limit_go_one_at_a_time_and_wait_for_no_small_one() {
        let account = Throttle::new(8 << 20).account();
        let _slow = account.charge(None).now_or_never().unwrap();
        assert_eq!(flood(&account, &read(u64::MAX)).len(), 1);
    }

    #[test]
    fn replies_of_unknown_size_are_charged_like_recent_ones() {
        let account = Throttle::new(8 << 20).account();
        let list = request(Op::OmapGetHeader);
        assert_eq!(flood(&account, &list).len(), 3);
        (0..100).for_each(|_| account.note_reply(8 << 10));
        assert_eq!(flood(&account, &list).len(), 256);
        account.note_reply(8 << 20);
        assert_eq!(flood(&account, &list).len(), 1);
    }

    #[test]
    fn only_so_many_large_frames_arrive_at_once_however_many_clients_send_them() {
        let throttle = Throttle::new(48 << 20);
        let arriving = |len| {
            Vec::from_iter((0..100).filter_map(|_| throttle.account().reserve_frame(len).now_or_never()))
        };
        assert_eq!(arriving(4 << 20).len(), 4);
        assert_eq!(arriving(128 << 20).len(), 2);
    }
}
