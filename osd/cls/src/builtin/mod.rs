//! The classes that every OSD has.

pub mod digest;
pub mod hello;
mod lock;
pub mod numops;
pub mod refcount;
pub mod version;

use crate::Registry;

impl Registry {
    /// A registry with `digest`, `hello`, `lock`, `numops`, `refcount` and `version`.
    pub fn builtin() -> Self {
        let mut registry = Self::default();
        digest::register(&mut registry);
        hello::register(&mut registry);
        lock::register(&mut registry);
        numops::register(&mut registry);
        refcount::register(&mut registry);
        version::register(&mut registry);
        registry
    }
}
