//! Whose store this is. It lives inside the database, so that it cannot outlast the data.

use spirula_osdmap::OsdId;
use uuid::Uuid;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub fsid: Uuid,
    pub osd: OsdId,
    /// Chosen at random when the store is created, so that the monitors can tell an emptied folder from the old store.
    pub uuid: Uuid,
}

impl Identity {
    pub(crate) const KEY: &[u8] = b"identity";

    pub(crate) fn encode(&self) -> String {
        format!("{} {} {}", self.fsid, self.osd.0, self.uuid)
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let mut words = str::from_utf8(bytes).ok()?.split(' ');
        let fsid = words.next()?.parse().ok()?;
        let osd = OsdId(words.next()?.parse().ok()?);
        Some(Self { fsid, osd, uuid: words.next()?.parse().ok()? })
    }
}
