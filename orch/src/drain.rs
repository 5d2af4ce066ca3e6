//! Drains a host for maintenance, and brings it back. The manager decides when its OSDs may stop.

use std::collections::BTreeSet;
use std::time::Instant;

use spirula_commands::{NodeEvict, NodeUncordon};
use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use spirula_view::some_of;

use crate::orchestrator::{check_failures, is_temporary};
use crate::{Orchestrator, Platform};

impl<P: Platform> Orchestrator<P> {
    /// Cordons a host, and stops its OSDs once that is safe. Returns them.
    pub async fn drain(&self, host: &str) -> Result<BTreeSet<OsdId>, Error> {
        let (map, deployed) = (self.map().await?, self.platform.osds().await?);
        let foreign =
            some_of(map.osds_under(host).filter(|osd| map.is_up(*osd) && !deployed.contains_key(osd)));
        if !foreign.is_empty() {
            let cure = format!("`spirula node drain {host} --no-stop` says when you may stop them yourself");
            return Err(Error::new(Errno::EOPNOTSUPP, format!("something else runs {foreign}; {cure}")));
        }
        self.evict(host).await?;
        let osds = self.map().await?.osds_under(host).filter(|osd| deployed.contains_key(osd)).collect();
        self.take_down(&osds).await?;
        Ok(osds)
    }

    /// Cordons a host, and returns its OSDs that are up once they may stop.
    pub async fn evict(&self, host: &str) -> Result<BTreeSet<OsdId>, Error> {
        let (began, mut is_cordoned) = (Instant::now(), false);
        let stays = |error: Error| {
            let message =
                format!("{error}. {host} keeps running; `spirula node uncordon {host}` lifts its cordon");
            Error::new(error.errno, message)
        };
        loop {
            // Only the first request cordons, so that an uncordon ends a drain that is waiting.
            match self.ask(&NodeEvict { host: host.into(), cordon: (!is_cordoned).into() }.to_json()).await {
                Err(refusal) if is_temporary(&refusal) => {
                    self.wait(began, &refusal.message).await.map_err(stays)?
                }
                decided => return decided,
            }
            if self.is_interrupted() {
                return Err(stays(Error::new(Errno::ECANCELED, "interrupted")));
            }
            is_cordoned = is_cordoned || self.cordoned().await?.contains(host);
        }
    }

    /// Lifts a host's cordon and starts its OSDs. Returns those that it started, once they are up.
    pub async fn uncordon(&self, host: &str) -> Result<BTreeSet<OsdId>, Error> {
        self.admin.command(&NodeUncordon { host: host.into() }.to_json()).await?;
        let (map, deployed) = (self.map().await?, self.platform.osds().await?);
        let is_stopped = |osd: &OsdId| deployed.get(osd).is_some_and(|osd| !osd.is_running);
        let osds = map.osds_under(host).filter(is_stopped).collect();
        check_failures(&self.bring_up(&osds, &map, async |osd| self.platform.start(osd).await).await)?;
        Ok(osds)
    }
}
