//! The OSD daemon: it drives `spirula-pg` with sockets, clocks and a disk.
//!
//! | Thread | Work |
//! |---|---|
//! | main | Maps, boots, heartbeats and reports: `lifecycle`, `heartbeat`, `reports` |
//! | data | Client and peer streams, the `router` between them, and the worker if there is only one |
//! | worker | One for each worker, if there are several: `crew` |
//! | committer | Syncs the store |
//!
//! To build an OSD with classes of your own, add them to a registry and call [`main`].

mod admin;
mod allocator;
mod board;
mod clients;
mod clock;
mod committer;
mod crew;
mod daemon;
mod data_thread;
mod error;
mod findings;
mod heartbeat;
mod last_words;
mod lifecycle;
mod location;
mod mgr_client;
mod peers;
mod progress;
mod pulse;
mod reports;
mod router;
mod serving;
mod settings;
mod space;
mod ticker;

pub use daemon::main;
