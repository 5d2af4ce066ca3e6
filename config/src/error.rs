//! Why a setting was refused.

use std::io;
use std::path::PathBuf;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("there is no option {name:?}{}", suggestion(*.nearest))]
    UnknownOption { name: String, nearest: Option<&'static str> },
    #[error("{name} cannot be {value:?}: {reason}")]
    BadValue { name: String, value: String, reason: String },
    #[error(
        "{0:?} names nobody: write global, mon, mgr, osd, client, or a name such as osd.3 or client.admin"
    )]
    BadName(String),
    #[error("{0}")]
    BadArguments(String),
    #[error("{}, line {line}: {reason}", path.display())]
    Line { path: PathBuf, line: usize, reason: String },
    #[error("cannot read {}: {cause}; name the configuration file with -c FILE or $SPIRULA_CONF", path.display())]
    Unreadable { path: PathBuf, cause: io::Error },
    #[error("in the environment variable {variable}: {cause}")]
    Environment { variable: String, cause: Box<Error> },
    #[error("this processor lacks {0}; Spirula needs x86-64-v3 (Haswell, Excavator or later)")]
    OldProcessor(&'static str),
}

fn suggestion(nearest: Option<&str>) -> String {
    match nearest {
        Some(name) => format!("; the nearest is {name}"),
        None => "; `spirula config ls` lists them".to_owned(),
    }
}
