//! Whose keys are known, and the open connections that were authenticated with each.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Weak};
use std::task::Waker;
use std::time::Duration;

use futures::task::AtomicWaker;
use parking_lot::Mutex;
use rustls::pki_types::CertificateDer;
use spirula_auth::{CapTexts, Directory, Holder, PublicKey, Rights};
use spirula_config::{Name, Role};
use spirula_osdmap::{ClientId, OsdId};
use tokio::sync::watch;
use tonic::Status;

use super::certificate::{self, BadCertificate};

/// How long a daemon waits for the list of keys that a caller knows of.
const CATCH_UP: Duration = Duration::from_secs(2);
/// A monitor waits this long before it ends a connection whose key has changed, because the answer to the command
/// that changed the key may still have to be sent on it.
const MONITOR_REVOKE_DELAY: Duration = Duration::from_secs(1);

/// The proven other end of a connection.
#[derive(Debug)]
pub struct Peer {
    pub rights: Rights,
    /// The id that it has as a client of OSDs.
    pub client: ClientId,
    /// The version that the two ends agreed on.
    pub protocol: u32,
    pub is_encrypted: bool,
    key: PublicKey,
    caps: CapTexts,
    is_stale: AtomicBool,
    is_revoked: AtomicBool,
    reader: AtomicWaker,
}

impl Peer {
    pub fn name(&self) -> &Name {
        &self.rights.name
    }

    /// Refuses a message that claims to be from another daemon than this peer.
    pub fn must_be(&self, role: Role, id: impl std::fmt::Display) -> Result<(), Status> {
        let (name, claimed) = (self.name(), Name::new(role, id));
        let other =
            || Status::permission_denied(format!("permission denied: {name} cannot act as {claimed}"));
        (*name == claimed).then_some(()).ok_or_else(other)
    }

    pub fn must_be_osd(&self, osd: OsdId) -> Result<(), Status> {
        self.must_be(Role::Osd, osd.0)
    }

    /// Whether its key or its capabilities have changed since it connected.
    pub(super) fn is_stale(&self) -> bool {
        self.is_stale.load(Ordering::Acquire)
    }

    pub(super) fn is_revoked(&self) -> bool {
        self.is_revoked.load(Ordering::Acquire)
    }

    pub(super) fn wake_when_revoked(&self, waker: &Waker) {
        self.reader.register(waker);
    }

    fn revoke(&self) {
        self.is_revoked.store(true, Ordering::Release);
        self.reader.wake();
    }

    fn is_listed_in(&self, directory: &Directory) -> bool {
        let unchanged = |holder: &Holder| holder.keys.contains(&self.key) && holder.caps == self.caps;
        self.name().role == Role::Mon
            || directory.holders.get(&self.name().to_string()).is_some_and(unchanged)
    }
}

/// What a peer has said of itself, before its certificate is checked.
pub(super) struct Claim {
    pub name: Name,
    pub client: ClientId,
    pub protocol: u32,
    pub is_encrypted: bool,
}

pub(super) struct Trust {
    monitors: PublicKey,
    own_role: Role,
    directory: watch::Sender<Option<Arc<Directory>>>,
    /// The newest version that a monitor has spoken of.
    newest_version: AtomicU64,
    is_leading: AtomicBool,
    open: Mutex<Open>,
}

#[derive(Default)]
struct Open {
    peers: Vec<Weak<Peer>>,
    /// When `peers` has this many entries, those whose connections have closed are removed.
    sweep_at: usize,
}

impl Trust {
    pub fn new(monitors: PublicKey, own_role: Role) -> Self {
        let (newest_version, is_leading, open) = Default::default();
        Self { monitors, own_role, directory: watch::Sender::new(None), newest_version, is_leading, open }
    }

    pub fn learn(&self, directory: Arc<Directory>) {
        // The lock is held throughout, so that no peer is admitted by the old list and then missed by the loop below.
        let open = self.open.lock();
        if self.directory.borrow().as_ref().is_some_and(|known| known.version >= directory.version) {
            return;
        }
        self.directory.send_replace(Some(directory.clone()));
        for peer in open.peers.iter().filter_map(Weak::upgrade) {
            if peer.is_listed_in(&directory) || peer.is_stale.swap(true, Ordering::AcqRel) {
                continue;
            }
            tracing::info!("disconnecting {}, whose key or capabilities have changed", peer.name());
            if self.own_role == Role::Mon {
                tokio::spawn(async move {
                    tokio::time::sleep(MONITOR_REVOKE_DELAY).await;
                    peer.revoke();
                });
            } else {
                peer.revoke();
            }
        }
    }

    pub fn has_directory(&self) -> bool {
        self.directory.borrow().is_some()
    }

    /// The newest version of the list that this process has, or knows to exist.
    pub fn version(&self) -> u64 {
        let held = self.directory.borrow().as_ref().map_or(0, |directory| directory.version);
        held.max(self.newest_version.load(Ordering::Relaxed))
    }

    pub fn note_version(&self, version: u64) {
        self.newest_version.fetch_max(version, Ordering::Relaxed);
    }

    pub fn set_leading(&self, leading: bool) {
        self.is_leading.store(leading, Ordering::Release);
    }

    /// Waits for the list of keys that the caller knows of, so that a key which was just made or changed works at once.
    /// Returns whether our list is known to be new enough for a refusal to be final.
    pub async fn catch_up(&self, version: u64) -> bool {
        if self.own_role == Role::Mon {
            return self.is_leading.load(Ordering::Acquire);
        }
        let is_fresh =
            |known: &Option<Arc<Directory>>| known.as_ref().is_some_and(|it| it.version >= version);
        tokio::time::timeout(CATCH_UP, self.directory.subscribe().wait_for(is_fresh)).await.is_ok()
    }

    pub fn admit(&self, claim: Claim, certificate: &CertificateDer) -> Result<Arc<Peer>, BadCertificate> {
        let Claim { name, client, protocol, is_encrypted } = claim;
        let Holder { keys, caps } = match name.role {
            Role::Mon => Holder { keys: vec![self.monitors], ..Holder::default() },
            _ => {
                let directory = self.directory.borrow();
                directory
                    .as_ref()
                    .and_then(|it| it.holders.get(&name.to_string()))
                    .cloned()
                    .unwrap_or_default()
            }
        };
        let key = certificate::signer(certificate, &keys)?;
        let (rights, (is_stale, is_revoked, reader)) = (Rights::new(name, &caps), Default::default());
        let peer = Arc::new(Peer {
            rights,
            client,
            protocol,
            is_encrypted,
            key,
            caps,
            is_stale,
            is_revoked,
            reader,
        });

        let open = &mut *self.open.lock();
        if self.directory.borrow().as_ref().is_some_and(|directory| !peer.is_listed_in(directory)) {
            peer.is_stale.store(true, Ordering::Release);
            peer.revoke();
        }
        if open.peers.len() >= open.sweep_at {
            open.peers.retain(|peer| peer.strong_count() > 0);
            open.sweep_at = 2 * open.peers.len() + 16;
        }
        open.peers.push(Arc::downgrade(&peer));
        Ok(peer)
    }
}
