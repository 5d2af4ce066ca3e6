//! Every operator's command, declared once with its arguments, its help, its access rule and the daemon that answers.
//! No I/O. The grammar of `spirula`, the access check, the client's routing, `docs/commands.md` and Ceph's JSON form
//! all come from these declarations.
//!
//! To add a command, declare it in the file of the daemon that answers (`declare.rs` explains the syntax). The
//! compiler then points at the `match` that needs its handler. `UPDATE_DOCS=1 cargo test -p spirula-commands` adds it
//! to the reference, and `auth/tests/auth/commands.rs` must be told who may run it.
//!
//! ```
//! use spirula_commands::OsdSet;
//!
//! let command = OsdSet { key: spirula_osdmap::Flag::NoOut.into() };
//! assert_eq!(command.to_json(), serde_json::json!({"prefix": "osd set", "key": "noout"}));
//! ```

#[macro_use]
mod declare;

mod arguments;
mod catalog;
mod client;
mod mgr;
mod mon_changes;
mod mon_queries;
mod osd;
mod received;
mod spec;

pub use arguments::{Deferred, Json, OneOrMore, PoolRef, Text, UpTo, parse_bool, parse_number, parse_pg};
pub use catalog::{GROUPS, Group, all, find, listed};
pub use client::*;
pub use mgr::*;
pub use mon_changes::*;
pub use mon_queries::*;
pub use osd::*;
pub use received::{MgrCommand, MonCommand, OsdCommand, Received};
pub use spec::{AnsweredBy, Rule, Spec};
