//! Starts, stops, updates and drains a cluster's daemons.

mod any_platform;
mod docker;
mod drain;
mod error;
mod local;
mod names;
mod orchestrator;
mod platform;
pub mod rollout;
mod spec;

pub use any_platform::AnyPlatform;
pub use docker::{Docker, image_name};
pub use error::Error;
pub use local::{LocalCluster, Plan, Processes, free_address};
pub use orchestrator::{Event, Orchestrator};
pub use platform::{Deployed, Platform};
pub use spec::{Host, Parallelism, Policy, Spec};
