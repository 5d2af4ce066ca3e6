//! Starts and stops a cluster's daemons.

mod error;
mod local;

pub use error::Error;
pub use local::{LocalCluster, Plan};
pub use rustix::process::Signal;
