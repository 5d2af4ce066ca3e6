//! Keys, keyring files and capabilities: who someone is, and what they may do. `spirula-net` proves the first on
//! each connection, and the daemons ask this crate about the second.

mod caps;
mod commands;
mod directory;
mod key;
mod keyring;
mod rights;

pub use caps::{Access, Caps, Service};
pub use directory::{Directory, Holder};
pub use key::{Key, PublicKey, client_id, digest, random};
pub use keyring::{Keyring, MONITORS, find_key, save_secret};
pub use rights::{CapTexts, Rights};
