//! Why a setting was refused.

use std::io;
use std::path::PathBuf;

/// Why a name, a setting or a configuration file was refused.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// No option has this name. `nearest` is the one that was most likely meant.
    #[error("there is no option {name:?}{}", suggestion(*.nearest))]
    UnknownOption { name: String, nearest: Option<&'static str> },
    /// The option `name` cannot have this value.
    #[error("{name} cannot be {value:?}: {reason}")]
    BadValue { name: String, value: String, reason: String },
    #[error(
        "{0:?} names nobody: write global, mon, mgr, osd, client, or a name such as osd.3 or client.admin"
    )]
    /// The text is not a name such as `client.admin`.
    BadName(String),
    #[error("{0}")]
    #[doc(hidden)]
    BadArguments(String),
    /// A line of a file is malformed. Lines count from 1.
    #[error("{}, line {line}: {reason}", path.display())]
    Line { path: PathBuf, line: usize, reason: String },
    /// The file is absent, cannot be opened or is too large.
    #[error("cannot read {}: {cause}; name the configuration file with -c FILE or $SPIRULA_CONF", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    /// An environment variable has a bad value.
    #[error("in the environment variable {variable}: {cause}")]
    Environment { variable: String, cause: Box<Error> },
    #[error("this processor lacks {0}; Spirula needs x86-64-v3 (Haswell, Excavator or later)")]
    #[doc(hidden)]
    OldProcessor(&'static str),
}

fn suggestion(nearest: Option<&str>) -> String {
    match nearest {
        Some(name) => format!("; the nearest is {name}"),
        None => "; `spirula config ls` lists them".to_owned(),
    }
}
