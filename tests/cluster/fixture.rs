//! Clusters of real daemons for tests, started by `spirula cluster up`.
//!
//! Set `SPIRULA_TEST_KEEP=1` to keep their folders, with the logs, once they have stopped.

use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Output, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;
use spirula_client::{Cluster, Config, Pool};
use spirula_config::Name;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::OnceCell;

pub const SPIRULA: &str = env!("CARGO_BIN_EXE_spirula");
/// The deadline of any one step of a test. It is long enough for an overloaded machine.
pub const PATIENCE: Duration = Duration::from_secs(180);

/// Health must not depend on how full this machine's disk is.
const NO_DISK_CHECKS: [&str; 4] = ["--set", "mon_data_avail_warn=0", "--set", "mon_data_avail_crit=0"];

/// A script that destroys the cluster once its standard input closes. The test process holds the other end of that
/// pipe, so this happens even if the process is killed.
const WATCHDOG: &str = r#"
    read -r _
    if [ -n "$SPIRULA_TEST_KEEP" ]; then exec "$0" cluster down --dir "$1"; fi
    "$0" cluster destroy --dir "$1" --yes-i-really-mean-it
    rm -rf "$1"
"#;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Replicated,
    Erasure(u8, u8),
}

/// Makes three tests of each `async fn(Pool)` named: on a replicated, a 2+1 and a 4+2 pool of the shared
/// cluster. With `shared_pool` each gets a namespace of its own, and with `own_pool` a pool.
macro_rules! on_every_layout {
    ($source:ident: $($name:ident,)+) => {$(
        mod $name {
            on_every_layout!(@test $source $name replicated Replicated);
            on_every_layout!(@test $source $name erasure_2_1 Erasure(2, 1));
            on_every_layout!(@test $source $name erasure_4_2 Erasure(4, 2));
        }
    )+};
    (@test $source:ident $name:ident $test:ident $($layout:tt)+) => {
        #[test]
        fn $test() {
            use $crate::fixture::{Layout, run_on_shared, $source};
            run_on_shared(async { super::$name($source(Layout::$($layout)+).await).await });
        }
    };
}

static SHARED: OnceCell<TestCluster> = OnceCell::const_new();

pub struct TestCluster {
    dir: PathBuf,
    watchdog: Child,
}

impl TestCluster {
    /// The cluster of six OSDs that all tests share, unless they inject a fault or change a setting.
    pub async fn shared() -> &'static Self {
        let start = async || {
            let cluster = Self::start(&[]).await;
            cluster.create_pool("replicated", Layout::Replicated, &[]).await;
            cluster.create_pool("narrow", Layout::Erasure(2, 1), &[]).await;
            cluster
        };
        SHARED.get_or_init(start).await
    }

    /// A cluster of the test's own, with the pool `data`. The arguments go to `spirula cluster up`.
    pub async fn start(arguments: &[&str]) -> Self {
        let cluster = Self::vacant();
        cluster
            .launcher(&[&["up", "--set", "client_mount_timeout=60"], &NO_DISK_CHECKS[..], arguments].concat())
            .await;
        cluster
    }

    /// An empty folder. Whatever cluster the test puts there is destroyed afterwards.
    pub fn vacant() -> Self {
        let dir = tempfile::Builder::new().prefix("spirula-test-").tempdir().unwrap().keep();
        let mut watchdog = std::process::Command::new("sh");
        watchdog.args(["-c", WATCHDOG, SPIRULA]).arg(&dir);
        // The watchdog gets a process group of its own, so that Ctrl-C does not kill it before it has cleaned up.
        watchdog.process_group(0).stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        Self { dir, watchdog: watchdog.spawn().unwrap() }
    }

    pub fn dir(&self) -> &Path {
        &self.dir
    }

    pub fn conf(&self) -> PathBuf {
        self.dir.join("spirula.conf")
    }

    pub fn config(&self) -> Config {
        Config::load(Name::client("admin"), Some(&self.conf())).unwrap()
    }

    /// A new client, with an id of its own.
    pub async fn connect(&self) -> Cluster {
        Cluster::connect(&self.config()).await.unwrap()
    }

    /// `spirula`, aimed at this cluster. The process is killed when its handle is dropped.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(SPIRULA);
        command.args(arguments).env("SPIRULA_CONF", self.conf()).env("SPIRULA_CLUSTER_DIR", &self.dir);
        command.stdin(Stdio::null()).kill_on_drop(true);
        command
    }

    /// Runs `spirula` with this input, and returns its output whether it succeeds or fails.
    pub async fn attempt(&self, arguments: &[&str], input: &[u8]) -> Output {
        let mut command = self.command(arguments);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        // A command that refuses its input may close it early.
        let feed = async move { drop(stdin.write_all(input).await) };
        let both = async { tokio::join!(feed, child.wait_with_output()).1.unwrap() };
        within(&format!("spirula {arguments:?}"), both).await
    }

    /// The output of a `spirula` command that must succeed.
    pub async fn run(&self, arguments: &[&str]) -> String {
        output_of(&mut self.command(arguments)).await
    }

    /// The exit code and the message of a `spirula` command that must fail.
    pub async fn refused(&self, arguments: &[&str]) -> (i32, String) {
        let Output { status, stderr, .. } = self.attempt(arguments, b"").await;
        assert!(!status.success(), "spirula {arguments:?} succeeded");
        (status.code().unwrap(), String::from_utf8_lossy(&stderr).into_owned())
    }

    pub async fn json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.run(&[arguments, &["-f", "json"]].concat()).await).unwrap()
    }

    /// `spirula cluster …`, such as `["start", "osd.3"]` or `["up"]`.
    pub async fn launcher(&self, arguments: &[&str]) -> String {
        self.run(&[&["cluster"], arguments].concat()).await
    }

    /// What a daemon, such as `osd.3`, has logged in all its runs.
    pub fn log(&self, daemon: &str) -> String {
        std::fs::read_to_string(self.dir.join(format!("log/{daemon}.log"))).unwrap()
    }

    /// Sends a signal to a daemon, such as `osd.3`.
    pub fn signal(&self, daemon: &str, signal: Signal) {
        let pid = std::fs::read_to_string(self.dir.join(format!("run/{daemon}.pid"))).unwrap();
        send_signal(pid.trim().parse().unwrap(), signal);
    }

    pub fn kill(&self, daemon: &str) {
        self.signal(daemon, Signal::KILL);
    }

    /// A pool of 8 PGs. The flags go to `osd pool create`.
    pub async fn create_pool(&self, name: &str, layout: Layout, flags: &[&str]) {
        let profile = format!("for-{name}");
        let kind = match layout {
            Layout::Replicated => vec!["replicated"],
            Layout::Erasure(k, m) => {
                self.run(&[
                    "osd",
                    "erasure-code-profile",
                    "set",
                    &profile,
                    &format!("k={k}"),
                    &format!("m={m}"),
                ])
                .await;
                vec!["erasure", &profile]
            }
        };
        self.run(&[&["osd", "pool", "create", name, "8", "8"], &kind[..], flags].concat()).await;
    }

    /// Returns once the mgr shows every PG `active+clean`.
    pub async fn wait_until_clean(&self) {
        eventually("every PG is active+clean", async || {
            let pgs = &self.json(&["status"]).await["pgmap"];
            let first = &pgs["pgs_by_state"][0];
            first["state_name"] == "active+clean" && first["count"] == pgs["num_pgs"]
        })
        .await;
    }

    fn show_logs_on_failure(&self) {
        if !std::thread::panicking() {
            return;
        }
        for log in std::fs::read_dir(self.dir.join("log")).into_iter().flatten().flatten() {
            let text = std::fs::read_to_string(log.path()).unwrap_or_default();
            let last: Vec<_> = text.lines().rev().take(8).collect();
            eprintln!("--- {}", log.path().display());
            last.iter().rev().for_each(|line| eprintln!("{line}"));
        }
    }
}

impl Drop for TestCluster {
    fn drop(&mut self) {
        self.show_logs_on_failure();
        // `wait` first closes the watchdog's input, which makes it destroy the cluster.
        let _ = self.watchdog.wait();
    }
}

/// Runs a test that uses the shared cluster, with a deadline, and shows the daemons' logs if it fails.
pub fn run_on_shared(test: impl Future<Output = ()>) {
    struct Logs;
    impl Drop for Logs {
        fn drop(&mut self) {
            SHARED.get().into_iter().for_each(TestCluster::show_logs_on_failure);
        }
    }
    let _logs = Logs;
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    runtime.block_on(async { tokio::time::timeout(4 * PATIENCE, test).await }).expect("the test hangs");
}

/// The output of a program that must succeed.
pub async fn output_of(command: &mut Command) -> String {
    let what = format!("{:?}", command.as_std());
    let Output { status, stdout, stderr } =
        within(&what, command.stdin(Stdio::null()).kill_on_drop(true).output()).await.unwrap();
    assert!(status.success(), "{what}: {status}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8_lossy(&stdout).into_owned()
}

pub fn free_address() -> String {
    spirula_orch::free_address().unwrap()
}

/// A name that no other test has.
pub fn unique(prefix: &str) -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("{prefix}-{}", COUNT.fetch_add(1, Ordering::Relaxed))
}

/// An empty namespace in a pool of the shared cluster, through a new client.
pub async fn shared_pool(layout: Layout) -> Pool {
    let name = match layout {
        Layout::Replicated => "replicated",
        Layout::Erasure(2, 1) => "narrow",
        Layout::Erasure(4, 2) => "data",
        other => panic!("the shared cluster has no pool of {other:?}"),
    };
    TestCluster::shared().await.connect().await.pool(name).await.unwrap().with_namespace(unique("test"))
}

/// A new pool in the shared cluster, through a new client.
pub async fn own_pool(layout: Layout) -> Pool {
    let (cluster, name) = (TestCluster::shared().await, unique("pool"));
    cluster.create_pool(&name, layout, &[]).await;
    cluster.connect().await.pool(&name).await.unwrap()
}

/// Bytes that depend only on the seed.
pub fn noise(seed: u64, length: usize) -> spirula_client::Bytes {
    let mut bytes = vec![0; length];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes.into()
}

pub async fn within<T>(what: &str, step: impl Future<Output = T>) -> T {
    tokio::time::timeout(PATIENCE, step).await.unwrap_or_else(|_| panic!("timed out: {what}"))
}

pub async fn eventually(what: &str, mut holds: impl AsyncFnMut() -> bool) {
    within(&format!("waiting until {what}"), async {
        while !holds().await {
            tokio::time::sleep(Duration::from_millis(100)).await;
        }
    })
    .await;
}

/// After SIGSTOP, this waits until every thread has stopped. The signal reaches them one by one, and a thread that it
/// has not reached goes on serving.
pub fn send_signal(pid: u32, signal: Signal) {
    kill_process(Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    let runs = |task: std::fs::DirEntry| {
        let stat = std::fs::read_to_string(task.path().join("stat")).unwrap_or_default();
        stat.rsplit_once(") ").is_some_and(|(_, rest)| !rest.starts_with(['T', 'Z', 'X']))
    };
    while signal == Signal::STOP
        && std::fs::read_dir(format!("/proc/{pid}/task")).unwrap().flatten().any(runs)
    {
        std::thread::sleep(Duration::from_millis(1));
    }
}
