//! `spirula fs mount` as a child process. Only other children touch it, so that every step has a deadline.

use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::fixture::{SPIRULA, TestCluster, send_signal, within};

pub struct Mount {
    process: Child,
    pub dir: PathBuf,
    log: Arc<Mutex<String>>,
}

impl Mount {
    pub async fn start(cluster: &TestCluster, name: &str, flags: &[&str]) -> Self {
        // Never removed with its contents, which might be the file system's.
        let dir = tempfile::Builder::new().prefix("spirula-mount-").tempdir().unwrap().keep();
        let mut command = Command::new("setpriv");
        command.args(["--pdeathsig", "TERM", SPIRULA, "fs", "mount", name]).arg(&dir).args(flags);
        command.env("SPIRULA_CONF", cluster.conf()).stdin(Stdio::null()).stderr(Stdio::piped());
        let mut mount = Self { process: command.spawn().unwrap(), dir, log: Arc::default() };
        let mut lines = BufReader::new(mount.process.stderr.take().unwrap()).lines();
        let first = within("the mount", lines.next_line()).await.unwrap().unwrap_or_default();
        assert!(first.starts_with("Mounted"), "{first}");
        let log = mount.log.clone();
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                eprintln!("mount: {line}");
                log.lock().unwrap().push_str(&line);
            }
        });
        mount
    }

    /// Runs a shell script in the root, which must succeed, and returns its output.
    pub async fn run(&self, script: &str) -> String {
        let output = within(script, self.shell(script).output()).await.unwrap();
        let (out, errors) =
            (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
        assert!(output.status.success(), "{script}: {}\n{out}\n{errors}", output.status);
        out.into_owned()
    }

    pub fn shell(&self, script: &str) -> Command {
        let mut command = Command::new("bash");
        command.args(["-euo", "pipefail", "-c", &format!("cd \"$0\"\n{script}")]).arg(&self.dir);
        command.env("SCRIPTS", concat!(env!("CARGO_MANIFEST_DIR"), "/tests/cluster/fs")).kill_on_drop(true);
        command
    }

    pub fn has_logged(&self, text: &str) -> bool {
        self.log.lock().unwrap().contains(text)
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.process.id().unwrap(), signal);
    }

    pub async fn exit(&mut self) -> ExitStatus {
        within("the mount's exit", self.process.wait()).await.unwrap()
    }

    pub async fn stop(mut self) {
        self.signal(Signal::TERM);
        assert!(self.exit().await.success());
        assert!(!std::fs::read_to_string("/proc/mounts").unwrap().contains(self.dir.to_str().unwrap()));
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        let _ = self.process.start_kill();
        let _ = std::process::Command::new("fusermount3").arg("-uzq").arg(&self.dir).output();
        let _ = std::fs::remove_dir(&self.dir);
    }
}
