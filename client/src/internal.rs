//! What only Spirula's own programs use. It is no part of the public interface, and may change in any release.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_mon_client::MonClient;
pub use spirula_objecter::Gathered;
use spirula_ops::mon::MgrMap;
use spirula_osdmap::OsdMap;

pub use crate::admin::Admin;
pub use crate::dispatch::Outcome;
use crate::{Cluster, Result};

/// A connection's maps and monitors.
pub trait Internals {
    fn monitors(&self) -> &MonClient;
    /// The newest map that has arrived. Later requests carry its epoch or a later one.
    fn map(&self) -> Arc<OsdMap>;
    /// A map with every change that was acknowledged, to anyone, before this call.
    fn latest_map(&self) -> impl Future<Output = Result<Arc<OsdMap>>> + Send;
    fn mgr_map(&self) -> MgrMap;
    /// How many reads the shards have served, and how many went to the primary for each reason.
    fn read_counters(&self) -> BTreeMap<&'static str, u64>;

    fn admin(&self) -> Admin {
        Admin::new(self.monitors().clone())
    }
}

impl Internals for Cluster {
    fn monitors(&self) -> &MonClient {
        &self.0.monitors
    }

    fn map(&self) -> Arc<OsdMap> {
        self.0.maps.borrow().clone()
    }

    async fn latest_map(&self) -> Result<Arc<OsdMap>> {
        self.refresh().await.map(|()| self.map())
    }

    fn mgr_map(&self) -> MgrMap {
        self.0.mgrs.borrow().clone()
    }

    fn read_counters(&self) -> BTreeMap<&'static str, u64> {
        self.dispatcher().state.lock().objecter.counters().clone()
    }
}
