//! Clients whose requests were given back, because they could only wait and others needed their memory.
//!
//! Once one request of a client is dropped, so are all its later ones on the same thing, or they would overtake it.
//! When that can be served, the OSD hangs up on the client, which then sends everything again in order.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::RequestId;
use spirula_osdmap::ClientId;

use crate::driver::Effect;
use crate::env::Env;

#[derive(Default)]
struct Refused {
    clients: BTreeSet<ClientId>,
    are_recalled: bool,
}

/// `K` names what the requests waited for.
pub(crate) struct Backoff<K>(BTreeMap<K, Refused>);

impl<K> Default for Backoff<K> {
    fn default() -> Self {
        Self(BTreeMap::new())
    }
}

impl<K: Ord> Backoff<K> {
    pub fn give_back(&mut self, env: &mut Env, key: K, id: RequestId) {
        let refused = self.0.entry(key).or_default();
        refused.are_recalled &= !refused.clients.insert(id.client);
        env.count("backoff");
        env.drop_request(id);
    }

    /// Drops a new request if an earlier one of its client was given back, and says whether it did.
    pub fn refuses(&self, env: &mut Env, key: &K, id: RequestId) -> bool {
        let refuses = self.0.get(key).is_some_and(|refused| refused.clients.contains(&id.client));
        if refuses {
            env.drop_request(id);
        }
        refuses
    }

    pub fn recall(&mut self, env: &mut Env, can_be_served: impl Fn(&K) -> bool) {
        for (_, refused) in self.0.iter_mut().filter(|(key, it)| !it.are_recalled && can_be_served(key)) {
            refused.are_recalled = true;
            env.count("backoff_recalled");
            env.effects.extend(refused.clients.iter().copied().map(Effect::HangUp));
        }
    }

    pub fn client_left(&mut self, client: ClientId) {
        self.0.retain(|_, refused| {
            refused.clients.remove(&client);
            !refused.clients.is_empty()
        });
    }
}
