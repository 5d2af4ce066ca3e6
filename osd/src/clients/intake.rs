//! Bounds the bytes that clients have sent, or may send, and that are not yet charged as requests.
//!
//! A stream's window opens only as far as there is memory for it. Beyond a small base, that memory is of two kinds.
//! *Credit* is lent while some is free, and keeps a distant client sending. The rest of a frame that credit does
//! not cover is reserved once its length is known, in turn, which costs the client a round trip.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::{OwnedSemaphorePermit, Semaphore};

/// The window that needs no credit. It shrinks towards the least one as clients become many.
const BASE_WINDOW: usize = 64 << 10;
const LEAST_WINDOW: usize = 16 << 10;
/// A stream wants credit for this many frames like its last, up to the most, which holds two of 4 MiB.
const FRAMES_AHEAD: usize = 32;
const MOST_AHEAD: usize = (8 << 20) + BASE_WINDOW;
/// A frame up to this size, as any batch of small requests is, never waits for memory behind a larger one.
const SMALL_FRAME: usize = 512 << 10;
/// What a connection needs besides its window: buffers, tables and tasks.
const CONNECTION_BYTES: usize = 32 << 10;

/// A number of bytes, which waiters acquire in the order that they asked.
struct Budget {
    size: usize,
    free: Arc<Semaphore>,
}

impl Budget {
    fn new(size: usize) -> Self {
        Self { size, free: Arc::new(Semaphore::new(size)) }
    }

    /// One stream takes at most half.
    async fn acquire(&self, bytes: usize) -> OwnedSemaphorePermit {
        let permits = self.free.clone().acquire_many_owned(bytes.min(self.size / 2) as u32);
        permits.await.expect("the semaphore is never closed")
    }
}

pub struct Intake {
    small_frames: Budget,
    large_frames: Budget,
    credit: usize,
    lent: AtomicUsize,
    streams: AtomicUsize,
    /// How often a stream got less than half of the credit that it wanted.
    shortages: AtomicUsize,
}

impl Intake {
    pub fn new(frames: usize, credit: usize) -> Arc<Self> {
        let (small_frames, large_frames) = (Budget::new(frames / 6), Budget::new(frames - frames / 6));
        let (lent, streams, shortages) = Default::default();
        Arc::new(Self { small_frames, large_frames, credit, lent, streams, shortages })
    }

    /// `open` is what the client may send already, and `grant` lets it send more.
    pub fn window(
        self: &Arc<Self>,
        open: usize,
        grant: impl Fn(usize) + Send + Sync + 'static,
    ) -> StreamWindow {
        self.streams.fetch_add(1, Relaxed);
        let state =
            State { ahead: open, base: open, shortages: self.shortages.load(Relaxed), ..State::default() };
        let (state, is_limited) = (state.into(), false.into());
        StreamWindow { intake: self.clone(), grant: Box::new(grant), state, is_limited }
    }

    /// The memory of connections that is in neither budget.
    pub fn overhead(&self) -> u64 {
        (self.streams.load(Relaxed) * (self.base_window() + CONNECTION_BYTES)) as u64
    }

    fn base_window(&self) -> usize {
        (self.credit / 2 / self.streams.load(Relaxed).max(1)).clamp(LEAST_WINDOW, BASE_WINDOW)
    }

    fn free(&self) -> usize {
        self.credit.saturating_sub(self.lent.load(Relaxed))
    }
}

pub struct StreamWindow {
    intake: Arc<Intake>,
    grant: Box<dyn Fn(usize) + Send + Sync>,
    state: Mutex<State>,
    /// Whether the last frame waited for a limit. Credit would then only hold more frames that wait.
    is_limited: AtomicBool,
}

#[derive(Default)]
struct State {
    /// What the client may send beyond the frames that have been accepted.
    ahead: usize,
    /// The part of the present frame that was not reserved.
    in_hand: usize,
    /// What those two have beyond `base`, which was the base window when the window last opened.
    borrowed: usize,
    base: usize,
    has_frame: bool,
    has_had_frame: bool,
    /// Whether the window has had to open since [`StreamWindow::is_wasted`] was last asked, and the shortages then.
    has_opened: bool,
    shortages: usize,
}

impl State {
    fn settle(&mut self, intake: &Intake) {
        let needed = (self.ahead + self.in_hand).saturating_sub(self.base);
        if needed != self.borrowed {
            // The sum wraps, so this also subtracts.
            intake
                .lent
                .fetch_add(needed.wrapping_sub(std::mem::replace(&mut self.borrowed, needed)), Relaxed);
        }
    }
}

impl StreamWindow {
    /// Waits for memory for the next frame, and lets the client send all of it. `len` includes the frame's prefix.
    pub async fn accept(&self, len: usize) -> FrameMemory<'_> {
        let missing = {
            let state = &mut *self.state.lock();
            state.has_frame = true;
            len.saturating_sub(state.ahead)
        };
        let reserved = match missing {
            0 => None,
            1..=SMALL_FRAME => Some((missing, self.intake.small_frames.acquire(missing).await)),
            _ => Some((missing, self.intake.large_frames.acquire(missing).await)),
        };
        let state = &mut *self.state.lock();
        state.in_hand = len - missing;
        state.ahead -= state.in_hand;
        let base = self.intake.base_window();
        let more = self.more_ahead(state, base, len);
        if missing + more > 0 {
            state.ahead += more;
            (state.base, state.has_opened) = (base, true);
            state.settle(&self.intake);
            (self.grant)(missing + more);
        }
        FrameMemory { window: self, reserved }
    }

    /// Lends nothing with a stream's first frame, so that there is room for that frame to wait for a limit.
    pub fn expect_limit(&self) {
        if !std::mem::replace(&mut self.state.lock().has_had_frame, true) {
            self.is_limited.store(true, Relaxed);
        }
    }

    fn more_ahead(&self, state: &State, base: usize, len: usize) -> usize {
        let frames = if self.is_limited.swap(false, Relaxed) { 0 } else { FRAMES_AHEAD };
        let wanted = (len * frames).clamp(base, MOST_AHEAD);
        if state.ahead >= wanted / 4 * 3 {
            return 0;
        }
        // A stream leaves a third of what it could have, so busy streams tend to equal shares, and a new one finds some.
        let free = self.intake.free();
        let allowed = base + ((free + state.borrowed) / 3 * 2).min(free + state.ahead.saturating_sub(base));
        if allowed < wanted / 2 {
            self.intake.shortages.fetch_add(1, Relaxed);
        }
        wanted.min(allowed).saturating_sub(state.ahead)
    }

    /// Whether the stream has not used its credit since this was last asked, while others have lacked some. A window
    /// cannot be closed again, so only the end of the stream frees it.
    pub fn is_wasted(&self) -> bool {
        let (state, shortages) = (&mut *self.state.lock(), self.intake.shortages.load(Relaxed));
        let is_wanted = std::mem::replace(&mut state.shortages, shortages) != shortages;
        let is_used = std::mem::take(&mut state.has_opened) || state.has_frame;
        is_wanted && !is_used && state.borrowed >= SMALL_FRAME
    }
}

impl Drop for StreamWindow {
    fn drop(&mut self) {
        self.intake.lent.fetch_sub(self.state.get_mut().borrowed, Relaxed);
        self.intake.streams.fetch_sub(1, Relaxed);
    }
}

/// The memory of one frame. Drop it once the frame's requests are charged.
pub struct FrameMemory<'a> {
    window: &'a StreamWindow,
    reserved: Option<(usize, OwnedSemaphorePermit)>,
}

impl FrameMemory<'_> {
    pub fn is_reserved(&self) -> bool {
        self.reserved.is_some()
    }

    /// Prepares to wait for a limit, by moving the frame out of the memory that other clients queue for. Returns false
    /// if there is no room for it elsewhere.
    pub fn set_aside(&mut self) -> bool {
        let StreamWindow { intake, state, is_limited, .. } = self.window;
        is_limited.store(true, Relaxed);
        let room = intake.free().saturating_sub(intake.credit / 4);
        if let Some((bytes, _)) = self.reserved.take_if(|(bytes, _)| *bytes <= room) {
            let state = &mut *state.lock();
            state.in_hand += bytes;
            state.settle(intake);
        }
        self.reserved.is_none()
    }
}

impl Drop for FrameMemory<'_> {
    fn drop(&mut self) {
        let state = &mut *self.window.state.lock();
        (state.in_hand, state.has_frame) = (0, false);
        state.settle(&self.window.intake);
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    const MIB: usize = 1 << 20;
    const FRAME: usize = 4 * MIB;

    /// Streams of one OSD, and the sum of what they have been granted.
    fn streams(count: usize) -> (Vec<StreamWindow>, Arc<AtomicUsize>) {
        let (intake, granted) = (Intake::new(10 * MIB, 12 * MIB), Arc::new(AtomicUsize::new(0)));
        let stream = |granted: Arc<AtomicUsize>| {
            intake.window(BASE_WINDOW, move |bytes| _ = granted.fetch_add(bytes, Relaxed))
        };
        (std::iter::repeat_n(granted.clone(), count).map(stream).collect(), granted)
    }

    fn accept(stream: &StreamWindow, len: usize) -> Option<FrameMemory<'_>> {
        stream.accept(len).now_or_never()
    }

    #[test]
    fn a_client_that_is_alone_may_send_ahead_and_never_waits_after_its_first_frame() {
        for len in [200, 5000, 300 << 10, FRAME] {
            let (streams, granted) = streams(1);
            drop(accept(&streams[0], len));
            assert!((0..1000).all(|_| !accept(&streams[0], len).unwrap().is_reserved()));
            let ahead = BASE_WINDOW + granted.load(Relaxed) - 1001 * len;
            assert!(ahead >= (FRAMES_AHEAD * len).min(MOST_AHEAD) / 4 * 3, "{ahead} for frames of {len}");
        }
    }

    #[test]
    fn the_grants_to_hundreds_of_flooding_clients_stay_within_the_budgets() {
        let ((streams, granted), mut charged) = (streams(300), 0);
        for round in 0..600 {
            let turn = streams.iter().cycle().skip(round).take(300);
            let frames = Vec::from_iter(turn.filter_map(|stream| accept(stream, FRAME)));
            assert!(frames.len() >= 2);
            let uncharged = 300 * BASE_WINDOW + granted.load(Relaxed) - charged;
            let base = if round < 300 { BASE_WINDOW } else { streams[0].intake.base_window() };
            assert!(uncharged <= 22 * MIB + 300 * base, "{uncharged} in round {round}");
            charged += frames.len() * FRAME;
        }
        let intake = streams[0].intake.clone();
        drop(streams);
        assert_eq!((intake.free(), intake.overhead()), (12 * MIB, 0));
    }

    #[test]
    fn neither_a_small_frame_nor_one_that_waits_for_a_limit_is_in_the_way_of_large_ones() {
        let (streams, _) = streams(4);
        streams.iter().for_each(|stream| stream.is_limited.store(true, Relaxed));
        let [mut first, mut second] = [0, 1].map(|index| accept(&streams[index], 5 * MIB).unwrap());
        assert!(accept(&streams[2], FRAME).is_none());
        assert!(accept(&streams[3], 300 << 10).is_some());
        assert!(first.set_aside() && !second.set_aside());
        assert!(accept(&streams[2], FRAME).is_some());
    }

    #[test]
    fn credit_is_wasted_only_if_it_lies_unused_while_another_stream_lacks_some() {
        let (streams, _) = streams(2);
        drop(accept(&streams[0], FRAME));
        assert!(!streams[0].is_wasted() && !streams[0].is_wasted());
        drop(accept(&streams[1], FRAME));
        assert!(streams[0].is_wasted() && !streams[1].is_wasted());
    }
}
