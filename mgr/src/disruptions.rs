//! Keeps the record of drains and grants in the monitors, and the map's `noout` flags in step with it.

use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use serde_json::{Value, json};
use spirula_commands::{DisruptionRequest, OsdOkToStop, OsdSetGroup, OsdUnsetGroup};
use spirula_config::Config;
use spirula_config::options::mgr::OSD_MAINTENANCE_TIMEOUT;
use spirula_mgr_state::{Disruptions, Moment};
use spirula_mon_client::MonClient;
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Epoch, Flag, Timestamp};
use spirula_view::ClusterView;
use tokio::sync::Mutex;
use tracing::{debug, info};

use crate::manager::{Manager, Unavailable};

const OBSERVE_EVERY: Duration = Duration::from_secs(1);
/// A wall clock that has moved this far from the monotonic one was set.
const JUMP: Duration = Duration::from_secs(5);

pub struct DisruptionController {
    manager: Arc<Manager>,
    monitors: MonClient,
    config: Config,
    /// Keeps this manager's changes of flags in order. The compare-and-swap in `decide` guards against other managers.
    turn: Mutex<()>,
    /// The monotonic and the wall-clock time at which this manager began to decide, or at which its wall clock last
    /// jumped.
    steady_since: parking_lot::Mutex<Option<(Instant, Timestamp)>>,
}

impl DisruptionController {
    pub fn new(manager: Arc<Manager>, monitors: MonClient, config: Config) -> Self {
        Self { manager, monitors, config, turn: Mutex::new(()), steady_since: None.into() }
    }

    pub async fn keep_observing(self: Arc<Self>) {
        loop {
            tokio::time::sleep(OBSERVE_EVERY).await;
            if self.manager.active_elsewhere().is_some() {
                *self.steady_since.lock() = None;
            } else if let Err(why) = self.decide(|_, _| ()).await {
                debug!("cannot update the disruption budgets: {why}");
            }
        }
    }

    pub async fn answer(
        &self,
        request: &DisruptionRequest,
    ) -> Result<(Result<Value, Error>, Epoch), Unavailable> {
        self.decide(|record, moment| (record.answer(moment, request), moment.view.map.epoch)).await
    }

    pub async fn ok_to_stop(&self, args: &OsdOkToStop) -> Result<(Result<Value, Error>, Epoch), Unavailable> {
        self.decide(|record, moment| (record.ok_to_stop(moment.view, args), moment.view.map.epoch)).await
    }

    /// Returns the budgets for the status page. They are only shown, so the record is not stored.
    pub async fn budgets(&self, view: &ClusterView) -> Result<Value, Error> {
        let (_, mut record) = self.load().await?;
        record.observe(self.moment(view));
        Ok(record.budgets(view))
    }

    /// Runs `decide` on the record, and returns its result only once the monitors have stored the changed record.
    async fn decide<T>(&self, decide: impl Fn(&mut Disruptions, Moment) -> T) -> Result<T, Unavailable> {
        let _turn = self.turn.lock().await;
        loop {
            // The record is loaded before the view is taken. If the record has dropped a grant because its OSD stopped,
            // the view is then new enough to show that OSD as down.
            let (text, stored) = self.load().await.map_err(Unavailable::NoQuorum)?;
            let view = self.manager.view().await?;
            let (moment, mut record) = (self.moment(&view), stored.clone());
            record.observe(moment);
            let decision = decide(&mut record, moment);
            if record != stored {
                record.version = record.version.wrapping_add(1);
                let new = json!(record).to_string();
                let swap = self.monitors.swap_key(Disruptions::KEY, text.as_deref(), Some(&new));
                if !swap.await.map_err(Unavailable::NoQuorum)? {
                    continue;
                }
            }
            for (bucket, on) in record.noout_changes(moment) {
                let (flags, who) = (Flag::NoOut.to_string(), [bucket].into());
                let command = if on {
                    OsdSetGroup { flags, who }.to_json()
                } else {
                    OsdUnsetGroup { flags, who }.to_json()
                };
                info!("{}", self.monitors.command(&command).await.map_err(Unavailable::NoQuorum)?.message);
            }
            return Ok(decision);
        }
    }

    async fn load(&self) -> Result<(Option<String>, Disruptions), Error> {
        let text = self.monitors.get_key(Disruptions::KEY).await?;
        let record = text.as_deref().map(serde_json::from_str).transpose().map_err(|cause| {
            let cure = format!("`spirula config-key rm {}` forgets every cordon", Disruptions::KEY);
            Error::new(Errno::EIO, format!("the record of drains is unreadable ({cause}); {cure}"))
        })?;
        Ok((text, record.unwrap_or_default()))
    }

    fn moment<'a>(&self, view: &'a ClusterView) -> Moment<'a> {
        let (now, mut since) = (Timestamp::from(SystemTime::now()), self.steady_since.lock());
        since.take_if(|(at, wall)| Duration::from_nanos(wall.plus(at.elapsed()).0.abs_diff(now.0)) > JUMP);
        let steady_for = since.get_or_insert_with(|| (Instant::now(), now)).0.elapsed();
        Moment { view, now, steady_for, maintenance_timeout: self.config.get(&OSD_MAINTENANCE_TIMEOUT) }
    }
}
