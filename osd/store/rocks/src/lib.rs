//! An OSD's [`Store`](spirula_store::Store) on one RocksDB, with a column family for each column.

mod blob_file;
mod damaged_tables;
mod database;
mod error;
mod folder;
mod garbage;
mod identity;
mod open;
mod reclaim;
mod relocate;
mod reserve;
mod store;
mod tuning;
mod usage;
mod watermark;

pub use error::{OpenError, REPLACE_STORE};
pub use identity::Identity;
pub use store::RocksStore;
pub use tuning::Budget;
pub use usage::DiskUsage;
