//! What capabilities let a client do to objects, and to the cluster.

use std::time::Duration;

use futures::TryStreamExt;
use spirula_client::internal::Internals;
use spirula_client::lock::{Acquire, Kind};
use spirula_client::{Errno, Namespaces, Op, Pool, Result};

use super::client_with;
use crate::fixture::{Layout, TestCluster, eventually, noise, run_on_shared, unique};

fn verdict<T>(outcome: Result<T>) -> char {
    match outcome {
        Ok(_) => 'y',
        Err(error) if error.errno == Errno::EPERM && error.message.contains("spirula auth caps") => 'n',
        Err(error) => panic!("{error:?}"),
    }
}

/// Whether it may: read, write, do both in one request, call a reading method, call a writing one, list, list all
/// namespaces, watch, and notify.
async fn try_everything(pool: &Pool) -> String {
    let lock = Acquire { name: unique("lock").into(), kind: Kind::Shared, ..Acquire::default() };
    String::from_iter([
        verdict(pool.read_all("object").await),
        verdict(pool.write_full("object", "new").await),
        verdict(pool.operate("object", [Op::Truncate { size: 1 }, Op::Stat]).await),
        verdict(pool.list_locks("object").await),
        verdict(pool.lock("object", &lock).await),
        verdict(pool.list(Namespaces::Own).try_collect::<Vec<_>>().await),
        verdict(pool.list(Namespaces::All).try_next().await),
        verdict(pool.watch("object", None).await),
        verdict(pool.notify("object", "ring", Some(Duration::from_millis(1))).await),
    ])
}

#[test]
fn each_kind_of_request_needs_its_letters_in_its_pool_and_namespace() {
    run_on_shared(async {
        let (cluster, namespace) = (TestCluster::shared().await, unique("tenant"));
        let own = cluster.connect().await.pool("narrow").await.unwrap().with_namespace(namespace.clone());
        own.write_full("object", "old").await.unwrap();
        for (caps, expected) in [
            ("", "nnnnnnnnn"),
            ("allow * pool=data", "nnnnnnnnn"),
            ("allow * namespace=other", "nnnnnnnnn"),
            ("allow r", "ynnnnyyny"),
            ("allow w pool=narrow", "nynnnnnnn"),
            ("allow rx pool=narrow", "ynnynyyny"),
            ("allow rw pool=narrow", "yyynnyyyy"),
            (&format!("allow rwx pool=narrow namespace={namespace}"), "yyyyyynyy"),
            ("allow rwx object_prefix obj", "yyyyynnyy"),
        ] {
            let pool = client_with(cluster, caps).await.pool("narrow").await.unwrap();
            assert_eq!(try_everything(&pool.with_namespace(namespace.clone())).await, expected, "{caps}");
        }
    });
}

#[test]
fn a_shard_answers_only_a_key_that_may_read_the_object() {
    run_on_shared(async {
        let (cluster, name) = (TestCluster::shared().await, unique("secret"));
        cluster
            .connect()
            .await
            .pool("data")
            .await
            .unwrap()
            .write_full(&name, noise(1, 1 << 17))
            .await
            .unwrap();
        for (caps, expected) in
            [("allow wx", 'n'), ("allow r object_prefix other", 'n'), ("allow r object_prefix secret", 'y')]
        {
            let pool = client_with(cluster, caps).await.pool("data").await.unwrap().with_balanced_reads();
            assert_eq!(verdict(pool.read(&name, 16 << 10, 4096).await), expected, "{caps}");
            assert_eq!(verdict(pool.read(&name, 0, 1 << 17).await), expected, "{caps}");
            // A refusal that came from the primary would have been counted as a read that the shards failed.
            assert!(expected == 'y' || pool.cluster().read_counters().is_empty(), "{caps}");
        }
    });
}

#[test]
fn a_copy_needs_the_right_to_read_its_source() {
    run_on_shared(async {
        let (cluster, name) = (TestCluster::shared().await, unique("secret"));
        cluster.connect().await.pool("replicated").await.unwrap().write_full(&name, "text").await.unwrap();
        for (caps, expected) in
            [("allow rwx pool=narrow", 'n'), ("allow w pool=narrow, allow r pool=replicated", 'y')]
        {
            let client = client_with(cluster, caps).await;
            let (from, to) = (client.pool("replicated").await.unwrap(), client.pool("narrow").await.unwrap());
            assert_eq!(verdict(to.copy_from(&name, &from, &name).await), expected, "{caps}");
        }
    });
}

#[test]
fn open_connections_follow_new_capabilities_and_end_with_their_key() {
    run_on_shared(async {
        let (cluster, object) = (TestCluster::shared().await, unique("object"));
        let client = client_with(cluster, "allow rw").await;
        let (name, pool) = (client.config().name().to_string(), client.pool("data").await.unwrap());
        pool.write_full(&object, "text").await.unwrap();

        cluster.run(&["auth", "caps", &name, "mon", "allow r", "osd", "allow r"]).await;
        eventually("writes are refused", async || verdict(pool.write_full(&object, "text").await) == 'n')
            .await;
        assert_eq!(pool.read_all(&object).await.unwrap(), "text");

        cluster.run(&["auth", "rm", &name]).await;
        assert_eq!(
            spirula_client::Cluster::connect(client.config()).await.err().unwrap().errno,
            Errno::EACCES
        );
        eventually("reads fail", async || {
            pool.read_all(&object).await.is_err_and(|error| error.errno == Errno::EACCES)
        })
        .await;
    });
}

#[test]
fn profile_rbd_is_enough_for_images_and_for_nothing_else() {
    run_on_shared(async {
        let (cluster, pool, name) = (TestCluster::shared().await, unique("images"), unique("client.rbd"));
        cluster.create_pool(&pool, Layout::Erasure(2, 1), &[]).await;
        let keyring = cluster.dir().join(&name).display().to_string();
        let osd = format!("profile rbd pool={pool}");
        cluster
            .run(&["auth", "get-or-create", &name, "mon", "profile rbd", "osd", &osd, "-o", &keyring])
            .await;
        let attempt = async |line: &str, input: &[u8]| {
            let line = line.replace("POOL", &pool);
            cluster
                .attempt(
                    &Vec::from_iter(["-n", &name, "-k", &keyring].into_iter().chain(line.split(' '))),
                    input,
                )
                .await
        };

        let image = noise(1, 10_000);
        for (line, code) in [
            ("rbd import - POOL/base", 0),
            ("rbd snap create POOL/base@one", 0),
            ("rbd snap protect POOL/base@one", 0),
            ("rbd clone POOL/base@one POOL/vm", 0),
            ("rbd flatten POOL/vm", 0),
            ("rbd snap unprotect POOL/base@one", 0),
            ("rbd snap purge POOL/base", 0),
            ("rbd rm POOL/base", 0),
            ("osd blocklist add client.7 1", 0),
            ("status", 0),
            ("rbd ls data", 1),
            ("tell osd.0 status", 1),
            ("osd blocklist rm client.7", 13),
            ("osd pool mksnap POOL one", 13),
            ("node cordon host0", 13),
            ("config-key ls", 13),
            ("auth get client.admin", 13),
        ] {
            let output = attempt(line, &image).await;
            let message = String::from_utf8_lossy(&output.stderr);
            assert_eq!(output.status.code(), Some(code), "{line}: {message}");
            assert_eq!(message.contains("permission denied"), code != 0, "{line}: {message}");
        }
        assert!(attempt("rbd export POOL/vm -", b"").await.stdout == image);
    });
}
