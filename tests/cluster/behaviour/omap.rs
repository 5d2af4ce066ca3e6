//! Omap, most of all while its updates are still in flight.

use std::collections::BTreeMap;

use futures::TryStreamExt;
use futures::future::try_join_all;
use spirula_client::{Bytes, Comparison, Errno, Op, Pool};

use super::{assert_fails, pairs, sample, store};

async fn entries(pool: &Pool) -> Vec<(Bytes, Bytes)> {
    pool.omap_entries("a", "", "").try_collect().await.unwrap()
}

on_every_layout! {
    shared_pool:
    keys_sort_as_bytes_and_ranges_end_exclusively,
    a_page_ends_at_1024_entries_and_the_stream_goes_on,
    clearing_takes_the_header_and_leaves_the_data,
    a_range_removal_takes_a_key_set_earlier_in_its_request,
    a_comparison_guards_its_request,
    random_updates_and_removals_in_flight_agree_with_a_map,
}

async fn keys_sort_as_bytes_and_ranges_end_exclusively(pool: Pool) {
    pool.omap_set("a", pairs([("é", "5"), ("b", "3"), ("B", "1"), ("ba", "4"), ("a", "2")])).await.unwrap();
    let page = pool.omap_page("a", "B", "", 2).await.unwrap();
    assert_eq!((page.entries, page.more), (pairs([("a", "2"), ("b", "3")]), true));
    let page = pool.omap_page("a", "", "b", 2).await.unwrap();
    assert_eq!((page.entries, page.more), (pairs([("b", "3"), ("ba", "4")]), false));
    assert_eq!(pool.omap_get("a", ["é", "x", "a"]).await.unwrap().entries, pairs([("a", "2"), ("é", "5")]));

    try_join_all([pool.omap_remove_range("a", "a", "ba"), pool.omap_remove("a", ["é", "x"])]).await.unwrap();
    assert_eq!(entries(&pool).await, pairs([("B", "1"), ("ba", "4")]));
    assert_eq!(pool.stat("a").await.unwrap().size, 0);
}

async fn a_page_ends_at_1024_entries_and_the_stream_goes_on(pool: Pool) {
    let contents = sample(1, 0, 2500);
    store(&pool, "a", &contents).await;
    let page = pool.omap_page("a", "", "", u32::MAX).await.unwrap();
    assert_eq!((page.entries.len(), page.more), (1024, true));
    assert!(entries(&pool).await == contents.omap);
    let keys: Vec<_> = pool.omap_keys("a", "").try_collect().await.unwrap();
    assert!(keys.iter().eq(contents.omap.iter().map(|(key, _)| key)));
}

async fn clearing_takes_the_header_and_leaves_the_data(pool: Pool) {
    let contents = sample(1, 10, 3);
    store(&pool, "a", &contents).await;
    assert_eq!(pool.omap_header("a").await.unwrap(), contents.omap_header);
    pool.omap_clear("a").await.unwrap();
    assert_eq!((pool.omap_header("a").await.unwrap(), entries(&pool).await), (Bytes::new(), vec![]));
    assert_eq!(pool.read_all("a").await.unwrap(), contents.data);
}

async fn a_range_removal_takes_a_key_set_earlier_in_its_request(pool: Pool) {
    let set = Op::OmapSet { entries: pairs([("b", "1"), ("d", "2")]) };
    pool.operate("a", [set, Op::OmapRemoveRange { start: "a".into(), end: "c".into() }]).await.unwrap();
    assert_eq!(entries(&pool).await, pairs([("d", "2")]));
}

async fn a_comparison_guards_its_request(pool: Pool) {
    let swap = |old: &'static str, new| {
        let test = Op::OmapCmp { key: "k".into(), comparison: Comparison::Equal, value: old.into() };
        pool.operate("a", [test, Op::OmapSet { entries: pairs([("k", new)]) }])
    };
    assert_fails(swap("", "0").await, Errno::ENOENT);
    pool.create("a", true).await.unwrap();
    let (first, second) = (swap("", "1"), swap("", "2"));
    first.await.unwrap();
    assert_fails(second.await, Errno::ECANCELED);
    assert_eq!(entries(&pool).await, pairs([("k", "1")]));
}

async fn random_updates_and_removals_in_flight_agree_with_a_map(pool: Pool) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(2), BTreeMap::new());
    for round in 0..30 {
        let mut requests = Vec::new();
        for step in 0..10 {
            let [key, other] = [(); 2].map(|()| Bytes::from(vec![random.u8(b'a'..b'l')]));
            let op = match random.u8(..12) {
                0 => {
                    model.clear();
                    if random.bool() { Op::OmapClear } else { Op::Remove }
                }
                1 => {
                    let (start, end) = (key.clone().min(other.clone()), key.max(other));
                    model.retain(|key, _| !(&start..&end).contains(&key));
                    Op::OmapRemoveRange { start, end }
                }
                2 | 3 => {
                    model.remove(&key);
                    Op::OmapRemoveKeys { keys: vec![key] }
                }
                _ => {
                    let value = Bytes::from(format!("{round}.{step}"));
                    model.insert(key.clone(), value.clone());
                    Op::OmapSet { entries: vec![(key, value)] }
                }
            };
            requests.extend([Op::Create { exclusive: false }, op].map(|op| pool.operate("a", [op])));
        }
        requests.push(pool.operate("a", [Op::Create { exclusive: false }]));
        assert_eq!(entries(&pool).await, Vec::from_iter(model.clone()), "round {round}");
        try_join_all(requests).await.unwrap();
    }
}
