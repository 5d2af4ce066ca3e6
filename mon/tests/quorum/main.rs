//! Monitors and their clients over real sockets and disks, each monitor on a thread that can be stopped or frozen.

mod elections;
mod membership;
mod refusals;
mod releases;
mod restores;
mod subscriptions;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::mpsc;
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use serde_json::{Value, json};
use spirula_auth::Key;
use spirula_config::{Config, Name, Role};
use spirula_mon::MonError;
use spirula_mon_client::{MonClient, Subscription, Update};
use spirula_net::Net;
use spirula_ops::mon::Reply;
use spirula_osdmap::Epoch;
use tempfile::TempDir;
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use uuid::Uuid;

const DEADLINE: Duration = Duration::from_secs(90);
const NAMES: [&str; 5] = ["a", "b", "c", "d", "e"];

struct Cluster {
    running: BTreeMap<String, Running>,
    folder: TempDir,
    fsid: Uuid,
    key: Key,
    founders: usize,
}

struct Running {
    /// Takes a channel to block on, which freezes the monitor. Closing it stops the monitor.
    control: UnboundedSender<mpsc::Receiver<()>>,
    thread: JoinHandle<Result<(), MonError>>,
}

impl Cluster {
    fn plan(founders: usize) -> Self {
        Self {
            running: BTreeMap::new(),
            folder: tempfile::tempdir().unwrap(),
            fsid: Uuid::new_v4(),
            key: Key::for_new_cluster(),
            founders,
        }
    }

    fn new(founders: usize) -> Self {
        let mut cluster = Self::plan(founders);
        NAMES[..founders].iter().for_each(|name| cluster.start(name));
        cluster
    }

    /// Each cluster has a loopback address of its own, so nothing takes a port while its monitor is stopped.
    fn address(&self, name: &str) -> String {
        let [a, b, c, ..] = *self.fsid.as_bytes();
        format!("127.{}.{b}.{c}:{}", a % 200 + 10, 23_300 + NAMES.iter().position(|it| *it == name).unwrap())
    }

    fn data(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    fn founder_addresses(&self) -> Vec<String> {
        NAMES[..self.founders].iter().map(|name| self.address(name)).collect()
    }

    fn config(&self, name: &str) -> Config {
        let config = Config::new(Name::new(Role::Mon, name));
        for (option, value) in [
            ("fsid", self.fsid.to_string()),
            ("key", self.key.reveal()),
            ("mon_host", self.founder_addresses().join(",")),
            ("public_addr", self.address(name)),
            ("mon_data", self.data(name).display().to_string()),
            ("mon_snapshot_entries", "8".to_owned()),
        ] {
            config.set(option, &value).unwrap();
        }
        config
    }

    fn start(&mut self, name: &str) {
        self.start_with(self.config(name));
    }

    fn start_with(&mut self, config: Config) {
        let (name, (control, mut orders)) =
            (config.name().id.clone(), unbounded_channel::<mpsc::Receiver<()>>());
        let stop = async move {
            while let Some(thaw) = orders.recv().await {
                thaw.iter().for_each(drop);
            }
        };
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let thread = std::thread::spawn(move || runtime.block_on(spirula_mon::run(config, stop)));
        self.running.insert(name, Running { control, thread });
    }

    fn stop(&mut self, name: &str) {
        let Running { control, thread } = self.running.remove(name).unwrap();
        drop(control);
        thread.join().unwrap().unwrap();
    }

    /// Waits for a monitor to end by itself.
    async fn failure(&mut self, name: &str) -> MonError {
        let running = self.running.remove(name).unwrap();
        until(async || running.thread.is_finished()).await;
        running.thread.join().unwrap().unwrap_err()
    }

    /// The monitor is frozen until the result is dropped.
    fn freeze(&self, name: &str) -> mpsc::SyncSender<()> {
        let (frozen, thaw) = mpsc::sync_channel(0);
        self.running[name].control.send(thaw).unwrap();
        frozen.send(()).unwrap();
        frozen
    }

    /// Acts with the monitors' key.
    fn net(&self, fsid: Option<Uuid>) -> Net {
        let config = self.config("a");
        config.set("fsid", &fsid.map(|fsid| fsid.to_string()).unwrap_or_default()).unwrap();
        Net::from_config(&config).unwrap()
    }

    fn client(&self) -> MonClient {
        MonClient::new(self.net(Some(self.fsid)), self.founder_addresses()).unwrap().with_timeout(DEADLINE)
    }

    /// Acts with a new key.
    async fn client_as(&self, name: &str) -> MonClient {
        let made = command(&self.client(), json!({"prefix": "auth get-or-create-key", "entity": name})).await;
        let config = Config::new(name.parse().unwrap());
        config.set("key", made.data["key"].as_str().unwrap()).unwrap();
        MonClient::new(Net::from_config(&config).unwrap(), self.founder_addresses())
            .unwrap()
            .with_timeout(DEADLINE)
    }

    fn client_of(&self, name: &str) -> MonClient {
        MonClient::new(self.net(None), [self.address(name)]).unwrap().with_timeout(DEADLINE)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for Running { control, thread } in std::mem::take(&mut self.running).into_values() {
            drop(control);
            drop(thread.join());
        }
    }
}

async fn until(mut condition: impl AsyncFnMut() -> bool) {
    let began = Instant::now();
    while !condition().await {
        assert!(began.elapsed() < DEADLINE, "the condition never held");
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

async fn command(client: &MonClient, command: Value) -> Reply {
    client.command(&command).await.unwrap()
}

/// Makes exactly one epoch.
async fn add_rack(client: &MonClient) -> Epoch {
    let name = Uuid::new_v4().to_string();
    command(client, json!({"prefix": "osd crush add-bucket", "name": name, "type": "rack"})).await.epoch
}

async fn leader(client: &MonClient) -> String {
    command(client, json!({"prefix": "quorum_status"})).await.data["quorum_leader_name"]
        .as_str()
        .unwrap()
        .to_owned()
}

/// Waits until these are all the monitors, and all are in the quorum.
async fn await_quorum(client: &MonClient, names: &[&str]) {
    until(async || {
        let status = command(client, json!({"prefix": "quorum_status"})).await.data;
        status["quorum_names"] == json!(names)
            && status["monmap"]["mons"].as_array().unwrap().len() == names.len()
    })
    .await;
}

/// The first update that `pick` wants.
async fn next<T>(subscription: &mut Subscription, pick: impl Fn(Update) -> Option<T>) -> T {
    loop {
        if let Some(picked) =
            pick(tokio::time::timeout(DEADLINE, subscription.next()).await.unwrap().unwrap())
        {
            return picked;
        }
    }
}

async fn next_epoch(subscription: &mut Subscription) -> Epoch {
    next(subscription, |update| match update {
        Update::Map(map) => Some(map.epoch),
        Update::Gap { .. } => panic!("{update:?}"),
        _ => None,
    })
    .await
}
