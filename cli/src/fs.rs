//! `spirula fs`: shared file systems, and their mounts.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use serde_json::{Value, json};
use spirula_fs::catalog::{self, Listed};
use spirula_fs::{Errno, Error, FileSystem, Ino, Inode, Kind, Settings, fuse};
use tokio::signal::unix::{SignalKind, signal};

use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    /// Looks for file systems in this pool only
    #[arg(short, long, global = true)]
    pool: Option<String>,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Makes an empty file system, whose metadata and data are both in POOL
    New {
        #[arg(value_name = "NAME")]
        fs: String,
        #[arg(value_name = "POOL")]
        home: String,
    },
    /// Lists the file systems and their mounts
    Ls,
    /// Mounts a file system until SIGTERM, or until it is unmounted
    Mount(Mount),
    /// Verifies links, orphans, the journal and the data objects
    Check {
        #[arg(value_name = "NAME")]
        fs: String,
        /// First evicts mounts that are overdue and ends their operations, as any mount would
        #[arg(long)]
        recover: bool,
    },
    /// Makes a directory of empty files in the root, far faster than a mount can; for benchmarks
    Fill {
        #[arg(value_name = "NAME")]
        fs: String,
        directory: String,
        /// They are named by their numbers, from 0
        #[arg(long, value_parser = clap::value_parser!(u32).range(..=10_000_000))]
        files: u32,
    },
    /// Removes a file system and all its files
    Rm {
        #[arg(value_name = "NAME")]
        fs: String,
        #[arg(long)]
        yes_i_really_mean_it: bool,
    },
}

#[derive(clap::Args)]
struct Mount {
    #[arg(value_name = "NAME")]
    fs: String,
    dir: PathBuf,
    #[arg(long)]
    read_only: bool,
    /// Lets other users in, as a mount by root always does; needs user_allow_other in /etc/fuse.conf
    #[arg(long)]
    allow_other: bool,
    /// Honours set-user-id bits and device files; needs root
    #[arg(long)]
    suid_and_dev: bool,
    /// How long this mount may be silent before others fence it
    #[arg(long, value_name = "SECONDS", default_value_t = Settings::default().timeout.as_secs())]
    #[arg(value_parser = clap::value_parser!(u64).range(2..=3600))]
    session_timeout: u64,
    /// How long to remember directories while there are other mounts, whose changes to them then show late
    #[arg(long, value_name = "SECONDS", default_value_t = 0, value_parser = clap::value_parser!(u64).range(..=3600))]
    directory_cache: u64,
}

pub async fn run(context: &Context, Args { pool, command }: Args) -> Result<()> {
    let find =
        async |name: &str| anyhow::Ok(catalog::find(&context.connect().await?, pool.as_deref(), name).await?);
    match command {
        Command::New { fs, home } => {
            catalog::create(context.connect().await?.pool(&home).await?, &fs, spirula_fs::process_owner())
                .await?;
            note!("Made the file system {fs:?} in pool {home:?}");
            Ok(())
        }
        Command::Ls => list(context, pool.as_deref()).await,
        Command::Mount(args) => {
            fuse::check_device()?;
            let dir = fuse::check_mount_point(&args.dir)?;
            mount(find(&args.fs).await?, Mount { dir, ..args }).await
        }
        Command::Check { fs, recover } => check(context, find(&fs).await?, recover).await,
        Command::Fill { fs, directory, files } => fill(find(&fs).await?, &directory, files).await,
        Command::Rm { fs, yes_i_really_mean_it: false } => {
            let message =
                format!("this deletes every file of {fs:?}; to go ahead, add --yes-i-really-mean-it");
            Err(Error::new(Errno::EPERM, message).into())
        }
        Command::Rm { fs, .. } => {
            let style = ProgressStyle::with_template("{pos} objects removed, {elapsed}")?;
            let bar = ProgressBar::no_length().with_style(style).with_finish(ProgressFinish::AndClear);
            Ok(find(&fs).await?.remove(|| bar.inc(1)).await?)
        }
    }
}

async fn list(context: &Context, pool: Option<&str>) -> Result<()> {
    let (mut all, mut text) = (Vec::new(), String::new());
    for listed in catalog::list(&context.connect().await?, pool, None).await? {
        let (pool, survey) = (listed.pool.info()?, listed.status().await?);
        let note = if survey.is_some() { "" } else { " (half made or half removed)" };
        text += &format!("name: {}, pool: {}{note}\n", listed.name.escape_debug(), pool.name);
        let mut mounts = Vec::new();
        for (mount, overdue) in
            survey.iter().flat_map(|it| it.mounts.iter().map(|mount| (mount, it.is_overdue(mount))))
        {
            text +=
                &format!("  {} at {:?}{}\n", mount.id, mount.place, if overdue { " (overdue)" } else { "" });
            mounts.push(json!({"client": mount.id.to_string(), "place": mount.place, "overdue": overdue}));
        }
        all.push(json!({
            "name": listed.name, "metadata_pool": pool.name, "metadata_pool_id": pool.id,
            "data_pools": [pool.name], "data_pool_ids": [pool.id], "complete": survey.is_some(), "mounts": mounts,
        }));
    }
    context.show(&Value::Array(all), |_| text)
}

async fn mount(listed: Listed, args: Mount) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = async || {
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    };
    let host = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    let place = format!("{}:{}", host.trim(), args.dir.display());
    let start = async {
        listed.require_whole().await?;
        FileSystem::start(
            listed.backend(),
            Settings { place, timeout: Duration::from_secs(args.session_timeout) },
        )
        .await
    };
    let fs = tokio::select! {
        fs = start => fs?,
        () = stop() => return Ok(()),
    };
    let options = fuse::Options {
        read_only: args.read_only,
        allow_other: args.allow_other,
        suid_and_dev: args.suid_and_dev,
        directory_cache: Duration::from_secs(args.directory_cache),
    };
    let mounted = || note!("Mounted {:?} on {:?} as {}", listed.name, args.dir, fs.id());
    let served = fuse::serve(fs.clone(), (&listed.name, &args.dir), &options, mounted, stop()).await;
    let closed = tokio::select! {
        closed = fs.close() => closed,
        () = stop() => Err(Error::new(Errno::ECANCELED, "stopped at a second signal; writes that were not synced may be lost")),
    };
    Ok(served.and(closed)?)
}

async fn check(context: &Context, listed: Listed, recover: bool) -> Result<()> {
    listed.require_whole().await?;
    if recover {
        listed.recover().await?;
    }
    let spirula_fs::CheckReport { directories, files, bytes, orphans, intents, mounts, problems } =
        spirula_fs::check(listed.backend()).await?;
    let answer = json!({
        "clean": problems.is_empty(), "directories": directories, "files": files, "bytes": bytes,
        "orphans": orphans, "intents": intents, "mounts": mounts, "problems": problems,
    });
    context.show(&answer, |_| {
        let verdict =
            if problems.is_empty() { "clean".into() } else { Vec::from_iter(problems.clone()).join("\n") };
        format!(
            "{directories} directories, {files} files, {bytes} bytes\n\
             {mounts} mounts, {intents} unfinished operations, {orphans} orphans to purge\n{verdict}"
        )
    })?;
    let advice =
        if mounts > 0 { "it is mounted, so check again while it is idle" } else { "copy out what you need" };
    match problems.len() {
        0 => Ok(()),
        count => {
            Err(Error::new(Errno::EIO, format!("{:?} has {count} problems; {advice}", listed.name)).into())
        }
    }
}

async fn fill(listed: Listed, directory: &str, files: u32) -> Result<()> {
    listed.require_whole().await?;
    let fs = FileSystem::start(
        listed.backend(),
        Settings { place: "spirula fs fill".into(), ..Settings::default() },
    )
    .await?;
    let (uid, gid) = spirula_fs::process_owner();
    let like = |kind, mode| Inode { kind, mode, uid, gid, ..Inode::default() };
    let filled = async {
        let (ino, _) = fs.make(Ino::ROOT, directory.as_bytes(), like(Kind::Directory, 0o755)).await?;
        let names = Vec::from_iter((0..files).map(|number| number.to_string().into()));
        fs.make_many(ino, &names, like(Kind::File, 0o644)).await
    };
    Ok(filled.await.and(fs.close().await)?)
}
