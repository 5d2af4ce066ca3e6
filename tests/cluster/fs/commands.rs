//! `spirula fs`, but for mounting.

use futures::TryStreamExt;
use spirula_client::Namespaces;
use spirula_fs::{FileSystem, Settings, catalog};

use crate::fixture::{Layout, TestCluster, own_pool, run_on_shared, unique};

#[test]
fn a_file_system_is_made_listed_checked_and_removed() {
    run_on_shared(async {
        let (cluster, pool) = (TestCluster::shared().await, own_pool(Layout::Erasure(4, 2)).await);
        let (home, name) = (&pool.info().unwrap().name, &unique("fs"));
        cluster.run(&["fs", "new", name, home]).await;
        assert_eq!(cluster.refused(&["fs", "new", name, home]).await.0, 17);
        assert_eq!(cluster.refused(&["fs", "new", name, "data"]).await.0, 17);
        cluster.run(&["fs", "fill", name, "many", "--files", "1500"]).await;
        assert_eq!(cluster.json(&["fs", "check", name]).await["files"], 1500);

        let listed = catalog::find(pool.cluster(), None, name).await.unwrap();
        let fs = FileSystem::start(listed.backend(), Settings::default()).await.unwrap();
        let all = cluster.json(&["fs", "ls", "--pool", home]).await;
        assert_eq!(
            (&all[0]["name"], &all[0]["mounts"][0]["client"]),
            (&name[..].into(), &fs.id().to_string().into())
        );
        assert_eq!(cluster.refused(&["fs", "rm", name]).await.0, 1);
        assert_eq!(cluster.refused(&["fs", "rm", name, "--yes-i-really-mean-it"]).await.0, 16);
        fs.close().await.unwrap();

        pool.with_namespace(format!("fs.{name}")).remove("2").await.unwrap();
        let (code, message) = cluster.refused(&["fs", "check", name]).await;
        assert!(code == 5 && message.contains("problems"), "{message}");

        cluster.run(&["fs", "rm", name, "--yes-i-really-mean-it"]).await;
        let left: Vec<_> =
            pool.list(Namespaces::All).map_ok(|it| it.to_string()).try_collect().await.unwrap();
        assert_eq!(left, ["fs_directory"]);
        assert_eq!(cluster.refused(&["fs", "check", name]).await.0, 2);
    });
}

#[test]
fn bad_names_and_pools_are_refused_with_the_cure() {
    run_on_shared(async {
        let (cluster, plain) = (TestCluster::shared().await, &unique("pool"));
        cluster.create_pool(plain, Layout::Erasure(2, 1), &["--append-only"]).await;
        for (name, pool, cure) in
            [("a/b", "data", "letters"), ("a", "absent", "pool ls"), ("a", plain, "supports_omap")]
        {
            let (_, message) = cluster.refused(&["fs", "new", name, pool]).await;
            assert!(message.contains(cure), "{message}");
        }
        let nested = cluster.connect().await.pool("data").await.unwrap().with_namespace("n");
        assert_eq!(catalog::create(nested, "a", (0, 0)).await.err().map(|error| error.errno.0), Some(22));
    });
}
