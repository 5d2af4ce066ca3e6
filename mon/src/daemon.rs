//! Starts a monitor's parts, and stops them together.

use std::process::ExitCode;
use std::sync::Arc;

use clap::Parser;
use parking_lot::Mutex;
use spirula_config::options::{global, mon};
use spirula_config::{Config, Role};
use spirula_net::{self as net, Net};
use spirula_proto::pb::mon::monitor_server::MonitorServer;
use spirula_proto::pb::mon::raft_server::RaftServer;
use spirula_proto::sized;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::{mpsc, watch};
use tonic::service::Routes;
use tracing::info;

use crate::MonError;
use crate::bootstrap::{Bootstrap, MonHosts};
use crate::committed;
use crate::condition::Disk;
use crate::database::Database;
use crate::delays::Delays;
use crate::key_server::KeyServer;
use crate::leading::{self, Leading};
use crate::log::Log;
use crate::machine::{Applied, Machine};
use crate::members::Members;
use crate::peers::{Peers, Receiver};
use crate::raft::{self, Node, Raft};
use crate::service::{MAX_REQUEST, Service};

/// Runs one of a Spirula cluster's monitors, which agree on its maps, in the foreground.
#[derive(Parser)]
#[command(name = "spirula-mon", version)]
struct Cli {
    #[command(flatten)]
    config: spirula_config::Args,
}

pub fn main() -> ExitCode {
    match run_until_signalled(&Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("spirula-mon: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run_until_signalled(cli: &Cli) -> Result<(), MonError> {
    let config = spirula_config::start_daemon(&cli.config, Role::Mon)?;
    let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build();
    runtime.map_err(MonError::Process)?.block_on(async {
        let mut terminate = signal(SignalKind::terminate()).map_err(MonError::Process)?;
        let mut interrupt = signal(SignalKind::interrupt()).map_err(MonError::Process)?;
        let signalled = async {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        };
        run(config, signalled).await
    })
}

/// Serves until `stop` completes, or the monitor cannot go on.
pub async fn run(config: Config, stop: impl Future<Output = ()>) -> Result<(), MonError> {
    let fsid = config.get(&global::FSID);
    let fsid = fsid.parse().map_err(|_| MonError::BadFsid(fsid))?;
    let hosts = MonHosts::read(&config)?;
    let me = own_node(&config, &hosts)?;
    let net = Net::from_config(&config).map_err(MonError::Key)?;
    let (database, identity) = Database::open(&config.get(&mon::MON_DATA), fsid, &me.name)?;
    let listener = net::listen(&me.address).await?;
    info!("mon.{} of cluster {fsid} listens on {}", me.name, me.address);

    let (key_server, store) = (KeyServer::new(net.clone()), identity.store);
    let mut machine = Machine::load(database.clone(), fsid)?;
    let (applied, mut log) = (machine.applied(), Log::new(database.clone(), machine.covered().await));
    committed::resign(&mut log, &mut machine, store).await.map_err(MonError::database)?;
    let snapshots = machine.snapshots.clone();
    let gate = database.gate().clone();
    let settings = Arc::new(raft::settings(&config));
    let (delays, disk) = (Delays::new(&settings), Disk::default());
    let (peers, measuring) = (
        Peers::new(net.clone(), gate.clone(), delays.clone()),
        disk.keep_measuring(config.get(&mon::MON_DATA)),
    );
    let raft = Raft::new(store, settings, peers.clone(), log, machine).await.map_err(MonError::database)?;
    let members = Members {
        raft: raft.clone(),
        net: net.clone(),
        peers,
        disk: disk.clone(),
        store,
        me,
        changing: Arc::default(),
    };

    let (submit, requests) = mpsc::channel(leading::QUEUE);
    let serving = watch::Sender::new(false);
    let service =
        Service::new(members.clone(), applied.clone(), serving.subscribe(), submit, key_server.clone());
    let receiver = Receiver {
        raft: raft.clone(),
        store,
        gate,
        delays: delays.clone(),
        disk: disk.clone(),
        applied: applied.clone(),
        refused: Mutex::default(),
    };
    let routes = Routes::new(MonitorServer::new(service).max_decoding_message_size(MAX_REQUEST))
        .add_service(sized!(RaftServer::new(receiver)));
    let bootstrap = Bootstrap { members: members.clone(), hosts, database, applied: applied.clone() };
    let keys = key_server.follow(applied.clone());
    let central = follow_central(config.clone(), applied.clone());
    let leading = Leading {
        raft: raft.clone(),
        config,
        members,
        applied,
        requests,
        serving,
        key_server: key_server.clone(),
    };

    let outcome = tokio::select! {
        () = stop => Ok(()),
        () = keys => Ok(()),
        () = central => Ok(()),
        () = measuring => Ok(()),
        () = delays.delay_elections(&raft) => Ok(()),
        served = net.serve(listener, routes) => served.map_err(MonError::from),
        Err(error) = bootstrap.run() => Err(error),
        () = leading.run() => Err(MonError::database("Raft has stopped")),
    };
    // If Raft has failed, that is the cause of whatever else did.
    let health = raft::read_metrics(&raft, |now| now.running_state.clone().map_err(MonError::database));
    raft.shutdown().await.map_err(MonError::database)?;
    info!("stopped");
    snapshots.outcome().and(health).and(outcome)
}

/// Applies the central configuration (`config set`) to this monitor, also while it does not lead. It never returns.
async fn follow_central(config: Config, mut applied: watch::Receiver<Applied>) {
    let mut known = None;
    loop {
        {
            // The borrow is held during `set_central`, which keeps the state from changing. Otherwise this task could
            // overwrite a newer configuration that the leader's task has applied.
            let state = &applied.borrow_and_update().state;
            if known.as_ref() != Some(state.config()) {
                config.set_central(known.insert(state.config().clone()).entries());
            }
        }
        if applied.changed().await.is_err() {
            return std::future::pending().await;
        }
    }
}

fn own_node(config: &Config, hosts: &MonHosts) -> Result<Node, MonError> {
    let (name, mut address) = (config.name().id.clone(), config.get(&global::PUBLIC_ADDR));
    if address.ends_with(":0")
        && let Some(listed) = hosts.address_of(&name)
    {
        address.clone_from(listed);
    }
    if address.ends_with(":0") || address.starts_with("0.0.0.0:") || address.starts_with("[::]:") {
        return Err(MonError::NoAddress(address));
    }
    Ok(Node { name, address })
}
