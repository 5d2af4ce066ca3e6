//! The gRPC services for clients and other OSDs. Each checks its caller, and hands the call to the current run.

mod clients;
mod heartbeats;
mod peers;

pub use clients::ClientService;
pub use heartbeats::HeartbeatService;
pub use peers::PeerService;
