//! Listing a pool.

use std::collections::BTreeSet;

use futures::future::try_join_all;
use futures::{StreamExt, TryStreamExt};
use spirula_client::{Cursor, Namespaces, ObjectId, Pool};

async fn list(pool: &Pool, namespaces: Namespaces) -> Vec<ObjectId> {
    pool.list(namespaces).try_collect().await.unwrap()
}

on_every_layout! {
    shared_pool:
    a_listing_has_each_object_once_however_it_is_paged,
    a_listing_keeps_to_its_namespace_unless_it_asks_for_all,
}

async fn a_listing_has_each_object_once_however_it_is_paged(pool: Pool) {
    try_join_all((0..200).map(|n| pool.create(n.to_string(), true))).await.unwrap();
    try_join_all((150..200).map(|n| pool.remove(n.to_string()))).await.unwrap();
    let all = list(&pool, Namespaces::Own).await;
    let names: BTreeSet<_> = all.iter().map(|object| object.name().to_vec()).collect();
    assert_eq!((all.len(), names), (150, (0..150).map(|n| n.to_string().into_bytes()).collect()));

    let (mut paged, mut cursor) = (Vec::new(), Some(Cursor::default()));
    while let Some(here) = cursor {
        let page = pool.list_page(Namespaces::Own, here, 3).await.unwrap();
        assert!(page.objects.len() <= 3);
        paged.extend(page.objects);
        cursor = page.next;
    }
    assert_eq!(paged, all);

    // A cursor outlives the object that it came from.
    pool.remove(all[70].name()).await.unwrap();
    let rest = pool.list_from(Namespaces::Own, pool.cursor_after(&all[70]).unwrap());
    assert_eq!(rest.map(Result::unwrap).collect::<Vec<_>>().await, all[71..]);
}

async fn a_listing_keeps_to_its_namespace_unless_it_asks_for_all(pool: Pool) {
    let other = pool.with_namespace([&pool.namespace, &b"'"[..]].concat());
    try_join_all([pool.create("a", true), other.with_locator("key").create("b", true)]).await.unwrap();
    let a = ObjectId::new(&pool.namespace, b"a").unwrap();
    let b = ObjectId::with_locator(&other.namespace, b"key", b"b").unwrap();
    let all = list(&pool, Namespaces::All).await;
    assert!(all.contains(&a) && all.contains(&b));
    assert_eq!((list(&pool, Namespaces::Own).await, list(&other, Namespaces::Own).await), (vec![a], vec![b]));
}
