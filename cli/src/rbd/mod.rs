//! `spirula rbd`: block images, with the arguments that Ceph's `rbd` takes.

mod config;
mod images;
mod queries;
mod session;
mod signals;
mod snapshots;
mod spec;

use anyhow::Result;
use spirula_rbd::nbd::{self, Listener};

use self::session::Session;
use self::signals::Signals;
use self::spec::Parts;
use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    parts: Parts,
    /// Shows no progress bar
    #[arg(long, global = true)]
    no_progress: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    #[command(flatten)]
    Images(images::Command),
    #[command(flatten)]
    Queries(queries::Command),
    /// Snapshots of an image
    #[command(subcommand)]
    Snap(snapshots::Command),
    /// Limits on an image's operations and bytes a second
    #[command(subcommand)]
    Config(config::Command),
    /// Serves a pool's images over NBD until SIGTERM; an export is named IMAGE or IMAGE@SNAP
    Serve {
        #[arg(id = "served", value_name = "POOL")]
        pool: Option<String>,
        /// HOST:PORT or unix:PATH
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:10809")]
        listen: String,
        /// Allows an address other than loopback. NBD has no login: all who reach it can change every image
        #[arg(long)]
        allow_remote: bool,
    },
}

pub async fn run(context: &Context, args: Args) -> Result<()> {
    let session = &Session::new(context, args.parts, !args.no_progress);
    match args.command {
        Command::Images(command) => session.until_interrupted(images::run(session, command)).await,
        Command::Queries(command) => queries::run(session, command).await,
        Command::Snap(command) => session.until_interrupted(snapshots::run(session, command)).await,
        Command::Config(command) => config::run(session, command).await,
        Command::Serve { pool, listen, allow_remote } => {
            let mut signals = Signals::watch()?;
            let listener = Listener::bind(&listen, allow_remote).await?;
            let pool = session.parts.pool(pool.as_deref());
            let images = spirula_rbd::Images::new(session.pool(pool).await?)?;
            note!("Serving the images of pool {pool:?} on {listener}");
            Ok(nbd::serve(images, listener, signals.next()).await?)
        }
    }
}
