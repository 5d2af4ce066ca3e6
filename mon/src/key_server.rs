//! Derives keys from the state's list of entities: the public keys that daemons and clients check, and the secret ones
//! that `auth` commands show.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use spirula_auth::{Directory, Holder, Key};
use spirula_config::Role;
use spirula_mon_state::{Entities, Entity, State};
use spirula_net::Net;
use spirula_proto::packed::pack;
use tokio::sync::watch;

use crate::machine::Applied;

/// Clones share the published keys.
#[derive(Clone)]
pub(crate) struct KeyServer {
    net: Net,
    root: Key,
    published: Arc<Mutex<Published>>,
}

#[derive(Default)]
struct Published {
    entities: Arc<Entities>,
    directory: Arc<Directory>,
    for_daemons: Bytes,
    /// The daemons' keys alone. It is replaced only when one of those changes, so that adding a client's key sends
    /// nothing to the other clients.
    for_clients: (Directory, Bytes),
}

impl KeyServer {
    pub fn new(net: Net) -> Self {
        Self { root: net.key(), net, published: Arc::default() }
    }

    /// Publishes the keys of each new state, so that a monitor that does not lead can authenticate callers too. It
    /// never returns.
    pub async fn follow(&self, mut applied: watch::Receiver<Applied>) {
        loop {
            self.publish(&applied.borrow_and_update().state);
            if applied.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// Once this returns, the monitor checks callers against the keys of `state`, or of a later state.
    pub fn publish(&self, state: &State) {
        let (entities, published) = (state.entities(), &mut *self.published.lock());
        if entities.version <= published.entities.version && !published.for_daemons.is_empty() {
            return;
        }
        let holder = |(name, entity): (&String, &Entity)| {
            let unchanged = published.entities.by_name.get(name) == Some(entity);
            let known = published.directory.holders.get(name).filter(|_| unchanged).cloned();
            let serials = [entity.serial].into_iter().chain(entity.old);
            let keys = || serials.map(|serial| self.root.derive(name, serial).public()).collect();
            (name.clone(), known.unwrap_or_else(|| Holder { keys: keys(), caps: entity.caps.clone() }))
        };
        let (version, holders) = (entities.version, entities.by_name.iter().map(holder).collect());
        let directory = Arc::new(Directory { version, holders });

        let daemons = directory.holders.iter().filter(|(name, _)| !name.starts_with("client."));
        let bare = |holder: &Holder| Holder { keys: holder.keys.clone(), ..Holder::default() };
        let daemons =
            Directory { version, holders: daemons.map(|(name, it)| (name.clone(), bare(it))).collect() };
        if daemons.holders != published.for_clients.0.holders || published.for_daemons.is_empty() {
            let packed = pack(&daemons);
            published.for_clients = (daemons, packed);
        }
        (published.for_daemons, published.entities) = (pack(&*directory), entities.clone());
        published.directory = directory.clone();
        self.net.learn(directory);
    }

    /// The encoded directory for a subscriber of this role. The same buffer is returned until it changes, so callers
    /// compare pointers to detect a change.
    pub fn directory_for(&self, role: Role, state: &State) -> Bytes {
        self.publish(state);
        let published = self.published.lock();
        if role == Role::Client { published.for_clients.1.clone() } else { published.for_daemons.clone() }
    }

    /// In the answer to an `auth` command, puts each key in place of its serial.
    pub fn reveal(&self, answer: &mut Value) {
        if let Value::Array(entries) = answer {
            return entries.iter_mut().for_each(|entry| self.reveal(entry));
        }
        if let Some((name, serial)) = answer["entity"].as_str().zip(answer["serial"].as_u64()) {
            let key = self.root.derive(name, serial).reveal();
            *answer = serde_json::json!({"entity": name, "key": key, "caps": answer["caps"]});
        }
    }
}
