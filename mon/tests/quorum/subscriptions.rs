//! What a subscriber is told, and from where.

use serde_json::json;
use spirula_mon_client::{Start, Update};
use spirula_ops::mon::{Boot, Mgr, OsdReport};
use spirula_osdmap::{Epoch, OsdId, Release, SnapId, Weight};
use uuid::Uuid;

use crate::{Cluster, add_rack, command, next, next_epoch};

#[tokio::test]
async fn osds_boot_and_get_a_pool_and_snapshots() {
    let cluster = Cluster::new(1);
    let (client, osd) = (cluster.client(), cluster.client_as("osd.0").await);
    let boot = Boot {
        fsid: cluster.fsid,
        uuid: Uuid::new_v4(),
        address: "osd0:6800".into(),
        host: "host0".into(),
        release: Release::CURRENT,
        crush_weight: Weight::ONE,
        ..Boot::default()
    };
    assert_eq!(osd.boot(&boot).await.unwrap().up_from, Epoch(2));
    let run = osd.boot(&boot).await.unwrap();
    assert_eq!(osd.report(run, &OsdReport::Alive(run.up_from)).await.unwrap(), Epoch(5));
    command(&client, json!({"prefix": "osd pool create", "pool": "one", "size": 1})).await;
    let map = client.latest_map().await.unwrap();
    assert_eq!(map.osd(OsdId(0)).unwrap().up_thru, Epoch(4));
    let pool = map.pool_named("one").unwrap().id;
    assert_eq!(client.create_self_managed_snap(pool).await.unwrap(), (SnapId(1), Epoch(7)));
    assert_eq!(client.remove_self_managed_snap(pool, SnapId(1)).await.unwrap(), Epoch(8));
}

#[tokio::test]
async fn a_subscriber_hears_of_configuration_managers_and_trimmed_maps() {
    let cluster = Cluster::new(1);
    let client = cluster.client();
    let mut current = client.subscribe(Start::Current);
    assert_eq!(next_epoch(&mut current).await, Epoch(1));

    let mgr = Mgr { name: "x".into(), address: "mgr:1".into(), ..Mgr::default() };
    assert_eq!(cluster.client_as("mgr.x").await.mgr_beacon(&mgr).await.unwrap().active.as_ref(), Some(&mgr));
    assert_eq!(
        next(&mut current, |update| if let Update::Mgrs(mgrs) = update { mgrs.active } else { None }).await,
        mgr
    );

    command(
        &client,
        json!({"prefix": "config set", "who": "mon", "name": "mon_min_osdmap_epochs", "value": 5}),
    )
    .await;
    let config =
        next(&mut current, |update| if let Update::Config(config) = update { Some(config) } else { None })
            .await;
    assert_eq!(config.values_for("mon.a")["mon_min_osdmap_epochs"], "5");

    while add_rack(&client).await < Epoch(20) {}
    next(&mut current, |update| matches!(update, Update::Oldest(Epoch(16))).then_some(())).await;
    assert_eq!(next_epoch(&mut client.subscribe(Start::Oldest)).await, Epoch(16));
    assert_eq!(next_epoch(&mut client.subscribe(Start::At(Epoch(18)))).await, Epoch(18));
    let mut late = client.subscribe(Start::At(Epoch(3)));
    next(&mut late, |update| {
        matches!(update, Update::Gap { wanted: Epoch(3), oldest: Epoch(16) }).then_some(())
    })
    .await;
    for epoch in 16..=20 {
        assert_eq!(next_epoch(&mut late).await, Epoch(epoch));
    }
}
