//! What is known about the cluster at one moment, and the answers that follow from it. No I/O.
//!
//! The manager makes a [`ClusterView`] from the maps and the OSDs' reports. A client that finds no manager
//! makes one from the maps alone, in which every PG is unknown.

mod answers;
mod capacity;
#[cfg(any(test, feature = "example"))]
pub mod example;
pub mod health;
mod pgs;
mod stopping;
mod view;

pub use capacity::Space;
pub use pgs::state_name;
pub use stopping::{StopCheck, StopImpact, cannot_spare_a_shard, max_of, some_of};
pub use view::{ClusterView, Gateway, Monitors, Pg, Rates, total};
