//! The streams between OSDs: one for each pair. A link numbers the messages, so that none is lost with a stream.

mod connect;
mod input;
mod links;
mod shared_link;
mod stall;

pub use input::PeerInput;
pub use links::{BrokenLink, Links};
use spirula_osdmap::{Epoch, OsdId};
use spirula_pg::link::Run;
use spirula_proto::pb::osd as pb;

pub struct Exchange;

impl spirula_proto::bulk::Rpc for Exchange {
    const SERVICE: &'static str = pb::links_server::SERVICE_NAME;
    const PATH: &'static str = "/spirula.osd.Links/Exchange";
    /// Above the backlog at which a link overflows, so no message is ever too large to deliver.
    const MAX_MESSAGE: usize = 1 << 30;
    type Up = pb::PeerFrame;
    type Down = pb::PeerFrame;
}

pub fn run_to_wire(run: Run) -> pb::Run {
    pb::Run { osd: run.osd.0, up_from: run.up_from.0 }
}

pub fn run_from_wire(run: pb::Run) -> Run {
    Run { osd: OsdId(run.osd), up_from: Epoch(run.up_from) }
}
