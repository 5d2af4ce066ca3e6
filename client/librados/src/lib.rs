//! `libspirula_rados.so`: the functions of Ceph's `librados.h`, over the Rust client.
//!
//! [`api`] has the exported functions, in safe Rust. They reach the caller's memory only through the argument
//! types of [`pointers`], and run inside a [`guard`] that turns errors and panics into return values.

#![allow(unsafe_code)]
#![deny(clippy::undocumented_unsafe_blocks)]

mod action;
mod api;
mod batch;
mod completion;
mod engine;
mod flush;
mod guard;
mod ioctx;
mod pointers;
mod rows;
mod session;
mod settings;
mod watches;

// Requests are allocated by one thread and freed by another, which glibc's allocator is slow at.
// The program's own `malloc` is not replaced.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;
