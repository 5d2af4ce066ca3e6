//! What the manager remembers: the OSDs' reports, the gateways, and who may stop which OSDs. No I/O.
//!
//! The manager feeds a [`PgMap`], and takes a [`spirula_view::ClusterView`] from it to answer a command.

mod disruption;
mod gateways;
mod pg_map;
mod traffic;

pub use disruption::{Disruptions, Moment};
pub use gateways::Gateways;
pub use pg_map::PgMap;
pub use traffic::Traffic;
