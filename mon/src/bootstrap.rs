//! How a monitor with an empty store becomes a member: it founds the cluster, or joins the one that it finds.

use std::collections::BTreeMap;
use std::convert::Infallible;
use std::time::{Duration, Instant};

use futures::future::join_all;
use spirula_commands::MonAdd;
use spirula_config::Config;
use spirula_config::options::{global, mon};
use spirula_mon_client::MonClient;
use spirula_ops::Errno;
use spirula_proto::pb::mon::Standing as ProbeReply;
use tokio::sync::watch;
use tokio::time::sleep;
use tracing::warn;

use crate::MonError;
use crate::database::Database;
use crate::machine::Applied;
use crate::members::{Members, probe};
use crate::raft::{Membership, Node, voters};

const JOINED_KEY: &[u8] = b"joined";
const WARN_EVERY: Duration = Duration::from_secs(5);

/// The monitors that `mon_host` and `mon_initial_members` name.
pub(crate) struct MonHosts {
    addresses: Vec<String>,
    founders: Vec<String>,
}

impl MonHosts {
    pub fn read(config: &Config) -> Result<Self, MonError> {
        let (addresses, founders) = (config.get(&global::MON_HOST), config.get(&mon::MON_INITIAL_MEMBERS));
        if addresses.len() < founders.len().max(1) {
            return Err(MonError::NoFounders);
        }
        addresses.iter().try_for_each(|address| spirula_net::check_address(address))?;
        Ok(Self { addresses, founders })
    }

    /// The address that `mon_host` gives this monitor, which it uses if it has no `public_addr`.
    pub fn address_of(&self, name: &str) -> Option<&String> {
        match (self.founders.as_slice(), self.addresses.as_slice()) {
            ([], [only]) => Some(only),
            _ => self.addresses.get(self.founders.iter().position(|founder| founder == name)?),
        }
    }

    /// With no `mon_initial_members`, all of `mon_host` found the cluster.
    fn founder_count(&self) -> usize {
        if self.founders.is_empty() { self.addresses.len() } else { self.founders.len() }
    }
}

pub(crate) struct Bootstrap {
    pub members: Members,
    pub hosts: MonHosts,
    pub database: Database,
    pub applied: watch::Receiver<Applied>,
}

impl Bootstrap {
    /// Founds or joins a cluster if need be, and then waits. It returns only if this monitor cannot join, or is
    /// removed.
    pub async fn run(self) -> Result<Infallible, MonError> {
        let (store, mut applied) = (self.members.store, self.applied.clone());
        let has_us = move |membership: &Membership| voters(membership).any(|(id, _)| id == store);
        let is_gone = |applied: &Applied| !has_us(&applied.membership) && !has_us(&self.members.latest());
        // The result does not matter. Once Raft answers a call, it has loaded the membership that is read below.
        self.members.raft.is_initialized().await.map_err(MonError::database)?;
        let joined = self.database.get::<bool>(JOINED_KEY)?.is_some();
        if joined && is_gone(&applied.borrow()) {
            return Err(MonError::Removed);
        }
        let is_listed =
            |membership: &Membership| voters(membership).any(|voter| voter == (store, &self.members.me));
        if !joined || !is_listed(&self.members.latest()) {
            tokio::select! {
                () = async { drop(applied.wait_for(|applied| is_listed(&applied.membership)).await) } => {}
                Err(error) = self.keep_trying() => return Err(error),
            }
            self.database.put(JOINED_KEY, &true).await?;
        }
        applied.wait_for(is_gone).await.map(drop).map_err(MonError::database)?;
        // The reply to the command that removed this monitor may still be on its way out, so the exit waits for it.
        sleep(Duration::from_secs(1)).await;
        Err(MonError::Removed)
    }

    async fn keep_trying(&self) -> Result<Infallible, MonError> {
        let (began, mut warned) = (Instant::now(), Instant::now());
        loop {
            if let Err(cause) = self.try_once().await?
                && warned.elapsed() > WARN_EVERY
            {
                warn!("mon.{} is not yet a member of a cluster: {cause}", self.members.me.name);
                warned = Instant::now();
            }
            sleep((began.elapsed() / 4).clamp(Duration::from_millis(20), Duration::from_millis(500))).await;
        }
    }

    /// Tries once to found or join the cluster. The outer error is final, and the inner one is a reason to try again.
    async fn try_once(&self) -> Result<Result<(), String>, MonError> {
        let Members { net, me, store, raft, .. } = &self.members;
        let found = join_all(self.hosts.addresses.iter().map(|address| probe(net, address))).await;
        let is_ours = |found: &ProbeReply| found.store == *store;
        if found.iter().flatten().any(|found| found.founded) {
            let client = MonClient::new(net.clone(), &self.hosts.addresses).map_err(MonError::CannotJoin)?;
            let asked =
                client.command(&MonAdd { name: me.name.clone(), addr: me.address.clone() }.to_json()).await;
            return Ok(asked.map(drop).map_err(|error| error.message));
        }
        let mut failures = found.iter().filter_map(|found| found.as_ref().err());
        if let Some(refusal) = failures.find(|error| error.errno == Errno::EPERM) {
            return Err(MonError::CannotJoin(refusal.clone()));
        }

        // Every founder must say that it is empty. One that is away may hold the cluster, and then we are a
        // member that lost its store, about to found a second one.
        let founders: Result<Vec<_>, _> = found.into_iter().take(self.hosts.founder_count()).collect();
        let founders = match founders {
            Ok(founders) if founders.first().is_some_and(is_ours) => founders,
            Ok(_) => return Ok(Err("the first monitor of mon_host has not founded it".to_owned())),
            Err(error) => {
                return Ok(Err(format!("all of mon_initial_members are needed to found it: {error}")));
            }
        };
        let node = |found: ProbeReply| (found.store, Node { name: found.name, address: found.address });
        let nodes: BTreeMap<_, _> = founders.into_iter().map(node).collect();
        Ok(raft.initialize(nodes).await.map_err(|error| error.to_string()))
    }
}
