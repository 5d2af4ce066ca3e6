//! Which run is serving, for the calls that arrive on the OSD's ports. The ports outlive each run.

use std::sync::Arc;

use spirula_osdmap::{Epoch, OsdId};
use tokio::sync::watch;
use tonic::Status;

use crate::inbox::Inbox;
use crate::router::Input;
use crate::run_state::{RunState, within_catch_up};

/// A run, and the way to its router.
#[derive(Clone)]
pub struct Serving {
    pub state: Arc<RunState>,
    pub inbox: Inbox<Input>,
}

impl Serving {
    pub fn send(&self, input: Input) {
        self.inbox.send(input);
    }
}

/// Clones share it.
#[derive(Clone)]
pub struct CurrentRun {
    osd: OsdId,
    /// `None` between runs.
    serving: watch::Sender<Option<Serving>>,
}

impl CurrentRun {
    pub fn new(osd: OsdId) -> Self {
        Self { osd, serving: watch::Sender::new(None) }
    }

    pub fn set(&self, serving: Option<Serving>) {
        self.serving.send_replace(serving);
    }

    pub fn get(&self) -> Option<Serving> {
        self.serving.borrow().clone()
    }

    /// Waits for a run that has a map of at least this epoch.
    pub async fn at(&self, epoch: Epoch) -> Result<Serving, Status> {
        let mut runs = self.serving.subscribe();
        let caught_up = async {
            loop {
                let current = runs.borrow_and_update().clone();
                let reached = async {
                    let serving = current?;
                    serving.state.wait_for_map(epoch).await;
                    Some(serving)
                };
                tokio::select! {
                    Some(serving) = reached => return serving,
                    _ = runs.changed() => {}
                }
            }
        };
        within_catch_up(self.osd, epoch, caught_up).await
    }
}
