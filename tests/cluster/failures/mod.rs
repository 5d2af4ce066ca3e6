//! Daemons that die, freeze, fill up and come back. Each test has a cluster of its own.

mod damage;
mod detection;
pub mod load;
mod losses;
mod model;
mod monitors;
mod overload;
mod partial;
mod recovery;
mod restored_monitor;
mod storm;
mod thrash;

use serde_json::Value;
use spirula_client::Cluster;
use spirula_client::internal::Internals;
use spirula_osdmap::{Osd, OsdId};

use crate::fixture::{TestCluster, eventually};

/// So long that only a closed port or a farewell gets an OSD marked down, however slow the machine.
pub const PATIENT: [&str; 4] = ["--set", "osd_heartbeat_grace=900", "--set", "mon_osd_report_timeout=900"];

async fn osd(client: &Cluster, id: u32) -> Osd {
    client.latest_map().await.unwrap().osd(OsdId(id)).unwrap().clone()
}

async fn wait_for_osd(client: &Cluster, id: u32, what: &str, holds: impl Fn(&Osd) -> bool) {
    eventually(&format!("osd.{id} is {what}"), async || client.map().osd(OsdId(id)).is_some_and(&holds))
        .await;
}

/// The run of each OSD that is up.
async fn runs(client: &Cluster) -> Vec<(OsdId, u32)> {
    let map = client.latest_map().await.unwrap();
    map.osds.iter().filter(|(_, osd)| osd.up).map(|(id, osd)| (*id, osd.up_from.0)).collect()
}

async fn pgs(cluster: &TestCluster) -> Vec<Value> {
    cluster.json(&["pg", "ls"]).await["pg_stats"].as_array().unwrap().clone()
}

fn has_state(pg: &Value, word: &str) -> bool {
    pg["state"].as_str().unwrap().split('+').any(|present| present == word)
}

fn is_acting(pg: &Value, osd: u32) -> bool {
    pg["acting"].as_array().unwrap().contains(&osd.into())
}

/// Waits until every PG is clean, and this OSD holds some of them or none. That tells it from a stale report.
async fn wait_until_clean_with(cluster: &TestCluster, osd: u32, holds_some: bool) {
    eventually(&format!("PGs are clean, and osd.{osd} holding some is {holds_some}"), async || {
        let pgs = pgs(cluster).await;
        pgs.iter().all(|pg| has_state(pg, "clean")) && pgs.iter().any(|pg| is_acting(pg, osd)) == holds_some
    })
    .await;
}

async fn reservations(cluster: &TestCluster, osd: u32) -> Value {
    cluster.json(&["tell", &format!("osd.{osd}"), "dump_recovery_reservations"]).await
}

async fn wait_until_no_slot_is_taken(cluster: &TestCluster, osds: u32) {
    let is_free =
        |side: &Value| ["queues", "in_progress"].iter().all(|list| side[list] == Value::Array(vec![]));
    for osd in 0..osds {
        eventually(&format!("osd.{osd} has no slot taken"), async || {
            let dump = reservations(cluster, osd).await;
            is_free(&dump["local_reservations"]) && is_free(&dump["remote_reservations"])
        })
        .await;
    }
}
