//! `spirula rbd serve` as a child process, and the programs that tests run against it.

use std::process::{ExitStatus, Stdio};

use rustix::process::Signal;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, Command};

use crate::fixture::{TestCluster, send_signal, within};

/// For a process that only ever meets dead holders of a lock.
pub const IMPATIENT: (&str, &str) = ("SPIRULA_RBD_LOCK_TIMEOUT", "2");

pub struct Server {
    process: Child,
    pub address: String,
}

impl Server {
    pub async fn start(cluster: &TestCluster, pool: &str) -> Self {
        Self::spawn(&mut Self::command(cluster, pool, "127.0.0.1:0")).await
    }

    pub fn command(cluster: &TestCluster, pool: &str, listen: &str) -> Command {
        cluster.command(&["rbd", "serve", pool, "--listen", listen])
    }

    pub async fn spawn(command: &mut Command) -> Self {
        let mut process = command.stderr(Stdio::piped()).spawn().unwrap();
        let mut lines = BufReader::new(process.stderr.take().unwrap()).lines();
        let address = loop {
            let line =
                within("the server's start", lines.next_line()).await.unwrap().expect("the server exited");
            match line.rsplit_once(" on ") {
                Some((_, address)) if line.starts_with("Serving") => break address.to_owned(),
                _ => eprintln!("server: {line}"),
            }
        };
        tokio::spawn(async move {
            while let Ok(Some(line)) = lines.next_line().await {
                eprintln!("server: {line}");
            }
        });
        Self { process, address }
    }

    pub fn uri(&self, export: &str) -> String {
        match self.address.strip_prefix("unix:") {
            Some(path) => format!("nbd+unix:///{export}?socket={path}"),
            None => format!("nbd://{}/{export}", self.address),
        }
    }

    pub fn signal(&self, signal: Signal) {
        send_signal(self.process.id().unwrap(), signal);
    }

    pub async fn stop(self, signal: Signal) -> ExitStatus {
        self.signal(signal);
        self.exit().await
    }

    pub async fn exit(mut self) -> ExitStatus {
        within("the server's exit", self.process.wait()).await.unwrap()
    }
}

/// The output of another package's program, which must succeed.
pub async fn tool(program: &str, arguments: &[&str]) -> String {
    // e2fsprogs is not on an ordinary user's path.
    let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
    let mut command = Command::new(program);
    let output = within(program, command.args(arguments).env("PATH", path).kill_on_drop(true).output()).await;
    let output =
        output.unwrap_or_else(|error| panic!("cannot run {program}, which scripts/test installs: {error}"));
    let (out, errors) = (String::from_utf8_lossy(&output.stdout), String::from_utf8_lossy(&output.stderr));
    assert!(output.status.success(), "{program} {arguments:?}: {}\n{out}\n{errors}", output.status);
    out.into_owned()
}
