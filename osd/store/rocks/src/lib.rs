//! An OSD's [`Store`](spirula_store::Store) on RocksDB: one database with a column family for each column, and one
//! for bulk data.

mod blob_file;
mod damaged_tables;
mod database;
mod error;
mod extents;
mod family;
mod folder;
mod identity;
mod log_padding;
mod open;
mod pointer;
mod reclaim;
mod reserve;
mod step;
mod store;
mod tuning;
mod usage;
mod value;
mod watermark;

pub use error::{OpenError, REPLACE_STORE};
pub use identity::Identity;
#[doc(hidden)]
pub use step::Step;
pub use store::RocksStore;
pub use tuning::Budget;
pub use usage::DiskUsage;
