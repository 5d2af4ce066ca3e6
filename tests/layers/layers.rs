//! Checks that dependencies point one way, between crates and between their modules. It compiles none of them.

mod crates;
mod docs;
mod imports;
mod modules;
mod workspace;
