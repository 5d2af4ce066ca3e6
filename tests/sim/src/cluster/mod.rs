//! The simulated nodes, and the time and the network between them.

mod agenda;
mod client;
mod monitor;
mod network;
mod osd;
mod service;
mod world;

pub use agenda::{Agenda, Delay};
pub use client::{Client, plain_request};
pub use monitor::{Monitor, MonitorBackup};
pub use network::Node;
pub use osd::{Input, Osd, Settings};
pub use service::Service;
pub use world::{Counters, Happening, Timing, World};
