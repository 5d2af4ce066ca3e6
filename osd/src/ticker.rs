//! The router's timer. It slows down while nothing happens, since waking up is all that an idle OSD costs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use spirula_pg::Options;
use tokio_util::task::AbortOnDropHandle;

use crate::inbox::Inbox;
use crate::osd::Osd;

/// After this many ticks with no activity, ticks come up to [`SLOWDOWN`] times further apart.
const IDLE_TICKS: u32 = 20;
const SLOWDOWN: u32 = 4;
/// Leases are renewed on a tick, so even an idle OSD ticks this many times during one.
const TICKS_IN_A_LEASE: u32 = 8;

pub struct Ticker {
    idle_ticks: Arc<AtomicU32>,
    _task: AbortOnDropHandle<()>,
}

impl Ticker {
    pub fn start(osd: Arc<Osd>, ticks: Inbox<()>) -> Self {
        let idle_ticks = Arc::new(AtomicU32::new(0));
        let idle = idle_ticks.clone();
        let task = tokio::spawn(async move {
            loop {
                ticks.send(());
                let mut pause = Options::TICK;
                if idle.load(Relaxed) < IDLE_TICKS {
                    idle.fetch_add(1, Relaxed);
                } else {
                    pause = (osd.settings().pg.lease / TICKS_IN_A_LEASE).clamp(pause, pause * SLOWDOWN);
                }
                tokio::time::sleep(pause).await;
            }
        });
        Self { idle_ticks, _task: AbortOnDropHandle::new(task) }
    }

    /// Brings the timer back to its full rate.
    pub fn note_activity(&self) {
        self.idle_ticks.store(0, Relaxed);
    }
}
