//! An OSD's stream of statistics to whichever manager is active.

use std::time::Duration;

use futures::StreamExt;
use spirula_net::{self as net, Net};
use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::{Mgr, MgrMap};
use spirula_proto::packed::pack;
use spirula_proto::pb::mgr::Statistics;
use spirula_proto::pb::mgr::manager_client::ManagerClient;
use tokio::sync::watch;
use tokio_stream::wrappers::WatchStream;
use tonic::Status;
use tracing::debug;

const RETRY: Duration = Duration::from_millis(250);

/// It never blocks and never queues, so a slow manager only misses some reports. Its task ends when the last clone is
/// dropped.
#[derive(Clone)]
pub struct MgrClient {
    active: watch::Sender<Option<Mgr>>,
    latest: watch::Sender<Statistics>,
}

impl MgrClient {
    /// It needs a tokio runtime.
    pub fn start(net: Net) -> Self {
        let (active, mut changes) = watch::channel(None);
        let (latest, reports) = watch::channel(Statistics::default());
        tokio::spawn(async move {
            loop {
                let mgr = changes.borrow_and_update().clone();
                tokio::select! {
                    changed = changes.changed() => if changed.is_err() { return },
                    () = keep_reporting(&net, mgr, &reports) => {}
                }
            }
        });
        Self { active, latest }
    }

    /// Call it with each map of managers that the monitors send.
    pub fn follow(&self, mgrs: &MgrMap) {
        self.active.send_if_modified(|active| std::mem::replace(active, mgrs.active.clone()) != mgrs.active);
    }

    pub fn send(&self, stats: &OsdStats) {
        self.latest.send_replace(Statistics { stats: pack(stats) });
    }
}

async fn keep_reporting(net: &Net, mgr: Option<Mgr>, reports: &watch::Receiver<Statistics>) {
    let Some(mgr) = mgr else { return std::future::pending().await };
    loop {
        if let Err(status) = report(net, &mgr, reports.clone()).await {
            let cause = net::describe(&status);
            debug!(mgr = mgr.name, address = mgr.address, cause, "cannot report to the manager");
        }
        tokio::time::sleep(RETRY).await;
    }
}

async fn report(net: &Net, mgr: &Mgr, mut reports: watch::Receiver<Statistics>) -> Result<(), Status> {
    let channel =
        net.to_manager(&mgr.name, &mgr.address).map_err(|bad| Status::invalid_argument(bad.to_string()))?;
    // The connection owns the stream, and would go on sending it to a former manager after this call is cancelled.
    let (_reporting, cancelled) = tokio::sync::oneshot::channel::<()>();
    // The report from before the connection is left out: the manager would take it for fresh, however old.
    reports.mark_unchanged();
    let fresh = WatchStream::from_changes(reports).take_until(cancelled);
    spirula_proto::sized!(ManagerClient::new(channel)).report(fresh).await?;
    Ok(())
}
