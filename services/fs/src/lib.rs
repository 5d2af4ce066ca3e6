//! A shared POSIX file system in one pool, and its FUSE mount.
//!
//! There is no metadata server. Each [`FileSystem`] works on the pool's objects through the `fs` class, and
//! does its share of recovery. It checks no permissions: on a mount the kernel does.

mod attributes;
mod backend;
mod backoff;
mod cache;
pub mod catalog;
mod check;
mod data;
mod failure;
mod filesystem;
pub mod fuse;
mod intents;
mod listing;
mod locks;
mod names;
mod objects;
mod orphans;
mod pins;
mod session;

pub use backend::{Backend, IfFull, Space};
pub use check::{CheckReport, check};
pub use data::File;
pub use filesystem::{FileSystem, Settings, now, process_owner};
pub use listing::Listing;
pub use names::Replace;
pub use spirula_client::{Errno, Error, Result};
pub use spirula_fs_class::directory::Entry;
pub use spirula_fs_class::inode::{Attributes, Inode, Kind, OBJECT_SIZE};
pub use spirula_fs_class::locks::{Access, Family, Lock};
pub use spirula_fs_class::{Ino, MountId, Time, errno};
