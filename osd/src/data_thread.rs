//! The thread that owns the OSD's port and runs the router of each run, and the threads that carry its streams.

use std::sync::Arc;
use std::{io, thread};

use spirula_osdmap::{OsdId, OsdMap};
use spirula_proto::bulk;
use spirula_proto::pb::osd::admin_server::AdminServer;
use spirula_proto::pb::osd::peers_server::PeersServer;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
use tokio::task::LocalSet;
use tonic::service::Routes;

use crate::admin::AdminService;
use crate::error::Fatal;
use crate::osd::{Osd, enter_log_span};
use crate::router::{self, Input, Interruption};
use crate::rpc::{ClientService, PeerService};
use crate::serving::{CurrentRun, Serving};

pub type Outcome = Result<(), Interruption>;

struct Start {
    serving: Serving,
    maps: Vec<Arc<OsdMap>>,
    inputs: mpsc::UnboundedReceiver<Input>,
    outcome: oneshot::Sender<Outcome>,
}

pub struct DataThread {
    starts: mpsc::UnboundedSender<Start>,
}

impl DataThread {
    pub fn spawn(
        osd: Arc<Osd>,
        current: CurrentRun,
        listener: std::net::TcpListener,
        heartbeat_port: u16,
    ) -> io::Result<Self> {
        let (starts, queue) = mpsc::unbounded_channel();
        thread::Builder::new().name("data".into()).stack_size(crate::workers::STACK_BYTES).spawn(
            move || {
                let _span = enter_log_span(osd.id);
                let (id, threads) = (osd.id, osd.settings().workers);
                if let Err(error) = run(id, threads, serve(osd, current, &listener, heartbeat_port, queue)) {
                    tracing::error!(%error, "the data thread has stopped");
                }
                // Peers take a refused connection as proof that no worker serves, so the port closes last.
                drop(listener);
            },
        )?;
        Ok(Self { starts })
    }

    /// Starts a run's router. The outcome arrives once it has stopped serving, or never if it panicked.
    pub fn start(
        &self,
        serving: Serving,
        maps: Vec<Arc<OsdMap>>,
        inputs: mpsc::UnboundedReceiver<Input>,
    ) -> oneshot::Receiver<Outcome> {
        let (outcome, ended) = oneshot::channel();
        let _ = self.starts.send(Start { serving, maps, inputs, outcome });
        ended
    }
}

/// With one thread, the streams share this one with the router, and waking each other takes no system call. With more,
/// the framing, checksums and encryption of different connections run side by side.
fn run(osd: OsdId, threads: usize, work: impl Future<Output = Result<(), Fatal>>) -> Result<(), Fatal> {
    if threads == 1 {
        return Builder::new_current_thread()
            .enable_all()
            .build_local(LocalOptions::default())?
            .block_on(work);
    }
    let runtime = Builder::new_multi_thread()
        .worker_threads(threads)
        .thread_name("net")
        .on_thread_start(move || std::mem::forget(enter_log_span(osd)))
        .enable_all()
        .build()?;
    LocalSet::new().block_on(&runtime, work)
}

async fn serve(
    osd: Arc<Osd>,
    current: CurrentRun,
    listener: &std::net::TcpListener,
    heartbeat_port: u16,
    mut starts: mpsc::UnboundedReceiver<Start>,
) -> Result<(), Fatal> {
    let peers = PeerService { osd: osd.clone(), current: current.clone(), heartbeat_port };
    let routes = Routes::new(bulk::Server::new(ClientService { osd: osd.clone(), current: current.clone() }))
        .add_service(bulk::Server::new(peers.clone()))
        .add_service(PeersServer::new(peers))
        .add_service(AdminServer::new(AdminService { osd: osd.clone(), current }));
    let server = osd.net.serve(tokio::net::TcpListener::from_std(listener.try_clone()?)?, routes);
    let runs = async {
        while let Some(Start { serving, maps, inputs, outcome }) = starts.recv().await {
            let run = router::serve(osd.clone(), serving.state, maps, serving.inbox, inputs);
            tokio::task::spawn_local(async move { drop(outcome.send(run.await)) });
        }
    };
    tokio::select! {
        served = server => Ok(served?),
        () = runs => Ok(()),
    }
}
