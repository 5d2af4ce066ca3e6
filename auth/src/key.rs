//! A key: an Ed25519 seed, and the public key of the monitors whose cluster it belongs to.

use std::fmt;
use std::str::FromStr;

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use ring::rand::{SecureRandom, SystemRandom};
use ring::signature::{Ed25519KeyPair, KeyPair};
use ring::{digest, hmac};
use serde::{Deserialize, Serialize};
use spirula_config::Name;
use spirula_ops::{Errno, Error};

/// The format's version, and a byte that tells our keys from Ceph's.
const HEADER: [u8; 2] = [1, b'S'];

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PublicKey(pub [u8; 32]);

/// A secret key. It has no `Display`, and its `Debug` shows nothing, so only [`Key::reveal`] can put it in a text.
#[derive(Clone)]
pub struct Key {
    seed: [u8; 32],
    monitors: PublicKey,
}

impl Key {
    /// The monitors' key of a new cluster. Every other key is derived from it.
    pub fn for_new_cluster() -> Self {
        let seed = random();
        Self { seed, monitors: public_key(&key_pair(&seed)) }
    }

    /// Derives the key of a name and a serial from the monitors' key, which is `self`. The monitors can repeat this at
    /// any time, so they store no secrets.
    pub fn derive(&self, name: &str, serial: u64) -> Self {
        let secret = hmac::Key::new(hmac::HMAC_SHA256, &self.seed);
        let tag = hmac::sign(&secret, format!("spirula key {serial} {name}").as_bytes());
        Self { seed: tag.as_ref().try_into().expect("SHA-256 has 32 bytes"), monitors: self.monitors }
    }

    pub fn pair(&self) -> Ed25519KeyPair {
        key_pair(&self.seed)
    }

    pub fn public(&self) -> PublicKey {
        public_key(&self.pair())
    }

    /// The public key of this key's monitors, by which a real monitor of the cluster is recognized.
    pub fn monitors(&self) -> PublicKey {
        self.monitors
    }

    /// The secret, as a keyring holds it.
    pub fn reveal(&self) -> String {
        STANDARD.encode([&HEADER[..], &self.seed, &self.monitors.0].concat())
    }
}

fn key_pair(seed: &[u8; 32]) -> Ed25519KeyPair {
    Ed25519KeyPair::from_seed_unchecked(seed).expect("any 32 bytes are a seed")
}

fn public_key(pair: &Ed25519KeyPair) -> PublicKey {
    PublicKey(pair.public_key().as_ref().try_into().expect("an Ed25519 public key has 32 bytes"))
}

impl FromStr for Key {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bytes = STANDARD.decode(text.trim()).unwrap_or_default();
        let parts = bytes.strip_prefix(&HEADER).and_then(|body| body.split_first_chunk());
        let key = parts
            .and_then(|(seed, rest)| Some(Self { seed: *seed, monitors: PublicKey(rest.try_into().ok()?) }));
        key.ok_or_else(|| {
            let message =
                "this is not a Spirula key, which has 88 characters; copy it again from `spirula auth get`";
            Error::new(Errno::EINVAL, message)
        })
    }
}

impl PartialEq for Key {
    /// This need not take constant time, because it only ever compares a process's own keys.
    fn eq(&self, other: &Self) -> bool {
        (self.seed, self.monitors) == (other.seed, other.monitors)
    }
}

impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key(..)")
    }
}

pub fn random<const N: usize>() -> [u8; N] {
    let mut bytes = [0; N];
    SystemRandom::new().fill(&mut bytes).expect("the kernel gives random bytes");
    bytes
}

/// Hashes an id that a peer chose with the peer's name, so that no other name can produce the same id.
pub fn digest(name: &Name, chosen: &[u8; 16]) -> [u8; 16] {
    let hash = digest::digest(&digest::SHA256, &[chosen, name.to_string().as_bytes()].concat());
    *hash.as_ref().first_chunk().expect("SHA-256 has 32 bytes")
}

/// The id of a client, which is below 2^63. Others see the id in locks and watches, but cannot take it over, because
/// they never see the nonce.
pub fn client_id(name: &Name, nonce: &[u8; 16]) -> u64 {
    (u128::from_le_bytes(digest(name, nonce)) >> 65) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_derived_key_depends_on_the_cluster_the_name_and_the_serial() {
        let (ours, theirs) = (Key::for_new_cluster(), Key::for_new_cluster());
        let key = ours.derive("client.a", 1);
        assert_eq!(key, ours.derive("client.a", 1));
        assert_eq!(key.monitors(), ours.public());
        for other in
            [theirs.derive("client.a", 1), ours.derive("client.b", 1), ours.derive("client.a", 2), ours]
        {
            assert_ne!(key.public(), other.public());
        }
    }

    #[test]
    fn neither_a_key_nor_a_damaged_one_shows_in_a_message() {
        let key = Key::for_new_cluster();
        let text = key.reveal();
        assert_eq!((text.len(), text.parse::<Key>().unwrap()), (88, key.clone()));
        let shown = format!("{key:?} {:?}", text[..87].parse::<Key>().unwrap_err());
        assert!(!shown.contains(&text[4..12]), "{shown}");
    }
}
