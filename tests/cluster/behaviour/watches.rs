//! Watch and notify, and the blocklist.

use std::time::Duration;

use spirula_client::{Errno, Pool, Watch, WatcherId};

use super::assert_fails;
use crate::fixture::{PATIENCE, TestCluster, eventually, within};

/// Long enough that only an event, and never a ping that falls due, can explain what a test sees.
const HOUR: Option<Duration> = Some(Duration::from_secs(3600));

async fn another_client(cluster: &TestCluster, pool: &Pool) -> Pool {
    cluster.connect().await.pool_by_id(pool.id()).await.unwrap().with_namespace(pool.namespace.clone())
}

fn id(pool: &Pool, watch: &Watch) -> WatcherId {
    WatcherId { client: pool.cluster().id(), cookie: watch.cookie() }
}

async fn echo(watch: &Watch) {
    let notification = watch.next().await.unwrap();
    watch.ack(&notification, notification.payload.clone()).await.unwrap();
}

on_every_layout! {
    shared_pool:
    a_notify_collects_answers_and_names_the_silent,
    a_watch_ends_with_its_object_or_its_client,
    a_fenced_client_can_write_nowhere,
}

async fn a_notify_collects_answers_and_names_the_silent(pool: Pool) {
    let other = another_client(TestCluster::shared().await, &pool).await;
    assert_fails(pool.watch("a", None).await.map(drop), Errno::ENOENT);
    pool.create("a", true).await.unwrap();
    let watch = other.watch("a", HOUR).await.unwrap();
    assert_eq!(pool.list_watchers("a").await.unwrap()[0].id, id(&other, &watch));

    let (result, ()) = tokio::join!(pool.notify("a", "ring", Some(PATIENCE)), echo(&watch));
    assert_eq!(result.unwrap().acks, [(id(&other, &watch), "ring".into())]);
    let unanswered = pool.notify("a", "again", Some(Duration::from_millis(200))).await.unwrap();
    assert_eq!((unanswered.acks, unanswered.missed), (vec![], vec![id(&other, &watch)]));
    assert_eq!(watch.next().await.unwrap().notifier, pool.cluster().id());

    watch.unwatch().await.unwrap();
    assert_fails(watch.next().await, Errno::ECANCELED);
    assert_eq!(pool.notify("a", "", Some(PATIENCE)).await.unwrap(), Default::default());
}

async fn a_watch_ends_with_its_object_or_its_client(pool: Pool) {
    pool.create("a", true).await.unwrap();
    let vanishing = another_client(TestCluster::shared().await, &pool).await;
    let abandoned = vanishing.watch("a", Some(Duration::from_secs(1))).await.unwrap();
    vanishing.cluster().shutdown();
    assert_fails(abandoned.check(), Errno::ENOTCONN);
    eventually("the watch times out", async || pool.list_watchers("a").await.unwrap().is_empty()).await;

    let watch = pool.watch("a", HOUR).await.unwrap();
    pool.remove("a").await.unwrap();
    assert_fails(watch.next().await, Errno::ENOTCONN);
}

async fn a_fenced_client_can_write_nowhere(pool: Pool) {
    let fenced = another_client(TestCluster::shared().await, &pool).await;
    let names = || (0..24).map(|n| n.to_string());
    futures::future::try_join_all(names().map(|name| fenced.write_full(name, "before"))).await.unwrap();
    let watch = fenced.watch("0", Some(Duration::from_secs(15))).await.unwrap();

    pool.cluster().blocklist_add(fenced.cluster().id(), None).await.unwrap();
    for (name, write) in
        names().map(|name| (name.clone(), fenced.write_full(name, "after"))).collect::<Vec<_>>()
    {
        assert_fails(write.await, Errno::EBLOCKLISTED);
        assert_eq!(pool.read_all(name).await.unwrap(), "before");
    }
    assert!(matches!(watch.next().await.unwrap_err().errno, Errno::EBLOCKLISTED | Errno::ENOTCONN));

    pool.cluster().blocklist_remove(fenced.cluster().id()).await.unwrap();
    fenced.cluster().refresh().await.unwrap();
    fenced.write_full("0", "again").await.unwrap();
}

#[tokio::test]
async fn a_watch_a_notify_and_appends_in_flight_outlast_their_primary() {
    let cluster = TestCluster::start(&[]).await;
    let pool = cluster.connect().await.pool("data").await.unwrap();
    let notifier = another_client(&cluster, &pool).await;
    let scene = async {
        pool.create("a", true).await.unwrap();
        let watch = pool.watch("a", HOUR).await.unwrap();
        let notify = notifier.notify("a", "first", HOUR);
        let first = watch.next().await.unwrap();

        let primary = cluster.json(&["osd", "map", "data", "a"]).await["acting_primary"].clone();
        let mut appends: Vec<_> = (0..=255).map(|n| pool.append("a", vec![n])).collect();
        appends.remove(0).await.unwrap();
        cluster.kill(&format!("osd.{primary}"));
        futures::future::try_join_all(appends).await.unwrap();
        assert_eq!(pool.read_all("a").await.unwrap(), Vec::from_iter(0..=255));

        watch.ack(&first, "answer").await.unwrap();
        assert_eq!(notify.await.unwrap().acks, [(id(&pool, &watch), "answer".into())]);
        // Were the first notify delivered again, the echo would answer that one.
        let (second, ()) = tokio::join!(notifier.notify("a", "second", HOUR), echo(&watch));
        assert_eq!(second.unwrap().acks, [(id(&pool, &watch), "second".into())]);
    };
    within("the change of primary", scene).await;
}
