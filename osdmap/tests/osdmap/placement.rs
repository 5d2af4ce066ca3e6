//! What placement promises: pinned results, separate domains, fair load and little movement.

use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use spirula_osdmap::{Layout, Level, OsdId, OsdMap, PgId, Weight};
use xxhash_rust::xxh3::xxh3_64;

use crate::{POOL, add_osd, cluster, erasure, osd, with_pool};

type Sets = Vec<Vec<Option<OsdId>>>;

fn up_sets(map: &OsdMap) -> Sets {
    let placer = map.placer();
    map.pools[&POOL].pgs().map(|pg| placer.mapping(pg).unwrap().up).collect()
}

fn load(sets: &Sets, id: u32) -> f64 {
    sets.iter().flatten().filter(|osd| **osd == Some(OsdId(id))).count() as f64
}

/// Shards that must be copied. A replicated PG's order does not matter.
fn moved(layout: Layout, before: &Sets, after: &Sets) -> f64 {
    let in_pg = |(old, new): (&Vec<_>, &Vec<_>)| {
        layout.members(new).filter(|member| layout.members(old).all(|was| was != *member)).count()
    };
    before.iter().zip(after).map(in_pg).sum::<usize>() as f64
}

fn uneven_cluster() -> OsdMap {
    let mut map = cluster(36, 12);
    (0..36).for_each(|id| osd(&mut map, id).crush_weight = Weight(20_000 + id * id * 300));
    osd(&mut map, 30).reweight = Weight::ZERO;
    osd(&mut map, 31).reweight = Weight(40_000);
    map
}

/// If this fails, a release would look for existing data in the wrong place.
#[test]
fn golden_vectors() {
    let cases = [
        (cluster(6, 6), erasure(4, 2), Level::Host, "3 5 4 0 1 2", 0x6da3_be60_4f82_f27a),
        (uneven_cluster(), erasure(4, 2), Level::Rack, "13 9 26 28 31 35", 0x250b_91e5_ffaf_0f4a),
        (
            uneven_cluster(),
            erasure(16, 4),
            Level::Osd,
            "23 31 4 25 11 34 24 9 26 28 8 22 15 20 33 14 35 27 32 6",
            0x2dec_2e0a_2785_818e,
        ),
        (uneven_cluster(), Layout::Replicated { size: 3 }, Level::Zone, "9 26 28", 0xb461_9bab_03be_b544),
    ];
    for (map, layout, level, first, digest) in cases {
        let sets = up_sets(&with_pool(map, layout, level, 512));
        let line = |set: &Vec<Option<OsdId>>| {
            set.iter().map(|osd| osd.unwrap().0.to_string()).collect::<Vec<_>>().join(" ")
        };
        let lines: Vec<_> = sets.iter().map(line).collect();
        assert_eq!((lines[0].as_str(), xxh3_64(lines.join("\n").as_bytes())), (first, digest));
    }
}

fn layouts() -> impl Strategy<Value = Layout> {
    prop_oneof![
        (Layout::K, Layout::M).prop_map(|(k, m)| erasure(k, m)),
        (2..=4_u8, 1..=2_u8).prop_map(|(k, m)| erasure(k, m)),
        (1..=5_u8).prop_map(|size| Layout::Replicated { size }),
    ]
}

/// Any weights, the extremes included, with some OSDs out or reweighted.
fn maps() -> impl Strategy<Value = OsdMap> {
    let weight = prop_oneof![Just(0), Just(1), Just(u32::MAX), 1..1_000_000_u32, Just(Weight::ONE.0)];
    let reweight = prop_oneof![1 => Just(0), 1 => 1..Weight::ONE.0, 4 => Just(Weight::ONE.0)];
    let osds = prop::collection::vec((weight, reweight), 1..60);
    (osds, 1..30_u32, layouts(), 0..4_usize).prop_map(|(osds, hosts, layout, level)| {
        let mut map = cluster(osds.len() as u32, hosts);
        for (id, (weight, reweight)) in (0..).zip(osds) {
            let osd = osd(&mut map, id);
            (osd.crush_weight, osd.reweight) = (Weight(weight), Weight(reweight));
        }
        with_pool(map, layout, Level::ALL[level], 16)
    })
}

proptest! {
    #[test]
    fn shards_never_share_a_domain_and_fill_every_position_they_can(map in maps()) {
        let pool = &map.pools[&POOL];
        let possible = pool.layout.size().min(map.usable_domains(pool.failure_domain).len());
        for set in up_sets(&map) {
            let osds: Vec<_> = set.iter().flatten().copied().collect();
            let domains: BTreeSet<_> = osds.iter().map(|id| map.failure_domain(*id, pool.failure_domain)).collect();
            prop_assert_eq!((osds.len(), domains.len()), (possible, possible));
            prop_assert!(osds.iter().all(|id| map.osds[id].is_in() && map.osds[id].crush_weight > Weight::ZERO));
        }
    }

    #[test]
    fn a_down_osd_leaves_a_hole_and_shifts_nothing(map in maps()) {
        let mut after = map.clone();
        osd(&mut after, 0).up = false;
        let mut expected = up_sets(&map);
        for set in &mut expected {
            set.iter_mut().for_each(|osd| *osd = osd.filter(|id| id.0 != 0));
            set.retain(|osd| osd.is_some() || map.pools[&POOL].layout.is_erasure());
        }
        prop_assert_eq!(up_sets(&after), expected);
    }
}

proptest! {
    // These bounds are statistical, so the cases are fixed.
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::with_cases(12) })]

    #[test]
    fn marking_one_osd_out_moves_only_its_own_shards(hosts in 6..12_u32, each in 1..4_u32, out in 0..6_u32) {
        let mut map = with_pool(cluster(hosts * each, hosts), erasure(4, 2), Level::Host, 256);
        let before = up_sets(&map);
        osd(&mut map, out).reweight = Weight::ZERO;
        for (old, new) in before.iter().flatten().zip(up_sets(&map).iter().flatten()) {
            prop_assert_eq!(old != new, *old == Some(OsdId(out)));
            prop_assert!(new.is_some() || hosts * each == 6);
        }
    }

    #[test]
    fn load_follows_weight(weights in prop::collection::vec(1..=3_u32, 40), erasure_coded: bool) {
        let layout = if erasure_coded { erasure(2, 1) } else { Layout::Replicated { size: 3 } };
        let mut map = with_pool(cluster(40, 40), layout, Level::Host, 4096);
        (0..).zip(&weights).for_each(|(id, weight)| osd(&mut map, id).crush_weight = Weight(weight << 16));
        let (sets, total) = (up_sets(&map), weights.iter().sum::<u32>());
        for (id, weight) in (0..).zip(&weights) {
            let fair = f64::from(4096 * 3 * weight) / f64::from(total);
            prop_assert!((load(&sets, id) - fair).abs() < 5.0 * fair.sqrt() + 0.03 * fair, "osd.{id} for {fair}");
        }
    }

    #[test]
    fn adding_one_osd_moves_close_to_the_least_possible(hosts in 20..40_u32, host in 0..40_u32, erasure_coded: bool) {
        let layout = if erasure_coded { erasure(4, 2) } else { Layout::Replicated { size: 3 } };
        let mut map = with_pool(cluster(hosts * 2, hosts), layout, Level::Host, 2048);
        let before = up_sets(&map);
        add_osd(&mut map, 1000, host);
        let after = up_sets(&map);
        // What the new OSD holds had to move, whatever the method.
        let (least, fair) = (load(&after, 1000), 2048.0 * layout.size() as f64 / f64::from(hosts * 2 + 1));
        prop_assert!((0.6..1.4).contains(&(least / fair)), "{least} for {fair}");
        let limit = if erasure_coded { 1.3 } else { 1.0 };
        prop_assert!(moved(layout, &before, &after) <= least * limit, "{} for {least}", moved(layout, &before, &after));
    }
}

#[test]
fn small_clusters_move_more_but_not_everything() {
    for (osds, hosts, host, limit) in [(6, 6, 6, 2.1), (12, 6, 0, 2.1), (12, 12, 12, 1.5), (100, 25, 0, 1.2)]
    {
        let mut map = with_pool(cluster(osds, hosts), erasure(4, 2), Level::Host, 4096);
        let before = up_sets(&map);
        add_osd(&mut map, osds, host);
        let after = up_sets(&map);
        let ratio = moved(erasure(4, 2), &before, &after) / load(&after, osds);
        println!("{osds} OSDs on {hosts} hosts: {ratio:.2} times the least");
        assert!(ratio < limit, "{osds} OSDs on {hosts} hosts: {ratio}");
    }
}

#[test]
fn reweight_sheds_that_share_onto_the_whole_cluster() {
    let mut map = with_pool(cluster(40, 20), erasure(4, 2), Level::Host, 4096);
    let before = up_sets(&map);
    osd(&mut map, 0).reweight = Weight(Weight::ONE.0 / 2);
    let after = up_sets(&map);
    assert!((0.43..0.57).contains(&(load(&after, 0) / load(&before, 0))));
    assert!(load(&after, 20) < load(&before, 20) * 1.1, "its neighbour in the host must not take it all");
}

#[test]
fn a_larger_size_keeps_the_copies_that_exist() {
    let sets = |size| up_sets(&with_pool(cluster(10, 5), Layout::Replicated { size }, Level::Host, 64));
    assert!(sets(2).iter().zip(sets(3)).all(|(two, three)| three.starts_with(two)));
}

#[test]
fn the_primary_is_the_first_shard_that_holds_metadata() {
    let (mut map, pg) =
        (with_pool(cluster(6, 6), erasure(4, 2), Level::Host, 1), PgId { pool: POOL, seed: 0 });
    let up = map.mapping(pg).unwrap().up;
    for shard in [0, 4, 5, 1] {
        assert_eq!(map.mapping(pg).unwrap().primary.unwrap().shard.0, shard);
        osd(&mut map, up[usize::from(shard)].unwrap().0).up = false;
    }
    assert_eq!(map.mapping(PgId { seed: 1, ..pg }), None);
}
