//! The keys that `docs/security.md` gives to the services: each is enough for its own, and reaches no other.

use std::process::Stdio;

use futures::TryStreamExt;
use serde_json::json;
use spirula_client::{Cluster, Config, Errno, Namespaces, Op, Pool};
use spirula_fs::{FileSystem, Ino, Inode, Settings, catalog};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::Command;

use crate::fixture::{
    Layout, SPIRULA, TestCluster, eventually, output_of, own_pool, run_on_shared, unique, within,
};

struct Service {
    name: String,
    keyring: String,
}

impl Service {
    /// Runs the page's command that makes this key, for another pool and file system.
    async fn documented(cluster: &TestCluster, key: &str, pool: &str, fs: &str) -> Self {
        let page = include_str!("../../../docs/security.md").replace("\\\n", "");
        let start = format!("spirula auth get-or-create client.{key} ");
        let line = page.lines().find_map(|line| line.strip_prefix(&start)).expect("the page has the key");
        let line = line.replace("pool=data", &format!("pool={pool}")).replace("fs.home", &format!("fs.{fs}"));
        let (name, folder) = (unique("client.service"), cluster.dir().join(unique("keys")));
        std::fs::create_dir(&folder).unwrap();
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("\"$0\" auth get-or-create {name} {line}"), SPIRULA]);
        output_of(shell.env("SPIRULA_CONF", cluster.conf()).current_dir(&folder)).await;
        Self { name, keyring: folder.join(format!("{key}.keyring")).display().to_string() }
    }

    fn command(&self, cluster: &TestCluster, line: &str) -> Command {
        cluster.command(&Vec::from_iter(
            ["-n", &self.name, "-k", &self.keyring].into_iter().chain(line.split(' ')),
        ))
    }

    async fn run(&self, cluster: &TestCluster, line: &str) -> String {
        output_of(&mut self.command(cluster, line)).await
    }

    /// Starts a server, and returns it with the last word of the line that says where it listens.
    async fn serve(&self, cluster: &TestCluster, line: &str) -> (tokio::process::Child, String) {
        let mut server = self.command(cluster, line).stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(server.stderr.take().unwrap()).lines();
        loop {
            let said = within(line, lines.next_line()).await.unwrap().expect("the server exited");
            if let Some(address) = said.split(' ').find(|word| word.contains("127.0.0.1:")) {
                tokio::spawn(async move { while let Ok(Some(_)) = lines.next_line().await {} });
                return (server, address.to_owned());
            }
        }
    }

    async fn connect(&self, cluster: &TestCluster) -> Cluster {
        let config = Config::load(self.name.parse().unwrap(), Some(&cluster.conf())).unwrap();
        config.set("keyring", &self.keyring).unwrap();
        Cluster::connect(&config).await.unwrap()
    }
}

async fn use_images(cluster: &TestCluster, key: &Service, pool: &str) {
    for line in [
        "create POOL/base --size 8M",
        "snap create POOL/base@one",
        "snap protect POOL/base@one",
        "clone POOL/base@one POOL/vm",
        "flatten POOL/vm",
        "resize POOL/vm --size 16M",
        "du POOL/vm",
        "snap unprotect POOL/base@one",
        "snap purge POOL/base",
        "rm POOL/base",
    ] {
        key.run(cluster, &format!("rbd {}", line.replace("POOL", pool))).await;
    }
    let (_server, address) = key.serve(cluster, &format!("rbd serve {pool} --listen 127.0.0.1:0")).await;
    let steps = ["-f", "raw", "-c", "write -P 7 0 4k", "-c", "read -P 7 0 4k"];
    output_of(Command::new("qemu-io").args(steps).arg(format!("nbd://{address}/vm"))).await;
}

async fn use_buckets(cluster: &TestCluster, key: &Service, pool: &str) {
    key.run(cluster, &format!("s3 user create me --pool {pool} --access-key me --secret-key very-secret"))
        .await;
    let (_gateway, url) = key.serve(cluster, &format!("s3 serve {pool} --listen 127.0.0.1:0")).await;
    let program = "import boto3, sys
s3 = boto3.client('s3', 'us-east-1', endpoint_url=sys.argv[1], aws_access_key_id='me', aws_secret_access_key='very-secret')
s3.create_bucket(Bucket='bucket')
s3.put_object(Bucket='bucket', Key='key', Body=bytes(1 << 20))
s3.copy_object(Bucket='bucket', Key='copy', CopySource='bucket/key')
assert s3.get_object(Bucket='bucket', Key='copy')['Body'].read() == bytes(1 << 20)";
    output_of(Command::new("/usr/bin/python3").args(["-c", program, &url])).await;
    key.run(cluster, &format!("s3 gc --pool {pool}")).await;
}

async fn use_files(cluster: &TestCluster, key: &Service, name: &str) {
    let join = async || {
        let listed = catalog::find(&key.connect(cluster).await, None, name).await.unwrap();
        FileSystem::join(listed.backend(), Settings::default()).await.unwrap()
    };
    let (fs, dead) = (join().await, join().await);
    let (file, _) = fs.create(Ino::ROOT, b"file", Inode::default()).await.unwrap();
    file.write(5 << 20, b"data").await.unwrap();
    file.sync().await.unwrap();
    eventually("the manager knows the pool", async || fs.space().await.is_ok()).await;
    fs.evict(dead.id()).await.unwrap();
    fs.close().await.unwrap();
    key.run(cluster, &format!("fs check {name}")).await;
}

/// Whether it may read the object, call a method that reads it, copy it to its own place, and write it.
async fn reach(
    pool: &Pool,
    (namespace, name): (&str, &str),
    (own_namespace, own_name): (&str, &str),
) -> [bool; 4] {
    let (there, own) =
        (pool.with_namespace(namespace.to_owned()), pool.with_namespace(own_namespace.to_owned()));
    let digest = Op::Call { class: "digest".into(), method: "sha256".into(), input: Default::default() };
    let outcomes = [
        there.stat(name).await.map(drop),
        there.operate(name, [digest]).await.map(drop),
        own.copy_from(own_name, &there, name).await.map(drop),
        there.omap_remove(name, ["absent"]).await.map(drop),
    ];
    outcomes
        .map(|outcome| outcome.inspect_err(|error| assert_eq!(error.errno, Errno::EPERM, "{error}")).is_ok())
}

#[test]
fn each_documented_key_runs_its_service_and_reaches_no_other() {
    run_on_shared(async {
        let (cluster, all) = (TestCluster::shared().await, own_pool(Layout::Erasure(2, 1)).await);
        let (pool, home, other) = (&all.info().unwrap().name, &unique("home"), &unique("other"));
        for name in [home, other] {
            cluster.run(&["fs", "new", name, pool]).await;
        }
        all.write_full("plain", "text").await.unwrap();
        let key = async |name| Service::documented(cluster, name, pool, home).await;
        let (images, gateway, mount) = (key("images").await, key("s3").await, key("home").await);
        use_images(cluster, &images, pool).await;
        use_buckets(cluster, &gateway, pool).await;
        use_files(cluster, &mount, home).await;

        let objects: Vec<_> = all.list(Namespaces::All).try_collect().await.unwrap();
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let objects = Vec::from_iter(objects.iter().map(|it| (text(it.namespace()), text(it.name()))));
        assert!(objects.iter().any(|(namespace, _)| namespace == "s3"));
        let files = &format!("fs.{home}");
        for (service, own) in [(&images, ("", "rbd_")), (&gateway, ("s3", "")), (&mount, (files, ""))] {
            let client = service.connect(cluster).await;
            let limited = client.pool(pool).await.unwrap();
            for (namespace, name) in objects.iter().filter(|it| !(it.0 == own.0 && it.1.starts_with(own.1))) {
                let reads = own.0 == files && name == "fs_directory";
                let reached = reach(&limited, (namespace, name), (own.0, &format!("{}copy", own.1))).await;
                assert_eq!(reached, [reads, false, reads, false], "{own:?} at {namespace}/{name}");
            }
            // Removing a snapshot's id destroys the image's snapshot that has it.
            let snapshot = json!({"prefix": "osd pool selfmanaged-snap rm", "pool": pool, "snapid": 1 << 20});
            let refused = client.command(&snapshot).await.is_err_and(|error| error.errno == Errno::EACCES);
            assert_eq!(refused, !own.0.is_empty(), "{own:?}");
        }
    });
}
