//! What the shards of a PG say to each other.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spirula_osdmap::PgId;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct PeerMessage {
    pg: PgId,
}

impl PeerMessage {
    pub fn pg(&self) -> PgId {
        self.pg
    }

    /// A name for counting, such as `write`, `written`, `read` or `read_done`.
    pub fn kind(&self) -> &'static str {
        "none"
    }

    /// A header, and the bulk data that it refers to, which is not copied.
    pub fn encode(self) -> (Bytes, Vec<Bytes>) {
        (postcard::to_stdvec(&self).expect("encoding to memory cannot fail").into(), Vec::new())
    }

    pub fn decode(header: &[u8], _payloads: Vec<Bytes>) -> Result<Self, postcard::Error> {
        postcard::from_bytes(header)
    }
}
