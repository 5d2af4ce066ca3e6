//! An OSD's disk, as an ordered key-value store with atomic batches.

mod memory;
mod store;

pub use memory::{MemoryStore, SyncPoint, Traffic};
pub use store::{Batch, Change, Column, KeyVisitor, Store, StoreError, Visitor, apply_patch, stored_part};
