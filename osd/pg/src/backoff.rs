//! Clients whose requests were dropped, because those could only wait and other requests needed their memory.
//!
//! Once one request of a client is dropped, so are all its later ones on the same thing, or they would overtake it.
//! When that can be served, the OSD hangs up on the client, which then sends everything again in order.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::RequestId;
use spirula_osdmap::ClientId;

use crate::driver::Effect;
use crate::env::Env;

#[derive(Default)]
struct Blocked {
    clients: BTreeSet<ClientId>,
    /// Whether the OSD has hung up on all of them. Each stays blocked until its stream has ended.
    are_unblocked: bool,
}

/// `K` names what the requests waited for.
pub(crate) struct Backoff<K>(BTreeMap<K, Blocked>);

impl<K> Default for Backoff<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Backoff<K> {
    /// Drops a request, and blocks its client's later ones on `key`.
    pub fn block(&mut self, env: &mut Env, key: K, id: RequestId) {
        let blocked = self.0.entry(key).or_default();
        blocked.are_unblocked &= !blocked.clients.insert(id.client);
        env.count("backoff");
        env.drop_request(id);
    }

    /// Drops a new request if an earlier one of its client was dropped, and says whether it did.
    pub fn refuses(&self, env: &mut Env, key: &K, id: RequestId) -> bool {
        let refuses = self.0.get(key).is_some_and(|blocked| blocked.clients.contains(&id.client));
        if refuses {
            env.drop_request(id);
        }
        refuses
    }

    /// Hangs up on the clients whose requests can now be served, so that they resend them.
    pub fn unblock(&mut self, env: &mut Env, can_be_served: impl Fn(&K) -> bool) {
        for (_, blocked) in self.0.iter_mut().filter(|(key, it)| !it.are_unblocked && can_be_served(key)) {
            blocked.are_unblocked = true;
            env.count("backoff_recalled");
            env.effects.extend(blocked.clients.iter().copied().map(Effect::HangUp));
        }
    }

    pub fn client_left(&mut self, client: ClientId) {
        self.0.retain(|_, blocked| {
            blocked.clients.remove(&client);
            !blocked.clients.is_empty()
        });
    }
}
