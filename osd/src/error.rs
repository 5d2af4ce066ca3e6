//! What stops an OSD.

use std::io;

use spirula_proto::net::NetError;
use spirula_rocks::OpenError;
use spirula_store::StoreError;

#[derive(Debug, thiserror::Error)]
pub enum Fatal {
    #[error(transparent)]
    Config(#[from] spirula_config::Error),
    #[error("{0:?} is not an OSD's id; give a number from 0, as in -i 3")]
    BadId(String),
    #[error("other machines cannot reach an OSD at {0}; set public_addr to one address of this machine")]
    VagueAddress(std::net::SocketAddr),
    #[error(transparent)]
    Net(#[from] NetError),
    #[error(transparent)]
    Open(#[from] OpenError),
    #[error(
        "{0}. The OSD stops rather than risk wrong data. Check its disk; if it fails again after a restart, \
         run `spirula osd lost ID --yes-i-really-mean-it`, empty its folder and start it: its data is \
         rebuilt from the other OSDs"
    )]
    Store(#[from] StoreError),
    #[error(transparent)]
    Monitor(#[from] spirula_ops::Error),
    #[error("this OSD may not boot: {0}")]
    History(#[from] spirula_osdmap::OtherHistory),
    #[error("this OSD was removed from the map; empty its data folder before starting it again")]
    Removed,
    #[error("the system refused a thread or a socket: {0}; check this process's limits")]
    System(#[from] io::Error),
    #[error("{0} panicked, which is a bug; please report it with the log above")]
    Panicked(&'static str),
}
