//! Keeps an open image to `rbd_qos_iops_limit` and `rbd_qos_bps_limit`.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spirula_client::Result;
use spirula_osdmap::{RateLimit, RateLimiter};
use tokio::sync::watch;
use tokio::time::{Instant, timeout_at};

use crate::config;
use crate::header_object::HeaderObject;

/// While an image is in use, its limits are read again this often. A notify would not do, since snapshots have no watch
/// and a pool's limit concerns every image.
const REFRESH: Duration = Duration::from_secs(5);

pub(crate) struct Qos {
    header: HeaderObject,
    opened: Instant,
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

struct State {
    limiter: RateLimiter,
    /// `None` while the limits are being read.
    refresh_at: Option<Instant>,
}

async fn read_limit(header: &HeaderObject) -> Result<RateLimit> {
    let [bps, iops] = config::load(&header.pool, Some(&header.name)).await?.map(|setting| setting.value);
    Ok(RateLimit { iops, bps })
}

impl Qos {
    pub async fn load(header: &HeaderObject) -> Result<Arc<Self>> {
        let (mut limiter, opened) = (RateLimiter::default(), Instant::now());
        limiter.set_limit(read_limit(header).await?);
        let state = State { limiter, refresh_at: Some(opened + REFRESH) }.into();
        Ok(Arc::new(Self { header: header.clone(), opened, state, changes: watch::Sender::default() }))
    }

    /// Waits until the limits allow one operation of so many bytes. The caller must not hold `io_lock`, or the image's
    /// lock could not change hands meanwhile.
    pub async fn admit(self: &Arc<Self>, bytes: u64) {
        while let Some((until, changes)) = self.take(bytes) {
            if Box::pin(self.wait(until, changes)).await {
                return;
            }
        }
    }

    fn take(self: &Arc<Self>, bytes: u64) -> Option<(Instant, watch::Receiver<()>)> {
        let (now, state) = (Instant::now(), &mut *self.state.lock());
        self.refresh_if_due(state, now);
        let wait = state.limiter.take(1, bytes, now - self.opened);
        (!wait.is_zero())
            .then(|| (now + wait.min(Duration::from_secs(u32::MAX.into())), self.changes.subscribe()))
    }

    /// Returns false if the wait ended early because the limits changed, which also forgot what was counted.
    async fn wait(self: &Arc<Self>, until: Instant, mut changes: watch::Receiver<()>) -> bool {
        while Instant::now() < until {
            if timeout_at(until.min(Instant::now() + REFRESH), changes.changed()).await.is_ok() {
                return false;
            }
            self.refresh_if_due(&mut self.state.lock(), Instant::now());
        }
        true
    }

    /// The limits are read in the background, so that no read or write waits for the header's PG.
    fn refresh_if_due(self: &Arc<Self>, state: &mut State, now: Instant) {
        if state.refresh_at.take_if(|due| *due <= now).is_none() {
            return;
        }
        let qos = self.clone();
        tokio::spawn(async move {
            let limit = read_limit(&qos.header).await;
            let state = &mut *qos.state.lock();
            state.refresh_at = Some(Instant::now() + REFRESH);
            match limit {
                Ok(limit) if state.limiter.set_limit(limit) => qos.changes.send_replace(()),
                Ok(_) => {}
                Err(error) => tracing::debug!("keeping the limits of {}: {error}", qos.header.name),
            }
        });
    }
}
