//! What is known about the cluster at one moment, and the answers that follow from it. No I/O.
//!
//! The manager puts maps and statistics into a [`PgMap`], and takes a [`ClusterView`] from it. A client that finds no
//! manager makes a view from the maps alone, in which every PG is unknown.

mod answers;
mod capacity;
mod disruption;
#[cfg(test)]
mod example;
mod gateways;
pub mod health;
mod pg_map;
mod pgs;
mod stopping;
mod traffic;
mod view;

pub use answers::QUERIES;
pub use capacity::Space;
pub use disruption::{Disruptions, Moment, REQUESTS};
pub use gateways::{Gateway, Gateways};
pub use pg_map::PgMap;
pub use pgs::state_name;
pub use stopping::{cannot_spare_a_shard, some_of};
pub use traffic::{Rates, Traffic};
pub use view::{ClusterView, Monitors, Pg};
