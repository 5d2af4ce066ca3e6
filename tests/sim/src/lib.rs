//! Runs the real PG, monitor and client code on one thread, from one seed, in virtual time.
//!
//! [`random::run`] is a whole run under random faults. Scripted tests build a [`Sim`] from a [`Shape`].

pub mod check;
pub mod classes;
pub mod cluster;
mod model;
mod operator;
pub mod random;
mod restored_monitor;
mod rot;
mod script;
mod shape;
mod sim;
mod trace;

pub use restored_monitor::RestoredMonitor;
pub use rot::Backup;
pub use script::{Sent, object};
pub use shape::Shape;
pub use sim::Sim;
