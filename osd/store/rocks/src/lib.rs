//! An OSD's [`Store`](spirula_store::Store) on one RocksDB, with a column family for each column.

mod database;
mod error;
mod folder;
mod identity;
mod reclaim;
mod store;
mod tuning;
mod usage;
mod watermark;

pub use error::OpenError;
pub use identity::Identity;
pub use store::RocksStore;
pub use tuning::Budget;
pub use usage::DiskUsage;
