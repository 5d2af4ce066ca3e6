//! The public half of the keys, as the monitors publish it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{CapTexts, PublicKey};

/// Daemons are told of everyone. Clients are told only the keys of OSDs and managers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// Grows with each change.
    pub version: u64,
    /// By name. Monitors are not in it, since every key carries theirs.
    pub holders: BTreeMap<String, Holder>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The newest first. There are two while one replaces the other.
    pub keys: Vec<PublicKey>,
    pub caps: CapTexts,
}
