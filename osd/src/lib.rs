//! The OSD daemon: it drives `spirula-pg` with sockets, clocks and a disk.
//!
//! | Thread | Work |
//! |---|---|
//! | main | Maps, boots, heartbeats and reports: `lifecycle`, `heartbeat`, `reports` |
//! | data | Client and peer streams, the `router` between them, and the worker if there is only one |
//! | worker | One for each worker, if there are several: `workers` |
//! | net | With several workers, as many threads take the streams over from the data thread |
//! | syncer | Syncs the store |
//! | reader | Reads ahead for the workers, while reads go to the disk: `read_ahead` |
//!
//! A *run* lasts from one boot until a map shows the OSD down. A module uses only those below or beside it here, and
//! never in a cycle:
//!
//! | Modules | Role |
//! |---|---|
//! | `daemon`, `lifecycle`, `data_thread` | Start the process and each run |
//! | `rpc`, `admin`, `serving`, `reports` | Take calls and find the run that they are for; report on the run |
//! | `router` | Owns the parts of a run, and the one queue through which they reach it |
//! | `clients`, `peers`, `workers`, `syncer`, `ticker`, `space`, `heartbeat` | The parts. None knows the router |
//! | `osd`, `run_state`, `inbox` and the rest | What the parts share |
//!
//! To build an OSD with classes of your own, add them to a registry and call [`main`].

mod admin;
mod allocator;
mod clients;
mod clock;
mod daemon;
mod data_thread;
mod disk;
mod error;
mod heartbeat;
mod inbox;
mod inconsistent;
mod lifecycle;
mod location;
mod mgr_client;
mod osd;
mod peers;
mod progress;
mod read_ahead;
mod reports;
mod router;
mod rpc;
mod run_state;
mod serving;
mod settings;
mod space;
mod stats;
mod store_failure;
mod syncer;
mod ticker;
mod watchdog;
mod workers;

pub use daemon::main;
