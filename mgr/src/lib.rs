//! The manager daemon: it gathers the OSDs' statistics, and serves what follows from them.

mod disruptions;
mod http;
mod manager;
mod metrics;
mod service;

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use clap::Parser;
use spirula_client::internal::Admin;
use spirula_config::options::{global, mgr};
use spirula_config::{Args, Config, Role};
use spirula_net as net;
use spirula_ops::mon::Mgr;
use tokio::net::TcpListener;
use tokio::signal::unix::{SignalKind, signal};
use tracing::info;

use crate::disruptions::DisruptionController;
use crate::manager::Manager;

/// How long a stopping manager tries to tell the monitors, so that a standby takes over at once.
const HANDOVER_TIMEOUT: Duration = Duration::from_secs(1);

/// Gathers a Spirula cluster's statistics, and serves its health, metrics and status page
#[derive(Parser)]
#[command(name = "spirula-mgr", version)]
struct Cli {
    #[command(flatten)]
    config: Args,
}

pub fn main() -> Result<()> {
    let config = spirula_config::start_daemon(&Cli::parse().config, Role::Mgr)?;
    // There are two threads so that a large query does not hold up the beacon.
    tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?.block_on(run(config))
}

async fn run(config: Config) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let monitors = Admin::from_config(&config)?.monitors().clone();
    let (rpc, address) = listen(&config.get(&global::PUBLIC_ADDR)).await.context("public_addr")?;
    let mut services = BTreeMap::new();
    let mut web = None;
    if config.get(&mgr::MGR_HTTP) {
        let (listener, address) = listen(&config.get(&mgr::MGR_HTTP_ADDR)).await.context("mgr_http_addr")?;
        services
            .extend(["dashboard", "prometheus"].map(|name| (name.to_owned(), format!("http://{address}/"))));
        web = Some(listener);
    }
    info!("{} listens on {address}", config.name());
    let identity = Mgr { name: config.name().id.clone(), instance: fastrand::u64(..), address, services };
    let manager = Arc::new(Manager::new(config.clone(), monitors.clone(), identity.clone()));
    let disruptions = Arc::new(DisruptionController::new(manager.clone(), monitors.clone(), config));

    let mut beacons = tokio::spawn(manager.clone().send_beacons());
    tokio::select! {
        failed = monitors.net().serve(rpc, service::routes(manager.clone(), disruptions.clone())) => failed?,
        failed = http::serve(web, manager.clone(), disruptions.clone()) => failed?,
        refused = &mut beacons => refused??,
        panicked = tokio::spawn(manager.clone().follow_monitors()) => panicked?,
        panicked = tokio::spawn(manager.clone().take_samples()) => panicked?,
        panicked = tokio::spawn(disruptions.keep_observing()) => panicked?,
        _ = terminate.recv() => {}
        _ = interrupt.recv() => {}
    }
    info!("mgr.{} is stopping", identity.name);
    beacons.abort();
    let _ = tokio::time::timeout(HANDOVER_TIMEOUT, monitors.mgr_stopping(&identity)).await;
    Ok(())
}

/// Returns the listener and the address to announce. That address is numeric, since a container's host name means
/// nothing outside the container.
async fn listen(address: &str) -> Result<(TcpListener, String)> {
    let listener = net::listen(address).await?;
    let announced = listener.local_addr()?.to_string();
    Ok((listener, announced))
}
