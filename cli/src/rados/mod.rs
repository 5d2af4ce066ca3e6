//! `spirula rados`: objects, with the arguments that Ceph's `rados` takes.

mod attributes;
mod bench;
mod inconsistent;
mod listing;
mod locks;
mod meter;
mod objects;
mod snapshots;
mod text;
mod transfer;
mod watch;

use std::convert::Infallible;
use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;

use anyhow::Result;
use clap::builder::{OsStringValueParser, TypedValueParser, ValueParserFactory};
use spirula_client::{Bytes, Cluster, Errno, Error, Pool};

use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    place: Place,
    #[command(subcommand)]
    command: Command,
}

/// Where the objects are.
#[derive(clap::Args)]
struct Place {
    /// The pool
    #[arg(short, long, global = true)]
    pool: Option<String>,
    /// The namespace within the pool
    #[arg(short = 'N', long, global = true)]
    namespace: Option<Word>,
    /// List every namespace (for `ls`)
    #[arg(long, global = true)]
    all: bool,
    /// Read from this snapshot of the pool
    #[arg(short, long, global = true, value_name = "NAME")]
    snap: Option<String>,
    /// Place objects by this key in place of their names
    #[arg(long, global = true, value_name = "KEY")]
    object_locator: Option<Word>,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Lists the pools
    Lspools,
    /// Shows what each pool holds
    Df,
    /// Lists the objects of a namespace
    Ls {
        /// Where to write the list
        #[arg(default_value = "-")]
        file: std::path::PathBuf,
    },
    #[command(flatten)]
    Transfer(transfer::Command),
    #[command(flatten)]
    Object(objects::Command),
    #[command(flatten)]
    Attribute(attributes::Command),
    #[command(flatten)]
    Snapshot(snapshots::Command),
    #[command(flatten)]
    Watch(watch::Command),
    /// Takes, shows and breaks advisory locks
    #[command(subcommand)]
    Lock(locks::Command),
    #[command(flatten)]
    Bench(bench::Command),
    #[command(flatten)]
    Inconsistent(inconsistent::Command),
}

/// An argument taken as bytes: names, keys and values need not be UTF-8.
#[derive(Clone, Debug, Default)]
struct Word(Bytes);

impl ValueParserFactory for Word {
    type Parser = clap::builder::ValueParser;

    fn value_parser() -> Self::Parser {
        OsStringValueParser::new()
            .try_map(|word: OsString| Ok::<_, Infallible>(Self(word.into_vec().into())))
            .into()
    }
}

impl AsRef<[u8]> for Word {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl From<Word> for Bytes {
    fn from(word: Word) -> Self {
        word.0
    }
}

impl std::fmt::Display for Word {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str(&text::printable(&self.0))
    }
}

fn invalid(message: impl Into<String>) -> anyhow::Error {
    Error::new(Errno::EINVAL, message).into()
}

/// Names an object at the start of an error message.
fn about(pool: &Pool, object: &Word) -> String {
    let name = pool.info().map_or_else(|_| pool.id().to_string(), |pool| pool.name);
    format!("{name}/{object}")
}

impl Place {
    async fn open(self, cluster: &Cluster) -> Result<Pool> {
        let name = self
            .pool
            .ok_or_else(|| invalid("name a pool with -p POOL; `spirula rados lspools` lists them"))?;
        let mut pool = cluster.pool(&name).await?;
        pool.namespace = self.namespace.unwrap_or_default().0;
        pool.locator = self.object_locator.unwrap_or_default().0;
        if let Some(snap) = &self.snap {
            pool.read_snap = Some(pool.snap_named(snap).await?);
        }
        Ok(pool)
    }
}

pub async fn run(context: &Context, Args { place, command }: Args) -> Result<()> {
    let all = place.all;
    if all && !matches!(command, Command::Ls { .. }) {
        return Err(invalid("--all is only for `ls`; name one namespace with -N"));
    }
    let cluster = &context.connect().await?;
    match command {
        Command::Lspools => listing::pools(context, cluster),
        Command::Inconsistent(command) => command.run(context, cluster).await,
        Command::Df => listing::usage(context, cluster, place.pool.as_deref()).await,
        Command::Ls { file } => listing::objects(context, &place.open(cluster).await?, all, &file).await,
        Command::Transfer(command) => command.run(&place.open(cluster).await?).await,
        Command::Object(command) => command.run(context, &place.open(cluster).await?).await,
        Command::Attribute(command) => command.run(context, &place.open(cluster).await?).await,
        Command::Snapshot(command) => command.run(context, &place.open(cluster).await?).await,
        Command::Watch(command) => command.run(context, &place.open(cluster).await?).await,
        Command::Lock(command) => command.run(context, &place.open(cluster).await?).await,
        Command::Bench(command) => command.run(context, &place.open(cluster).await?).await,
    }
}
