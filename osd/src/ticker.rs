//! The router's timer. It slows down while nothing happens, since waking up is all that an idle OSD costs.

use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use spirula_pg::Options;
use tokio_util::task::AbortOnDropHandle;

use crate::router::Input;
use crate::serving::{Osd, Serving};

/// After so many ticks with nothing to do, they are so many times further apart.
const CALM_TICKS: u32 = 20;
const SLOWDOWN: u32 = 4;
/// Leases are renewed on a tick, so a short one keeps ticks close.
const TICKS_IN_A_LEASE: u32 = 8;

pub struct Ticker {
    calm_ticks: Arc<AtomicU32>,
    _task: AbortOnDropHandle<()>,
}

impl Ticker {
    pub fn start(osd: Arc<Osd>, serving: Arc<Serving>) -> Self {
        let calm_ticks = Arc::new(AtomicU32::new(0));
        let calm = calm_ticks.clone();
        let task = tokio::spawn(async move {
            loop {
                serving.send(Input::Tick);
                let mut pause = Options::TICK;
                if calm.load(Relaxed) < CALM_TICKS {
                    calm.fetch_add(1, Relaxed);
                } else {
                    pause = (osd.settings().pg.lease / TICKS_IN_A_LEASE).clamp(pause, pause * SLOWDOWN);
                }
                tokio::time::sleep(pause).await;
            }
        });
        Self { calm_ticks, _task: AbortOnDropHandle::new(task) }
    }

    /// Peers renew leases even when idle. What else they ask for leads to a sync, or needs no timer.
    pub fn notice(&self, input: &Input) {
        if !matches!(input, Input::Tick | Input::Peer(_)) {
            self.calm_ticks.store(0, Relaxed);
        }
    }
}
