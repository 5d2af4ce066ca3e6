//! Block images on any pool with omap, and an NBD server for them.
//!
//! [`Images`] is a pool's directory, and [`Image`] is an open image or snapshot. docs/block.md explains how
//! they are stored, and why a command can be killed at any point.

mod batch;
mod config;
mod creation;
mod guests;
mod header_object;
mod image;
mod images;
mod lock;
mod maintenance;
pub mod nbd;
mod objects;
mod qos;
mod read;
mod snapshots;
mod transfer;
mod usage;
mod view;
mod write;

pub use config::{Setting, Source, option};
pub use image::Image;
pub use images::{ImageName, Images, Info, Target};
pub use spirula_rbd_class::header::{Header, MAX_SIZE, OBJECT_SIZE, SnapState, Snapshot};
pub use usage::Usage;
