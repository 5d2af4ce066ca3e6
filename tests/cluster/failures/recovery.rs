//! Rebuilding shards: on a returning OSD, a replaced one, a new one and a full one.

use serde_json::Value;

use super::load::Load;
use super::{
    PATIENT, has_state, is_acting, osd, pgs, reservations, wait_for_osd, wait_until_clean_with,
    wait_until_no_slot_is_taken,
};
use crate::fixture::{TestCluster, eventually};

/// With logs this short, a new OSD cannot be filled from them.
const SHORT_LOGS: [&str; 4] = ["--set", "osd_min_pg_log_entries=1", "--set", "osd_max_pg_log_entries=1"];

async fn wait_for_pg(cluster: &TestCluster, what: &str, holds: impl Fn(&Value) -> bool) -> String {
    let mut found = None;
    eventually(&format!("some PG is {what}"), async || {
        found = pgs(cluster).await.into_iter().find(&holds);
        found.is_some()
    })
    .await;
    found.unwrap()["pgid"].as_str().unwrap().to_owned()
}

#[tokio::test]
async fn an_emptied_osd_boots_only_once_declared_lost_and_is_then_rebuilt() {
    let cluster = TestCluster::start(&PATIENT).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 1).await;
    cluster.launcher(&["stop", "osd.2"]).await;
    wait_for_osd(&client, 2, "down", |osd| !osd.up).await;
    std::fs::remove_dir_all(cluster.dir().join("osd.2")).unwrap();

    let (_, refusal) = cluster.refused(&["cluster", "start", "osd.2"]).await;
    assert!(refusal.contains("emptied") && refusal.contains("osd lost 2"), "{refusal}");
    assert!(!osd(&client, 2).await.up);
    cluster.run(&["osd", "lost", "2", "--yes-i-really-mean-it"]).await;
    cluster.launcher(&["start", "osd.2"]).await;
    wait_until_clean_with(&cluster, 2, true).await;
    load.advance().await;

    // With another OSD gone, reads of its shards are decoded from the rebuilt ones.
    cluster.kill("osd.0");
    wait_for_osd(&client, 0, "down", |osd| !osd.up).await;
    load.finish().await;
}

#[tokio::test]
async fn norecover_holds_back_recovery_until_it_is_unset() {
    let cluster = TestCluster::start(&PATIENT).await;
    cluster.launcher(&["stop", "osd.5"]).await;
    let written = Load::start(&cluster, &["data"], 2).await.stop().await;
    cluster.run(&["osd", "set", "norecover"]).await;
    cluster.launcher(&["start", "osd.5"]).await;
    let is_held = |pg: &Value| is_acting(pg, 5) && has_state(pg, "active") && has_state(pg, "degraded");
    let pg = wait_for_pg(&cluster, "degraded on osd.5", is_held).await;
    cluster.run(&["pg", "force-recovery", &pg]).await;
    let query = cluster.json(&["pg", &pg, "query"]).await;
    assert!(has_state(&query, "forced_recovery") && has_state(&query, "degraded"), "{query}");

    cluster.run(&["osd", "unset", "norecover"]).await;
    wait_until_clean_with(&cluster, 5, true).await;
    wait_until_no_slot_is_taken(&cluster, 6).await;
    written.verify().await;
}

#[tokio::test]
async fn a_new_osd_is_backfilled_while_clients_write_and_strays_are_removed() {
    let cluster = TestCluster::start(&[PATIENT, SHORT_LOGS].concat()).await;
    let mut load = Load::start(&cluster, &["data"], 3).await;
    load.advance().await;
    cluster.run(&["osd", "set", "nobackfill"]).await;
    cluster.launcher(&["add-osd"]).await;
    let is_held = |pg: &Value| has_state(pg, "backfill_wait") || has_state(pg, "backfilling");
    let pg = wait_for_pg(&cluster, "waiting for backfill", is_held).await;
    load.advance().await;
    for (command, is_forced) in [("force-backfill", true), ("cancel-force-backfill", false)] {
        cluster.run(&["pg", command, &pg]).await;
        let query = cluster.json(&["pg", &pg, "query"]).await;
        assert_eq!(has_state(&query, "forced_backfill"), is_forced, "{query}");
    }

    assert_eq!(reservations(&cluster, 6).await["remote_reservations"]["max_allowed"], 1);
    cluster.run(&["config", "set", "osd", "osd_max_backfills", "2"]).await;
    let obeys = async || reservations(&cluster, 6).await["remote_reservations"]["max_allowed"] == 2;
    eventually("osd.6 has the new limit", obeys).await;
    cluster.run(&["osd", "unset", "nobackfill"]).await;
    wait_until_clean_with(&cluster, 6, true).await;
    wait_until_no_slot_is_taken(&cluster, 7).await;
    eventually("only the 32 times 6 wanted shards are left", async || {
        let mut shards = 0;
        for osd in 0..7 {
            shards +=
                cluster.json(&["tell", &format!("osd.{osd}"), "status"]).await["num_pgs"].as_u64().unwrap();
        }
        shards == 32 * 6
    })
    .await;
    load.finish().await;
}

#[tokio::test]
async fn a_full_osd_refuses_backfill_until_it_has_room() {
    let retry = ["--set", "osd_backfill_retry_interval=0.5"];
    let cluster = TestCluster::start(&[&PATIENT[..], &SHORT_LOGS, &retry].concat()).await;
    let client = cluster.connect().await;
    let mut load = Load::start(&cluster, &["data"], 4).await;
    load.advance().await;
    let written = load.stop().await;

    // Its weight is fixed at its first boot, so it gets its share of PGs whatever its capacity becomes.
    cluster.run(&["osd", "set", "nobackfill"]).await;
    cluster.launcher(&["add-osd"]).await;
    cluster.run(&["config", "set", "osd.6", "osd_capacity", "100"]).await;
    eventually("osd.6 is full", async || cluster.log("osd.6").contains("refusing backfills")).await;
    let before = osd(&client, 6).await.up_from;
    cluster.run(&["osd", "down", "6"]).await;
    wait_for_osd(&client, 6, "up with no slot granted", |osd| osd.up && osd.up_from > before).await;
    cluster.run(&["osd", "unset", "nobackfill"]).await;
    wait_for_pg(&cluster, "backfill_toofull", |pg| has_state(pg, "backfill_toofull")).await;
    wait_until_no_slot_is_taken(&cluster, 7).await;
    written.verify().await;

    cluster.run(&["config", "rm", "osd.6", "osd_capacity"]).await;
    wait_until_clean_with(&cluster, 6, true).await;
    written.verify().await;
}
