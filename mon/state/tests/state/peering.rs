//! `up_thru`, `pg_temp`, and the trimming of old maps.

use serde_json::json;
use spirula_mon_state::Request;
use spirula_ops::mon::{Beacon, OsdReport, PgTemp};
use spirula_osdmap::{Epoch, OsdId, PgId, PoolId};

use crate::{Cluster, boot_of};

const PG: PgId = PgId { pool: PoolId(1), seed: 0 };

#[test]
fn a_hundred_alive_requests_cost_one_epoch_and_duplicates_no_proposal() {
    let mut cluster = Cluster::new(100, 10);
    let before = cluster.mon.state().version();
    for _ in 0..2 {
        for id in 0..100 {
            cluster.submit(Request::Osd { from: cluster.run_of(id), report: OsdReport::Alive(Epoch(2)) });
        }
        assert!(
            cluster.mon.run(cluster.now).into_iter().all(|(_, answer)| answer.unwrap().epoch == Epoch(3))
        );
        assert_eq!(cluster.mon.state().version(), before + 1);
    }
    assert!(cluster.mon.map().osds.values().all(|osd| osd.up_thru == Epoch(2)));
}

#[test]
fn up_thru_moves_only_for_a_run_that_is_up_and_an_epoch_that_exists() {
    let mut cluster = Cluster::new(2, 2);
    cluster.report(0, OsdReport::Alive(Epoch(3)));
    let old_run = cluster.run_of(0);
    cluster.command("osd down", json!({"ids": 0}));
    cluster.report_as(old_run, OsdReport::Alive(Epoch(3)));
    cluster.boot(boot_of(0, 0)).unwrap();
    cluster.report_as(old_run, OsdReport::Alive(Epoch(4)));
    assert_eq!(cluster.osd(0).up_thru, Epoch(0));
}

/// A cluster with one PG, its up set, and an OSD outside that.
fn one_pg() -> (Cluster, [u32; 3], u32) {
    let cluster = Cluster::new(4, 4).with_pool(1);
    let up = cluster.mon.map().mapping(PG).unwrap().up;
    let up = [0, 1, 2].map(|shard| up[shard].unwrap().0);
    (cluster, up, (0..4).find(|id| !up.contains(id)).unwrap())
}

fn request_pg_temp(cluster: &mut Cluster, from: u32, acting: &[u32], epoch: Epoch) -> bool {
    let (before, acting) = (cluster.epoch(), acting.iter().map(|id| Some(OsdId(*id))).collect());
    cluster.report(from, OsdReport::PgTemp(vec![PgTemp { pg: PG, acting, epoch }]));
    cluster.epoch() > before
}

#[test]
fn pg_temp_is_for_the_primary_alone_and_raises_its_up_thru() {
    let (mut cluster, [a, b, c], spare) = one_pg();
    let seen = cluster.epoch();
    cluster.command("osd set", json!({"key": "noout"}));
    assert!(!request_pg_temp(&mut cluster, b, &[a, b, spare], seen));
    assert!(!request_pg_temp(&mut cluster, a, &[a, spare], seen), "too short");
    assert!(!request_pg_temp(&mut cluster, a, &[a, b, c], seen), "the up set");
    assert!(request_pg_temp(&mut cluster, a, &[spare, b, c], seen));
    assert_eq!(cluster.osd(a).up_thru, seen);
    assert_eq!(
        cluster.command("osd dump", json!({})).data["pg_temp"],
        json!([{"pgid": "1.0", "osds": [spare, b, c]}])
    );

    let seen = cluster.epoch();
    assert!(!request_pg_temp(&mut cluster, a, &[], seen), "no longer the primary");
    assert!(request_pg_temp(&mut cluster, spare, &[], seen));
    assert!(cluster.mon.map().pg_temp.is_empty());
}

#[test]
fn pg_temp_from_an_interval_that_ended_is_ignored_even_if_the_members_are_the_same_again() {
    let (mut cluster, [a, b, c], spare) = one_pg();
    let seen = cluster.epoch();
    cluster.command("osd out", json!({"ids": c}));
    let now = cluster.command("osd in", json!({"ids": c})).epoch;
    assert!(!request_pg_temp(&mut cluster, a, &[a, b, spare], seen));

    cluster.submit(Request::Osd { from: cluster.run_of(c), report: OsdReport::Stopping });
    request_pg_temp(&mut cluster, a, &[a, b, spare], now);
    assert!(cluster.mon.map().pg_temp.is_empty(), "the interval ended earlier in the same round");
}

#[test]
fn pg_temp_that_has_lost_its_use_is_dropped() {
    for ending in 0..3 {
        let (mut cluster, [a, b, c], spare) = one_pg();
        let seen = cluster.epoch();
        assert!(request_pg_temp(&mut cluster, a, &[a, b, spare], seen));
        match ending {
            0 => cluster.command("osd out", json!({"ids": c})),
            1 => cluster.command("osd down", json!({"ids": [a, b, spare]})),
            _ => cluster.command(
                "osd pool rm",
                json!({"pool": "data", "pool2": "data", "yes_i_really_really_mean_it": true}),
            ),
        };
        assert!(cluster.mon.map().pg_temp.is_empty(), "ending {ending}");
    }
}

#[test]
fn maps_are_trimmed_only_below_what_every_pg_and_osd_needs() {
    let mut cluster = Cluster::new(3, 3).with_pool(2);
    cluster.mon.leader.options.min_epochs = 10;
    cluster.silent.insert(2);
    while cluster.epoch() < Epoch(40) {
        cluster.report(0, OsdReport::Alive(cluster.epoch()));
    }
    let mut oldest_after = |from, epoch, clean: &[(u32, u32)]| {
        let last_epoch_clean =
            clean.iter().map(|(seed, epoch)| (PgId { seed: *seed, ..PG }, Epoch(*epoch))).collect();
        cluster.report(
            from,
            OsdReport::Beacon(Beacon { epoch: Epoch(epoch), last_epoch_clean, ..Beacon::default() }),
        );
        cluster.pass(1);
        cluster.mon.state().maps().oldest().epoch.0
    };
    assert_eq!(oldest_after(2, 20, &[(0, 40)]), 1, "one PG has not reported");
    assert_eq!(oldest_after(0, 40, &[(1, 12)]), 12);
    assert_eq!(oldest_after(0, 40, &[(1, 40)]), 20, "osd.2 has yet to read the rest");
    assert_eq!(oldest_after(2, 40, &[]), 31);
}
