//! Incrementals, the encoding of maps, and the words and flags in them.

use std::sync::Arc;

use proptest::prelude::*;
use spirula_osdmap::{
    BadMap, ClientId, Domain, Flag, Incremental, Layout, Level, OsdId, OsdMap, PgId, Pool, Release,
    Timestamp, Weight,
};

use crate::{POOL, add_osd, cluster, erasure, osd, with_pool};

fn start() -> OsdMap {
    with_pool(cluster(4, 4), erasure(2, 1), Level::Host, 8)
}

fn change(map: &mut OsdMap, kind: u8, n: u32) {
    let (pg, client) = (PgId { pool: POOL, seed: n }, ClientId(n.into()));
    match kind {
        0 => add_osd(map, n, n),
        1 => drop(map.osds.remove(&OsdId(n))),
        2 => drop(Arc::make_mut(&mut map.pg_temp).insert(pg, vec![None, Some(OsdId(n)), None])),
        3 => drop(Arc::make_mut(&mut map.pg_temp).remove(&pg)),
        4 => drop(Arc::make_mut(&mut map.blocklist).insert(client, Timestamp(7))),
        5 => drop(Arc::make_mut(&mut map.blocklist).remove(&client)),
        6 => map.flags = [Flag::ALL[n as usize % 4]].into(),
        7 => map.required_release = Release(n as u16),
        _ => pool(map).name = n.to_string(),
    }
}

fn pool(map: &mut OsdMap) -> &mut Pool {
    Arc::make_mut(map.pools.get_mut(&POOL).unwrap())
}

proptest! {
    #[test]
    fn an_incremental_leads_to_the_same_map(epochs in prop::collection::vec(prop::collection::vec((0..9_u8, 0..8_u32), 0..5), 1..6)) {
        let mut old = start();
        for changes in epochs {
            let mut new = OsdMap { epoch: old.epoch.next(), ..old.clone() };
            changes.into_iter().for_each(|(kind, n)| change(&mut new, kind, n));
            old = old.apply(&Incremental::decode(&Incremental::between(&old, &new).encode()).unwrap()).unwrap();
            prop_assert_eq!(&old, &new);
        }
        prop_assert_eq!(OsdMap::decode(&old.encode()), Ok(old));
    }

    #[test]
    fn a_damaged_map_is_refused_or_usable(at: prop::sample::Index, byte: u8) {
        let mut bytes = start().encode();
        prop_assert!(OsdMap::decode(&bytes[..at.index(bytes.len())]).is_err());
        *at.get_mut(&mut bytes) = byte;
        if let Ok(map) = OsdMap::decode(&bytes) {
            prop_assert!(map.pools.values().flat_map(|pool| pool.pgs()).all(|pg| map.mapping(pg).is_some()));
        }
    }
}

#[test]
fn maps_share_what_did_not_change_and_must_follow_each_other() {
    let old = start();
    let mut new = OsdMap { epoch: old.epoch.next(), ..old.clone() };
    osd(&mut new, 1).up = false;
    let step = Incremental::decode(&Incremental::between(&old, &new).encode()).unwrap();
    let next = old.apply(&step).unwrap();
    assert!(Arc::ptr_eq(&old.tree, &next.tree) && Arc::ptr_eq(&old.pg_temp, &next.pg_temp));
    assert!(
        Arc::ptr_eq(&old.osds[&OsdId(0)], &next.osds[&OsdId(0)])
            && Arc::ptr_eq(&old.pools[&POOL], &next.pools[&POOL])
    );
    assert!(matches!(next.apply(&step), Err(BadMap::NotNext { .. })));
    assert!(matches!(
        OsdMap { fsid: uuid::Uuid::max(), ..old }.apply(&step),
        Err(BadMap::OtherCluster { .. })
    ));
}

#[test]
fn impossible_maps_do_not_decode() {
    let faults: [fn(&mut OsdMap); 6] = [
        |map| pool(map).pg_num = 0,
        |map| pool(map).min_size = 1,
        |map| pool(map).layout = Layout::Erasure { k: 2, m: 1, stripe_unit: 0 },
        |map| osd(map, 0).reweight = Weight(u32::MAX),
        |map| Arc::make_mut(&mut map.tree).buckets.get_mut("rack0").unwrap().parent = Some("host0".into()),
        |map| drop(Arc::make_mut(&mut map.pg_temp).insert(PgId { pool: POOL, seed: 0 }, vec![None])),
    ];
    for fault in faults {
        let mut map = start();
        fault(&mut map);
        assert!(matches!(OsdMap::decode(&map.encode()), Err(BadMap::Invalid(_))), "{map:?}");
    }
}

#[test]
fn a_flag_on_a_bucket_covers_the_osds_below_it() {
    let mut map = start();
    Arc::make_mut(&mut map.tree).buckets.get_mut("rack1").unwrap().flags.insert(Flag::NoOut);
    assert_eq!([0, 1, 2, 3].map(|id| map.flag_covers(Flag::NoOut, OsdId(id))), [false, false, true, true]);
    assert!(!map.flag_covers(Flag::NoDown, OsdId(2)));
    assert_eq!(map.failure_domain(OsdId(3), Level::Rack), Some(Domain::Bucket("rack1")));
    assert!(map.osds_under("rack1").eq([OsdId(2), OsdId(3)]));
}

#[test]
fn words_read_back_as_they_print() {
    assert!(Level::ALL.iter().all(|level| level.to_string().parse() == Ok(*level)));
    assert!(Flag::ALL.iter().all(|flag| flag.to_string().parse() == Ok(*flag)));
    assert_eq!("1.5".parse::<Weight>().unwrap().to_string(), "1.50000");
    assert_eq!("1e-9".parse(), Ok(Weight(1)));
    assert!(["-1", "NaN", "inf", "65536", ""].iter().all(|word| word.parse::<Weight>().is_err()));
}
