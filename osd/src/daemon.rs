//! The process: its arguments, its ports, its signals and its exit.

use std::io::Write;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Command, ExitCode};
use std::sync::Arc;
use std::time::Duration;

use clap::Parser;
use spirula_cls::Registry;
use spirula_config::options::global::PUBLIC_ADDR;
use spirula_config::options::osd::{OSD_DATA, OSD_HEARTBEAT_PORT};
use spirula_config::{Args, Config, Role};
use spirula_mon_client::MonClient;
use spirula_net::{self as net, Net};
use spirula_osdmap::OsdId;
use spirula_proto::pb::osd::heartbeats_server::HeartbeatsServer;
use spirula_rocks::{Budget, OpenError, RocksStore};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tonic::service::Routes;

use crate::data_thread::DataThread;
use crate::error::Fatal;
use crate::lifecycle::Lifecycle;
use crate::osd::{Osd, enter_log_span};
use crate::rpc::HeartbeatService;
use crate::serving::CurrentRun;
use crate::settings::Settings;
use crate::store_failure;

/// How long an exit may take before the process aborts, so that a stuck disk cannot keep it alive.
const EXIT_TIMEOUT: Duration = Duration::from_secs(30);
/// The pause between two tries to open a store that lacks space, and before the process starts over.
const RETRY_PAUSE: Duration = Duration::from_secs(2);

/// Stores and serves the data of one disk. It stays in the foreground, and SIGTERM stops it cleanly.
#[derive(Parser)]
#[command(name = "spirula-osd", version)]
struct Cli {
    #[command(flatten)]
    config: Args,
}

/// Runs an OSD that offers these classes, as the command line and the configuration say, until it is stopped.
pub fn main(classes: Registry) -> ExitCode {
    let cli = Cli::parse();
    crate::allocator::keep_freed_memtables();
    let start = || {
        let config = spirula_config::start_daemon(&cli.config, Role::Osd)?;
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let outcome = runtime.block_on(run(config, classes));
        runtime.shutdown_background();
        outcome
    };
    match start() {
        Ok(()) => ExitCode::SUCCESS,
        Err(fatal) => {
            // `eprintln!` would panic when the log's disk is full.
            let _ = writeln!(std::io::stderr(), "spirula-osd: {fatal}");
            if matches!(fatal, Fatal::Restart(_)) {
                let _ = writeln!(std::io::stderr(), "spirula-osd: cannot start again: {}", start_over());
            }
            ExitCode::FAILURE
        }
    }
}

/// Replaces the process by a new run of its program, and returns only if that fails. RocksDB takes no write after
/// a failed one, and the PGs' memory may be ahead of the disk, so nothing of this run can be kept.
fn start_over() -> std::io::Error {
    let mut arguments = std::env::args_os();
    let name = arguments.next().unwrap_or_default();
    // An upgrade may have replaced the file, and then only this link leads to the program that is running.
    let program = std::env::current_exe().ok().filter(|program| program.exists());
    Command::new(program.unwrap_or_else(|| "/proc/self/exe".into())).arg0(name).args(arguments).exec()
}

/// Keeps trying for as long as the store lacks something that an operator can free, such as space or open files.
async fn open_store(
    folder: &Path,
    budget: Budget,
    monitors: &MonClient,
    id: OsdId,
) -> Result<RocksStore, Fatal> {
    let mut is_reported = false;
    loop {
        let fatal = match RocksStore::open(folder, budget) {
            Ok(store) => return Ok(store),
            Err(error) => Fatal::from(error),
        };
        if !matches!(fatal, Fatal::Open(OpenError::Exhausted { .. })) {
            store_failure::report(monitors, id, &fatal).await;
            return Err(fatal);
        }
        if !std::mem::replace(&mut is_reported, true) {
            tracing::error!("{fatal}. {id} goes on trying");
            store_failure::report(monitors, id, &fatal).await;
        }
        tokio::time::sleep(RETRY_PAUSE).await;
    }
}

async fn run(config: Config, classes: Registry) -> Result<(), Fatal> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let name = &config.name().id;
    let id =
        name.parse().ok().filter(|id| *id < i32::MAX as u32).ok_or_else(|| Fatal::BadId(name.clone()))?;
    // This runtime has one thread, so the span also covers the tasks that it spawns.
    let _span = enter_log_span(OsdId(id));
    let net = Net::from_config(&config)?;
    let monitors = MonClient::new(net.clone(), config.monitor_addresses())?;
    let settings = Settings::read(&config);
    let folder = config.get(&OSD_DATA);
    let store = tokio::select! {
        store = open_store(&folder, settings.budget, &monitors, OsdId(id)) => Arc::new(store?),
        _ = terminate.recv() => return Ok(()),
        _ = interrupt.recv() => return Ok(()),
    };
    if let Some(cause) = store.table_damage() {
        let folder = folder.display();
        tracing::error!(%folder, "a column of the store is not compacted, so the store must be replaced: {cause}");
    }

    let listener = net::listen(&config.get(&PUBLIC_ADDR)).await?;
    let address = listener.local_addr()?;
    if address.ip().is_unspecified() {
        return Err(Fatal::UnspecifiedAddress(address));
    }
    let heartbeat_address = SocketAddr::new(address.ip(), config.get(&OSD_HEARTBEAT_PORT) as u16);
    let heartbeat_listener = net::listen(&heartbeat_address.to_string()).await?;

    let osd = Arc::new(Osd {
        id: OsdId(id),
        net,
        store,
        classes: Arc::new(classes),
        settings: watch::Sender::new(Arc::new(settings)),
    });
    let current = CurrentRun::new(osd.id);
    let data_thread = DataThread::spawn(
        osd.clone(),
        current.clone(),
        listener.into_std()?,
        heartbeat_listener.local_addr()?.port(),
    )?;
    let heartbeats =
        Routes::new(HeartbeatsServer::new(HeartbeatService { osd: osd.clone(), current: current.clone() }));
    let mut lifecycle =
        Lifecycle::new(osd.clone(), current, config, address.to_string(), data_thread, monitors.clone());
    let mut outcome = tokio::select! {
        failed = lifecycle.run() => failed,
        failed = osd.net.serve(heartbeat_listener, heartbeats) => failed.map_err(Fatal::from),
        _ = terminate.recv() => Ok(()),
        _ = interrupt.recv() => Ok(()),
    };
    outcome = outcome.map_err(|fatal| match fatal {
        Fatal::Store(error) if osd.store.is_cured_by_restart() => Fatal::Restart(error.to_string()),
        Fatal::Open(OpenError::Exhausted { cause, .. }) => Fatal::Restart(cause),
        fatal => fatal,
    });
    abort_if_exit_hangs(outcome.as_ref().map_or_else(Fatal::to_string, |()| "it was told to stop".into()));
    if outcome.is_ok() {
        tracing::info!("{} is stopping", osd.id);
        outcome = lifecycle.shut_down().await;
    }
    // This ends the data thread and closes the port, so after a failure peers find out at once.
    drop(lifecycle);
    if let Err(fatal) = &outcome {
        store_failure::report(&monitors, osd.id, fatal).await;
    }
    osd.store.halt();
    if matches!(outcome, Err(Fatal::Restart(_))) {
        // A signal that has come meanwhile must stop the OSD now, since the restarted program would not see it.
        tokio::select! {
            () = tokio::time::sleep(RETRY_PAUSE) => {}
            _ = terminate.recv() => return Ok(()),
            _ = interrupt.recv() => return Ok(()),
        }
    }
    outcome
}

fn abort_if_exit_hangs(why: String) {
    let _ = std::thread::Builder::new().name("exit".into()).spawn(move || {
        std::thread::sleep(EXIT_TIMEOUT);
        tracing::error!(
            "aborting, since the disk has held up the exit for {EXIT_TIMEOUT:?}; it began because {why}"
        );
        std::process::abort();
    });
}
