//! How a map shows that it is of another history.

use std::sync::Arc;

use spirula_osdmap::{
    BadMap, Epoch, Incremental, Level, OsdMap, OtherHistory, Release, Snap, SnapId, Timestamp,
};

use crate::{POOL, cluster, erasure, osd, with_pool};

fn start(required_release: Release) -> OsdMap {
    OsdMap { required_release, ..with_pool(cluster(3, 3), erasure(2, 1), Level::Host, 8) }
}

fn next(old: &OsdMap, at: u64) -> OsdMap {
    let mut new = OsdMap { epoch: old.epoch.next(), ..old.clone() };
    new.chain_to(old, Timestamp(at));
    new
}

/// OSDs have stored such hashes, and would refuse the monitors if the function changed.
#[test]
fn the_hash_of_a_map_without_its_own_never_changes() {
    let mut map = start(Release::OMAP);
    osd(&mut map, 1).up_thru = Epoch(7);
    let snaps = &mut Arc::make_mut(map.pools.get_mut(&POOL).unwrap()).snaps;
    snaps.seq = SnapId(3);
    snaps.live.insert(SnapId(2), Snap::default());
    assert_eq!(map.fingerprint().hash.to_string(), "3e397aebc7541606");
}

#[test]
fn an_incremental_applies_only_to_the_map_that_it_was_made_from() {
    let (ours, theirs) = (next(&start(Release::V2), 1), next(&start(Release::V2), 2));
    let later = next(&theirs, 3);
    let step = Incremental::decode(&Incremental::between(&theirs, &later).encode()).unwrap();
    assert_eq!(theirs.apply(&step), Ok(later));
    assert_eq!(ours.apply(&step), Err(BadMap::OtherHistory(OtherHistory::Diverged(ours.epoch))));
}

#[test]
fn a_map_with_no_hash_cannot_follow_one_that_has_a_hash() {
    let (chained, plain) = (next(&start(Release::V2), 1), next(&start(Release::OMAP), 1));
    assert_eq!(plain.hash, None);
    assert!(chained.fingerprint().check(&plain).is_err());
    assert!(chained.fingerprint().check(&next(&plain, 2)).is_err());
    assert_eq!(chained.fingerprint().check(&start(Release::OMAP)), Ok(()));
    assert_eq!(plain.fingerprint().check(&next(&chained, 2)), Ok(()));
}

#[test]
fn a_map_that_lists_one_of_its_pools_as_deleted_is_refused() {
    let mut map = start(Release::V2);
    Arc::make_mut(&mut map.deleted_pools).insert(POOL);
    assert!(matches!(OsdMap::decode(&map.encode()), Err(BadMap::Invalid(_))));
}
