//! Runs this OSD in a real cluster.
//!
//! It needs `spirula` and its daemons: next to this OSD, where `cargo test --workspace` puts them, or on `PATH`.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use custom_osd::{faulty, queue};
use spirula_client::internal::Internals;
use spirula_client::wire::Raw;
use spirula_client::{Cluster, Config, Errno, Name, Pool};

const OSD: &str = env!("CARGO_BIN_EXE_custom-osd");

struct Launched(tempfile::TempDir);

impl Launched {
    fn spirula(&self, arguments: &[&str]) -> Command {
        let built = Path::new(OSD).with_file_name("spirula");
        let mut command = Command::new(if built.exists() { &built } else { Path::new("spirula") });
        command
            .arg("cluster")
            .args(arguments)
            .arg("--dir")
            .arg(self.0.path())
            .env("SPIRULA_OSD_PROGRAM", OSD);
        command
    }
}

impl Drop for Launched {
    fn drop(&mut self) {
        let _ = self.spirula(&["down"]).output();
    }
}

#[tokio::test]
async fn a_cluster_runs_our_classes_and_survives_their_faults() {
    let launched = Launched(tempfile::tempdir().unwrap());
    let settings = ["client_mount_timeout=60", "mon_data_avail_warn=0", "mon_data_avail_crit=0"];
    let up =
        launched.spirula(&["up", "--osds", "3"]).args(settings.iter().flat_map(|it| ["--set", it])).output();
    let up = up.expect("`spirula` is missing; run `cargo build --workspace` first");
    assert!(up.status.success(), "{}", String::from_utf8_lossy(&up.stderr));
    let config = Config::load(Name::client("admin"), Some(&launched.0.path().join("spirula.conf"))).unwrap();
    let pool = Cluster::connect(&config).await.unwrap().pool("data").await.unwrap();
    let checks = async {
        faults_change_nothing(&pool).await;
        each_item_is_popped_once(&pool).await;
    };
    tokio::time::timeout(Duration::from_secs(180), checks).await.unwrap();
    // Nothing restarts an OSD, and the pool needs all three to be whole.
    let map = pool.cluster().latest_map().await.unwrap();
    assert!(map.osds.keys().all(|osd| map.is_up(*osd)));
}

async fn faults_change_nothing(pool: &Pool) {
    let data = vec![7; 100_000];
    pool.write_full("victim", data.clone()).await.unwrap();
    for (method, errno) in [
        (faulty::PANIC, Errno::EIO),
        (faulty::READ_TOO_MUCH, Errno::E2BIG),
        (faulty::WRITE_TOO_MUCH, Errno::E2BIG),
        (faulty::RETURN_TOO_MUCH, Errno::EOVERFLOW),
        (faulty::TOO_MANY_OPS, Errno::E2BIG),
    ] {
        let error = pool.invoke("victim", &method, &()).await.unwrap_err();
        assert_eq!(error.errno, errno, "{}: {error}", method.method);
        assert!(pool.read("victim", 0, 0).await.unwrap() == data, "{} changed the data", method.method);
        assert!(pool.omap_page("victim", "", "", 1).await.unwrap().entries.is_empty());
    }
}

async fn each_item_is_popped_once(pool: &Pool) {
    let items = || (0..50).map(|number: u64| number.to_string());
    let pushes: Vec<_> = items().map(|item| pool.invoke("jobs", &queue::PUSH, &Raw(item.into()))).collect();
    let pops: Vec<_> = items().map(|_| pool.invoke("jobs", &queue::POP, &())).collect();
    for ((push, pop), item) in pushes.into_iter().zip(pops).zip(items()) {
        assert_eq!(push.await.unwrap().to_string(), item);
        assert_eq!(pop.await.unwrap().unwrap(), item);
    }
    assert_eq!(pool.invoke("jobs", &queue::PEEK, &()).await, Ok(None));
}
