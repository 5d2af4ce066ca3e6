//! What the threads of an OSD share for the life of the process.

use std::sync::Arc;

use spirula_cls::Registry;
use spirula_net::Net;
use spirula_osdmap::OsdId;
use spirula_rocks::RocksStore;
use tokio::sync::watch;
use tonic::Status;
use tracing::span::EnteredSpan;

use crate::settings::Settings;

pub struct Osd {
    pub id: OsdId,
    pub net: Net,
    pub store: Arc<RocksStore>,
    pub classes: Arc<Registry>,
    pub settings: watch::Sender<Arc<Settings>>,
}

impl Osd {
    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Refuses a call that was meant for another OSD, which may have had this port before.
    pub fn confirm(&self, meant: u32) -> Result<(), Status> {
        let other = || Status::unavailable(format!("this is {}, not {}", self.id, OsdId(meant)));
        (meant == self.id.0).then_some(()).ok_or_else(other)
    }
}

/// Names the OSD in every line that this thread logs, those of its PGs included. A thread enters the span once, so
/// requests pay nothing for it. Its level is the highest, so that it exists whatever `log_level` is or becomes.
pub fn enter_log_span(osd: OsdId) -> EnteredSpan {
    tracing::error_span!(parent: None, "osd", id = osd.0).entered()
}
