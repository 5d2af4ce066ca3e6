//! `spirula cluster`: a cluster of processes on this machine.

use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Subcommand;
use indicatif::ProgressBar;
use serde_json::{Value, json};
use spirula_config::{Role, parse_assignment, parse_duration};
use spirula_ops::{Errno, Error};
use spirula_orch::{LocalCluster, Plan};

use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    /// The cluster's folder [default: $SPIRULA_CLUSTER_DIR, cluster]
    #[arg(long, global = true)]
    dir: Option<PathBuf>,
    /// How long to wait for any one step
    #[arg(long, global = true, value_name = "SECONDS", default_value = "90", value_parser = parse_duration)]
    timeout: Duration,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Creates the cluster or starts the one that is there, and returns when it serves
    Up(Up),
    /// Prints shell exports of PATH, SPIRULA_CONF and SPIRULA_CLUSTER_DIR
    Env,
    /// Lists the daemons and their process ids
    Ls,
    /// Starts a daemon, such as osd.3, mon.a or mgr.x
    Start { name: String },
    /// Stops a daemon cleanly
    Stop { name: String },
    /// Adds an OSD
    AddOsd {
        /// The host to put it on [default: a new one]
        #[arg(long)]
        host: Option<String>,
    },
    /// Adds a monitor
    AddMon,
    /// Stops every daemon, and keeps the data
    Down,
    /// Stops every daemon, and deletes the data
    Destroy {
        #[arg(long)]
        yes_i_really_mean_it: bool,
    },
}

#[derive(clap::Args)]
struct Up {
    /// OSDs in a new cluster [default: 6]
    #[arg(long)]
    osds: Option<u32>,
    /// Hosts to deal them over [default: one for each]
    #[arg(long)]
    hosts: Option<u32>,
    /// Monitors in a new cluster: 1, 3 or 5 [default: 1]
    #[arg(long)]
    mons: Option<u32>,
    /// Managers in a new cluster, of which all but one stand by [default: 1]
    #[arg(long)]
    mgrs: Option<u32>,
    /// Sets an option for every daemon
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    set: Vec<(String, String)>,
}

pub async fn run(context: &Context, args: Args) -> Result<()> {
    let binaries = &crate::binaries()?;
    let spinner = ProgressBar::new_spinner();
    let (waiting, warning) = (spinner.clone(), spinner.clone());
    let cluster = choose(context, binaries, args.dir)?
        .with_timeout(args.timeout)
        .on_wait(move |what| waiting.set_message(format!("Waiting for {what}")))
        .on_warning(move |text| warning.suspend(|| note!("Warning: {text}")));
    let outcome = perform(&cluster, binaries, args.verb).await;
    spinner.finish_and_clear();
    let (answer, text) = outcome?;
    context.show(&answer, |_| text)
}

fn choose(context: &Context, binaries: &Path, dir: Option<PathBuf>) -> Result<LocalCluster> {
    if let Some(dir) = dir {
        return Ok(LocalCluster::new(binaries, dir)?);
    }
    let dir = std::env::var_os("SPIRULA_CLUSTER_DIR").filter(|dir| !dir.is_empty());
    let cluster = LocalCluster::new(binaries, dir.unwrap_or_else(|| "cluster".into()))?;
    // Someone who names one cluster with -c must not stop or destroy the one that their environment names.
    if let Some(conf) = context.conf.as_ref().and_then(|conf| conf.canonicalize().ok())
        && let Some(other) = conf.parent().and_then(|dir| LocalCluster::new(binaries, dir).ok())
        && other.exists()
        && other.dir() != cluster.dir()
    {
        let (named, usual) = (other.dir().display(), cluster.dir().display());
        let message =
            format!("-c names the cluster in {named}, but this would act on {usual}; choose with --dir");
        return Err(Error::new(Errno::EINVAL, message).into());
    }
    Ok(cluster)
}

/// The shell commands that make later commands use this cluster.
fn exports(cluster: &LocalCluster, binaries: &Path) -> String {
    let (bin, conf, dir) = (quoted(binaries), quoted(&cluster.conf_file()), quoted(cluster.dir()));
    let exports =
        format!("export PATH={bin}:\"$PATH\"\nexport SPIRULA_CONF={conf}\nexport SPIRULA_CLUSTER_DIR={dir}");
    // `scripts/compose env` sets these variables, which would override this cluster's file.
    let overriding = ["SPIRULA_FSID", "SPIRULA_MON_HOST", "SPIRULA_KEYRING"].into_iter();
    let unsets =
        overriding.filter(|name| std::env::var_os(name).is_some()).map(|name| format!("\nunset {name}"));
    exports + &String::from_iter(unsets)
}

/// Returns the outcome as JSON and as text.
async fn perform(cluster: &LocalCluster, binaries: &Path, verb: Verb) -> Result<(Value, String)> {
    let done = |text: String| (json!({"message": text}), text);
    let done_to = |name: String, state: &str| {
        let text = format!("{name} is {state}");
        (json!({"name": name, "message": text}), text)
    };
    let dir = cluster.dir().display();
    Ok(match verb {
        Verb::Up(args) => up(cluster, args).await?,
        Verb::Env => {
            cluster.daemons()?;
            let answer = json!({
                "bin": binaries.to_string_lossy(),
                "conf": cluster.conf_file().to_string_lossy(),
                "dir": cluster.dir().to_string_lossy(),
            });
            (answer, exports(cluster, binaries))
        }
        Verb::Ls => {
            let daemons = cluster.daemons()?.into_iter().map(|name| name.to_string());
            let pids: Vec<_> = daemons.map(|name| (cluster.pid(&name), name)).collect();
            let line = |(pid, name): &(Option<u32>, String)| match pid {
                Some(pid) => format!("{name:8} running, pid {pid}\n"),
                None => format!("{name:8} stopped\n"),
            };
            (
                pids.iter().map(|(pid, name)| json!({"name": name, "pid": pid})).collect(),
                pids.iter().map(line).collect(),
            )
        }
        Verb::Start { name } => cluster.start(&name).await.map(|()| done_to(name, "running"))?,
        Verb::Stop { name } => cluster.stop(&name).await.map(|()| done_to(name, "stopped"))?,
        Verb::AddOsd { host } => done_to(cluster.add_osd(host.as_deref()).await?.to_string(), "up"),
        Verb::AddMon => done_to(cluster.add_mon().await?.to_string(), "in the quorum"),
        Verb::Down => {
            cluster.down().await.map(|()| done(format!("The cluster is down; its data stays in {dir}")))?
        }
        Verb::Destroy { yes_i_really_mean_it: false } => {
            let message = format!("this deletes all data in {dir}; to go ahead, add --yes-i-really-mean-it");
            return Err(Error::new(Errno::EPERM, message).into());
        }
        Verb::Destroy { .. } => {
            cluster.destroy().await.map(|()| done(format!("Destroyed the cluster in {dir}")))?
        }
    })
}

async fn up(cluster: &LocalCluster, args: Up) -> Result<(Value, String)> {
    if cluster.exists() {
        let daemons = cluster.daemons()?;
        for (role, asked) in [(Role::Osd, args.osds), (Role::Mon, args.mons), (Role::Mgr, args.mgrs)] {
            let count = daemons.iter().filter(|name| name.role == role).count();
            if asked.is_some_and(|asked| asked as usize != count) {
                note!("Warning: --{role}s shapes only a new cluster, and this one keeps its {count}");
            }
        }
    }
    let (usual, began) = (Plan::default(), Instant::now());
    let plan = Plan {
        osds: args.osds.unwrap_or(usual.osds),
        hosts: args.hosts,
        mons: args.mons.unwrap_or(usual.mons),
        mgrs: args.mgrs.unwrap_or(usual.mgrs),
        settings: args.set,
    };
    let status = cluster.up(&plan).await?;
    let text = format!(
        "The cluster is up, after {:.1} s.\n\n{}\nTo use it:  eval \"$({} cluster env --dir {})\"",
        began.elapsed().as_secs_f64(),
        crate::text::status(&status),
        quoted(&std::env::current_exe()?),
        quoted(cluster.dir()),
    );
    Ok((status, text))
}

/// A path as one word of a shell command.
pub fn quoted(path: &Path) -> String {
    let text = path.to_string_lossy();
    let plain = text.chars().all(|c| c.is_ascii_alphanumeric() || "/._-".contains(c));
    if plain { text.into_owned() } else { format!("'{}'", text.replace('\'', r"'\''")) }
}
