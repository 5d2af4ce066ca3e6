//! The exported functions, by subject. `librados.h` documents each; comments here give only what differs.

mod applications;
mod commands;
mod completions;
mod conditions;
mod connection;
mod contexts;
mod cpp;
mod iterators;
mod listing;
mod locks;
mod notify;
mod objects;
mod pools;
mod read_ops;
mod snapshots;
mod strings;
mod unsupported;
mod write_ops;
