//! The `digest` class: hashes an object on the OSD, so that its data need not travel to the client.

use sha2::{Digest, Sha256};

use crate::{Error, Object, Raw, Registry, Signature};

/// Returns the hash in hexadecimal.
pub const SHA256: Signature<(), Raw> = Signature::new("digest", "sha256");
/// Writes the hash in hexadecimal to the omap key `sha256`.
pub const STORE: Signature<(), ()> = Signature::new("digest", "store");

/// The bytes that are read at a time. This bounds the method's memory, and the time for which it keeps a worker from
/// other requests.
const PIECE: u64 = 1 << 20;

pub(super) fn register(registry: &mut Registry) {
    registry.reader(SHA256, |object, ()| Ok(Raw(sha256(object)?.into())));
    registry.writer(STORE, |object, ()| {
        let hash = sha256(object)?;
        object.omap_set("sha256", hash)
    });
}

fn sha256(object: &mut Object) -> Result<String, Error> {
    let mut hasher = Sha256::new();
    for offset in (0..object.stat()?.size).step_by(PIECE as usize) {
        hasher.update(object.read(offset, PIECE)?);
    }
    Ok(hex(&hasher.finalize()))
}

pub(super) fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}
