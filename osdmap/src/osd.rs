//! What the map records about one OSD.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::{Epoch, Flag, Fullness, Release, Weight};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Osd {
    /// The id of the OSD's store, so that an emptied data folder cannot pass for the old one.
    pub uuid: Uuid,
    /// The epoch in which this store took the OSD's id. It holds nothing from any interval that began earlier.
    pub created_at: Epoch,
    /// `HOST:PORT`.
    pub address: String,
    pub release: Release,
    pub up: bool,
    /// Down, and known to serve nothing: it said so, or its port refused a connection.
    /// A new primary need not wait out the leases of such an OSD.
    pub stopped: bool,
    /// The epoch of its last boot.
    pub up_from: Epoch,
    /// The last epoch in which it is known to have been alive as a primary.
    pub up_thru: Epoch,
    pub down_at: Epoch,
    /// When an operator declared its data lost.
    pub lost_at: Epoch,
    /// When it last booted with a store that knew nothing of the run before, as one from a backup does.
    /// Such a store may lack writes that it acknowledged earlier.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub restored_at: Option<Epoch>,
    /// The first and last epoch of its last run that ended in a clean shutdown.
    pub last_clean: (Epoch, Epoch),
    /// The failure of its store that stopped the OSD or kept it from starting, if there was one since its last boot.
    pub store_failure: Option<String>,
    /// The bucket that holds it.
    pub host: String,
    /// Its share of the data, by convention its size in TiB.
    pub crush_weight: Weight,
    /// The fraction of its share that it really takes. Zero is "out".
    pub reweight: Weight,
    pub flags: BTreeSet<Flag>,
    /// How full the OSD was at its last report.
    pub fullness: Fullness,
}

impl Osd {
    pub fn is_in(&self) -> bool {
        self.reweight > Weight::ZERO
    }

    /// Whether an operator has given up its data since it last booted.
    pub fn is_lost(&self) -> bool {
        self.lost_at > self.up_from
    }
}
