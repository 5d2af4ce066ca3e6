//! Options, and the places that set them: flags, the environment, the file and the monitors.

mod address;
mod args;
mod ceph;
mod config;
mod error;
mod file;
mod log;
mod mon_host;
mod name;
mod option;
pub mod options;
mod paths;
mod start;
mod value;

pub use args::{Args, parse_assignment};
pub use ceph::is_ceph_only;
pub use config::{Config, DEFAULT_FILE};
pub use error::Error;
pub use file::{Entry, File, canonical_key, decode_text, quote, read_text, unquote};
pub use log::init_logging;
pub use name::{Name, Role, Section};
pub use option::{Kind, Opt, Spec};
pub use options::{find, nearest, validate};
pub use start::{check_cpu, start_daemon};
pub use value::{format_size, parse_bool, parse_duration, parse_size};
