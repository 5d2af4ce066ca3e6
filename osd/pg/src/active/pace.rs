//! Keeps one kind of background work to a share of the time while clients are busy, and out of the turn that
//! the OSD gives to light clients.

use std::time::Duration;

use crate::Options;
use crate::context::Context;

const MAX_PAUSE: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(super) struct Pace {
    batch_began: Option<Duration>,
    resume_at: Duration,
}

impl Pace {
    /// Whether the next batch may begin. Call it only when no batch is running, since it takes the last one to
    /// have ended now. A PG cannot pause for less than a tick, so shorter pauses add up until they make one.
    pub fn allows_batch(&mut self, cx: &Context) -> bool {
        let now = cx.env.now.monotonic;
        if let Some(began) = self.batch_began.take() {
            let cycle = now.saturating_sub(began).div_f64(cx.env.options.recovery_share.clamp(0.01, 1.0));
            self.resume_at = (self.resume_at.max(began) + cycle).min(now + MAX_PAUSE);
        }
        !cx.env.is_background_held && (!cx.env.clients_are_busy() || self.resume_at <= now + Options::TICK)
    }

    pub fn begin_batch(&mut self, cx: &Context) {
        self.batch_began = Some(cx.env.now.monotonic);
    }
}
