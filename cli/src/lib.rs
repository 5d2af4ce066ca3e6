//! The `spirula` command: its grammar at the top level, and how it ends.

#[macro_use]
mod output;

mod admin;
mod auth;
mod cluster;
mod context;
mod exit;
mod fs;
mod manual;
mod orch;
mod rados;
mod rbd;
mod s3;
mod text;
mod with_librados;
mod yaml;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Context as _, Result};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use spirula_ops::{Errno, Error};

use crate::context::Context;

/// Runs and operates a Spirula storage cluster
#[derive(Parser)]
#[command(name = "spirula", version, arg_required_else_help = true)]
struct Cli {
    #[command(flatten)]
    context: Context,
    /// The same as `spirula status`
    #[arg(short, long)]
    status: bool,
    #[command(subcommand)]
    command: Option<Command>,
}

/// Each tool is a module with a clap `Args` and an `async fn run(&Context, Args) -> Result<()>`.
#[derive(Subcommand)]
enum Command {
    /// Runs a cluster of processes on this machine
    Cluster(cluster::Args),
    #[command(flatten)]
    Admin(admin::Invocation),
    /// Manages keys and their capabilities
    Auth(auth::Args),
    /// Grows, updates and restarts the OSDs with no outage
    Orch(orch::Args),
    /// Takes hosts away for maintenance
    #[command(subcommand)]
    Node(orch::node::Command),
    /// Works on shared file systems, and mounts them
    Fs(fs::Args),
    /// Works on objects
    Rados(Box<rados::Args>),
    /// Works on block images, and serves them over NBD
    Rbd(Box<rbd::Args>),
    /// Serves a pool over S3, and manages its users
    S3(Box<s3::Args>),
    /// Runs a program that uses Ceph's librados against this cluster
    WithLibrados(with_librados::Args),
    /// Prints the script that completes commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Writes the man pages to a folder
    #[command(hide = true)]
    ManPages { folder: PathBuf },
    /// Prints the version of this program
    Version,
}

/// The folder of this program, which is that of the daemons too.
fn binaries() -> Result<PathBuf> {
    let mut path = std::env::current_exe().context("cannot find this program's folder")?;
    path.pop();
    Ok(path)
}

async fn run(cli: Cli) -> Result<()> {
    let context = &cli.context;
    let command = cli.command.or_else(|| cli.status.then(|| Command::Admin(admin::Invocation::status())));
    match command
        .ok_or_else(|| Error::new(Errno::EINVAL, "no command was given; `spirula --help` lists them"))?
    {
        Command::Cluster(args) => cluster::run(context, args).await,
        Command::Admin(invocation) => admin::run(context, invocation).await,
        Command::Auth(args) => auth::run(context, args).await,
        Command::Orch(args) => orch::run(context, args).await,
        Command::Node(command) => orch::node::run(context, command).await,
        Command::Fs(args) => fs::run(context, args).await,
        Command::Rados(args) => rados::run(context, *args).await,
        Command::Rbd(args) => rbd::run(context, *args).await,
        Command::S3(args) => s3::run(context, *args).await,
        Command::WithLibrados(args) => with_librados::run(context, args),
        Command::Completions { shell } => manual::print_completions(Cli::command(), shell),
        Command::ManPages { folder } => manual::write_pages(Cli::command(), &folder),
        Command::Version => context.show(&serde_json::json!({"version": env!("CARGO_PKG_VERSION")}), |_| {
            format!("spirula {}", env!("CARGO_PKG_VERSION"))
        }),
    }
}

fn parse() -> Result<Cli, clap::Error> {
    let matches = Cli::command().try_get_matches()?;
    let mut cli = Cli::from_arg_matches(&matches).map_err(|error| error.format(&mut Cli::command()))?;
    let verb = matches.subcommand().and_then(|(_, tool)| tool.subcommand_name());
    cli.context.serves = matches!(verb, Some("serve" | "mount"));
    Ok(cli)
}

pub fn main() -> ExitCode {
    let cli = match parse() {
        Ok(cli) => cli,
        Err(usage) => return exit::for_usage(&usage),
    };
    // `rbd`, `fs` and `s3` show warnings, since they warn when they fence a client and their servers have no other log.
    spirula_config::init_logging(
        if matches!(cli.command, Some(Command::Rbd(_) | Command::Fs(_) | Command::S3(_))) {
            "warn"
        } else {
            "error"
        },
    );
    let outcome = tokio::runtime::Runtime::new().map_err(Into::into).and_then(|runtime| {
        let outcome = runtime.block_on(run(cli));
        // A read of standard input cannot be cancelled, and must not keep a failed command alive.
        runtime.shutdown_background();
        outcome
    });
    outcome.map_or_else(|error| exit::for_error(&error), |()| ExitCode::SUCCESS)
}
