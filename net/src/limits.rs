//! Limits on how many connections a daemon keeps open.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use rustix::process::{Resource, getrlimit};
use spirula_config::options::global::MAX_CLIENT_CONNECTIONS;
use spirula_config::{Config, Name, Role};

/// Each daemon has a limit of its own, so that neither clients nor another daemon can use up its connections.
const MAX_CONNECTIONS_OF_A_DAEMON: u64 = 256;

/// A part of the process's limit on open files. Its store needs half of them, and fails if connections leave it none.
pub(super) fn share_of_open_files(divisor: u64) -> u64 {
    getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / divisor
}

/// The open connections of each daemon and, under `None`, of all clients.
#[derive(Default)]
pub(super) struct ConnectionCounts(Mutex<BTreeMap<Option<Name>, u64>>);

/// Counts as one connection until it is dropped.
pub(super) struct ConnectionSlot {
    counts: Arc<ConnectionCounts>,
    group: Option<Name>,
}

impl ConnectionCounts {
    pub fn take(self: &Arc<Self>, name: &Name, config: &Config) -> Result<ConnectionSlot, String> {
        let (group, limit, whom) = match name.role {
            Role::Client => (
                None,
                config.get(&MAX_CLIENT_CONNECTIONS).min(share_of_open_files(4)),
                "clients (max_client_connections, or a quarter of its limit on open files)",
            ),
            _ => (Some(name.clone()), MAX_CONNECTIONS_OF_A_DAEMON, "one daemon"),
        };
        let mut groups = self.0.lock();
        let taken = groups.entry(group.clone()).or_default();
        if *taken >= limit {
            return Err(format!("it takes at most {limit} connections from {whom}; close some"));
        }
        *taken += 1;
        Ok(ConnectionSlot { counts: self.clone(), group })
    }
}

impl Drop for ConnectionSlot {
    fn drop(&mut self) {
        self.counts.0.lock().entry(self.group.take()).and_modify(|taken| *taken -= 1);
    }
}
