//! What stops an OSD.

use std::io;

use spirula_net::NetError;
use spirula_rocks::{OpenError, REPLACE_STORE};
use spirula_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error(transparent)]
    Config(#[from] spirula_config::Error),
    #[error("{0:?} is not an OSD's id; give a number from 0, as in -i 3")]
    BadId(String),
    #[error("other machines cannot reach an OSD at {0}; set public_addr to one address of this machine")]
    UnspecifiedAddress(std::net::SocketAddr),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(
        "{0}. The OSD stops rather than risk wrong data. Check its disk, and start it again. {REPLACE_STORE}"
    )]
    Store(#[from] StoreError),
    /// The store has lost nothing that it acknowledged, and can be opened again.
    #[error("{0}. The OSD starts again by itself; remove nothing from its folder")]
    Restart(String),
    #[error(transparent)]
    Monitor(#[from] spirula_ops::Error),
    #[error("this OSD may not boot: {0}")]
    History(#[from] spirula_osdmap::OtherHistory),
    #[error(
        "this OSD was removed from the map. To use its disk for a new OSD, check that `spirula status` shows every PG \
         active and no unfound object, and only then empty its data folder"
    )]
    Removed,
    #[error("the system refused a thread or a socket: {0}; check this process's limits")]
    System(#[from] io::Error),
    #[error("{0} panicked, which is a bug; please report it with the log above")]
    Panicked(&'static str),
}
