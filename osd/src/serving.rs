//! What the threads of an OSD share: for the life of the process, and for one run.

use std::sync::Arc;
use std::time::Duration;

use spirula_cls::Registry;
use spirula_net::Net;
use spirula_osdmap::{Epoch, OsdId, OsdMap};
use spirula_pg::link::Run;
use spirula_rocks::RocksStore;
use tokio::sync::{mpsc, watch};
use tonic::Status;

use crate::board::Board;
use crate::router::Input;
use crate::settings::Settings;

/// How long a caller that knows a newer map waits for this OSD to catch up. It then tries again.
const CATCH_UP: Duration = Duration::from_secs(10);

pub struct Osd {
    pub id: OsdId,
    pub net: Net,
    pub store: Arc<RocksStore>,
    pub classes: Arc<Registry>,
    pub settings: watch::Sender<Arc<Settings>>,
    /// `None` between runs.
    pub serving: watch::Sender<Option<Arc<Serving>>>,
}

/// One run, from the map that shows it up.
pub struct Serving {
    pub run: Run,
    /// It has no bound of its own: each request and each peer's frame in it holds a share of a budget.
    pub inbox: mpsc::UnboundedSender<Input>,
    /// A map shows here only once it is in the inbox, so what is sent after seeing it follows it.
    pub map: watch::Sender<Arc<OsdMap>>,
    pub board: Board,
}

impl Osd {
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// The current run, once it has a map of at least this epoch.
    pub async fn serving_at(&self, epoch: Epoch) -> Result<Arc<Serving>, Status> {
        let mut runs = self.serving.subscribe();
        let caught_up = async {
            loop {
                let current = runs.borrow_and_update().clone();
                tokio::select! {
                    Some(serving) = async { Some(current?.reach(epoch).await) } => return serving,
                    _ = runs.changed() => {}
                }
            }
        };
        let late = |_| Status::unavailable(format!("{} is not up in epoch {epoch} yet", self.id));
        tokio::time::timeout(CATCH_UP, caught_up).await.map_err(late)
    }

    /// A port can pass from one OSD to another.
    pub fn confirm(&self, meant: u32) -> Result<(), Status> {
        let other = || Status::unavailable(format!("this is {}, not {}", self.id, OsdId(meant)));
        (meant == self.id.0).then_some(()).ok_or_else(other)
    }
}

impl Serving {
    /// An input for a run that has ended is dropped.
    pub fn send(&self, input: Input) {
        let _ = self.inbox.send(input);
    }

    async fn reach(self: Arc<Self>, epoch: Epoch) -> Arc<Self> {
        let _ = self.map.subscribe().wait_for(|map| map.epoch >= epoch).await;
        self
    }
}
