//! Maps as bytes: MessagePack with named fields, so that a later release can add some.
//!
//! An older release skips a field that it does not know, but refuses a map with an unknown variant of an enum. So a
//! new flag or level needs a new field, for as long as older clients are to work.

use serde::Serialize;
use uuid::Uuid;

use crate::{Epoch, Incremental, OsdMap, OtherHistory};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadMap {
    #[error("the bytes are not an encoded map: {0}")]
    Malformed(String),
    #[error("the map is not valid: {0}")]
    Invalid(String),
    #[error("the map is of cluster {theirs}, not of {ours}")]
    OtherCluster { ours: Uuid, theirs: Uuid },
    #[error("epoch {got} does not follow epoch {have}")]
    NotNext { have: Epoch, got: Epoch },
    #[error(transparent)]
    OtherHistory(#[from] OtherHistory),
}

fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("maps hold nothing that MessagePack lacks")
}

impl Incremental {
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    /// Decodes an incremental. Its contents are checked only when it is applied.
    pub fn decode(bytes: &[u8]) -> Result<Self, BadMap> {
        rmp_serde::from_slice(bytes).map_err(|error| BadMap::Malformed(error.to_string()))
    }
}

impl OsdMap {
    pub fn encode(&self) -> Vec<u8> {
        encode(self)
    }

    pub fn decode(bytes: &[u8]) -> Result<Self, BadMap> {
        let map: Self = rmp_serde::from_slice(bytes).map_err(|error| BadMap::Malformed(error.to_string()))?;
        map.validate()?;
        Ok(map)
    }
}
