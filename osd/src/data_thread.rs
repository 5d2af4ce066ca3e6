//! The thread that owns the OSD's port and every stream on it, and runs the router of each run.

use std::sync::Arc;
use std::{io, thread};

use spirula_osdmap::OsdMap;
use spirula_proto::bulk;
use spirula_proto::pb::osd::admin_server::AdminServer;
use spirula_proto::pb::osd::peers_server::PeersServer;
use tokio::runtime::{Builder, LocalOptions};
use tokio::sync::{mpsc, oneshot};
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
                // On a local runtime the router is an ordinary task, and waking it takes no system call.
                let runtime = Builder::new_current_thread().enable_all().build_local(LocalOptions::default());
                let served = runtime.map_err(Fatal::from).and_then(|runtime| {
                    runtime.block_on(serve(osd, current, &listener, heartbeat_port, queue))
                });
                if let Err(error) = served {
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
