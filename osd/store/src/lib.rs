//! An OSD's disk, as an ordered key-value store with atomic batches.

mod store;

pub use store::{Batch, Change, Column, Store, StoreError};
