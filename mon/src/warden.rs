//! Turns the state's list of names into keys: the public ones for everyone, and a secret one for whoever may ask.

use std::sync::Arc;

use bytes::Bytes;
use parking_lot::Mutex;
use serde_json::Value;
use spirula_auth::{Directory, Holder, Key};
use spirula_config::Role;
use spirula_mon_state::{Entities, Entity, State};
use spirula_proto::net::Net;
use spirula_proto::packed::pack;
use tokio::sync::watch;

use crate::machine::Applied;

/// Clones share it.
#[derive(Clone)]
pub(crate) struct Warden {
    net: Net,
    root: Key,
    published: Arc<Mutex<Published>>,
}

#[derive(Default)]
struct Published {
    entities: Arc<Entities>,
    directory: Arc<Directory>,
    for_daemons: Bytes,
    /// Replaced only when a daemon's key changes, so that a new client's key is no news to all the others.
    for_clients: (Directory, Bytes),
}

impl Warden {
    pub fn new(net: Net) -> Self {
        Self { root: net.key(), net, published: Arc::default() }
    }

    /// Keeps a monitor that does not lead able to recognize callers.
    pub async fn follow(&self, mut applied: watch::Receiver<Applied>) {
        loop {
            self.publish(&applied.borrow_and_update().state);
            if applied.changed().await.is_err() {
                return std::future::pending().await;
            }
        }
    }

    /// From its return on, this monitor holds callers to the keys of that state or a later one.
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

    /// The packed directory for a subscriber. Its address changes only when it does.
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
