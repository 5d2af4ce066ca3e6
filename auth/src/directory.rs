//! The public half of the keys, as the monitors publish it.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::{CapTexts, PublicKey};

/// Who has a key. Daemons get every entry, and clients get only the keys of OSDs and managers.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Directory {
    /// Grows with each change.
    pub version: u64,
    /// The holders by name. The monitors are not among them, since every key contains the monitors' public key.
    pub holders: BTreeMap<String, Holder>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Holder {
    /// The keys that work, the newest first. There are two during a rotation.
    pub keys: Vec<PublicKey>,
    pub caps: CapTexts,
}
