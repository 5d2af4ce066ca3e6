//! A connection to a cluster: its identity, its maps and its pools.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use serde_json::Value;
use spirula_commands::{OsdBlocklistAdd, OsdBlocklistRm};
use spirula_config::options::client::{
    OBJECTER_INFLIGHT_OP_BYTES, OBJECTER_INFLIGHT_OPS, OBJECTER_MIN_SHARD_READ_BYTES, RADOS_OSD_OP_TIMEOUT,
};
use spirula_mon_client::{MonClient, Start, Subscription, Update};
use spirula_objecter::{Limits, Objecter};
use spirula_ops::mon::MgrMap;
use spirula_osdmap::OsdMap;
use tokio::sync::watch;
use tokio::task::AbortHandle;
use tracing::debug;

use crate::dispatch::{Dispatcher, shut_down};
use crate::internal::{Admin, Internals};
use crate::{ClientId, CommandReply, Config, Epoch, Errno, Error, Pool, PoolId, PoolInfo, Result, Tid};

/// How long a map that a monitor has committed may take to arrive.
const MAP_TIMEOUT: Duration = Duration::from_secs(60);
/// The most requests in flight. A PG remembers this many of a client's replies by default, so with more, a resent write
/// could run twice.
const MAX_IN_FLIGHT: u64 = 4096;

/// A connection to a cluster.
///
/// It is cheap to clone, and usable from any thread. It lasts until its last clone, [`Pool`],
/// [`Watch`](crate::Watch) and [`Pending`](crate::Pending) are gone.
#[derive(Clone)]
pub struct Cluster(pub(crate) Arc<Connection>);

pub(crate) struct Connection {
    id: ClientId,
    config: Config,
    pub monitors: MonClient,
    dispatcher: Arc<Dispatcher>,
    pub maps: watch::Receiver<Arc<OsdMap>>,
    pub mgrs: watch::Receiver<MgrMap>,
    serial: AtomicU64,
    tasks: Vec<AbortHandle>,
}

impl Connection {
    fn close(&self) {
        self.tasks.iter().for_each(AbortHandle::abort);
        self.dispatcher.shut_down();
    }
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.close();
    }
}

fn zero_as_no_limit(limit: u64) -> u64 {
    if limit == 0 { u64::MAX } else { limit }
}

impl Cluster {
    /// Connects as the configuration's name. The connection's tasks run on the current tokio runtime.
    ///
    /// `EINVAL` if no monitor is configured, `ENOENT` if there is no key, `EACCES` if the key is wrong, and
    /// `ETIMEDOUT` if no monitor answers within `client_mount_timeout`.
    pub async fn connect(config: &Config) -> Result<Self> {
        let monitors = Admin::from_config(config)?.monitors().clone();
        let net = monitors.net().clone();
        let (mgr_sender, mgrs) = watch::channel(MgrMap::default());
        let mut follower = MapFollower {
            updates: monitors.subscribe(Start::Current),
            config: config.clone(),
            mgrs: mgr_sender,
        };
        let map = follower.next_map().await?;

        let id = net.client_id();
        let limits = Limits {
            requests: zero_as_no_limit(config.get(&OBJECTER_INFLIGHT_OPS)).min(MAX_IN_FLIGHT),
            bytes: zero_as_no_limit(config.get(&OBJECTER_INFLIGHT_OP_BYTES)),
            min_shard_read: config.get(&OBJECTER_MIN_SHARD_READ_BYTES),
        };
        let dispatcher = Dispatcher::new(id, net, Objecter::new(id, map.clone(), limits));
        let (map_sender, maps) = watch::channel(map);
        let mut tasks = vec![tokio::spawn(follower.run(dispatcher.clone(), map_sender)).abort_handle()];
        let timeout = config.get(&RADOS_OSD_OP_TIMEOUT);
        if !timeout.is_zero() {
            tasks.push(tokio::spawn(dispatcher.clone().expire_after(timeout)).abort_handle());
        }
        let (config, serial) = (config.clone(), AtomicU64::new(id.0));
        Ok(Self(Arc::new(Connection { id, config, monitors, dispatcher, maps, mgrs, serial, tasks })))
    }

    /// What locks, watches and the blocklist know this connection by.
    pub fn id(&self) -> ClientId {
        self.0.id
    }

    /// The configuration that it was connected with, into which the central configuration arrives.
    pub fn config(&self) -> &Config {
        &self.0.config
    }

    /// The cluster's id, which is a UUID.
    pub fn fsid(&self) -> String {
        self.map().fsid.to_string()
    }

    /// The epoch of the newest map that has arrived. Later requests carry it or a later one.
    pub fn epoch(&self) -> Epoch {
        self.map().epoch
    }

    /// Waits for a map with every change that was acknowledged, to anyone, before this call. `ETIMEDOUT` if
    /// the monitors have no quorum.
    pub async fn refresh(&self) -> Result<()> {
        self.wait_for_epoch(self.monitors().latest_epoch().await?).await
    }

    /// Waits for an epoch that the monitors have committed. `ETIMEDOUT` if it has not arrived after a minute.
    pub async fn wait_for_epoch(&self, epoch: Epoch) -> Result<()> {
        let mut maps = self.0.maps.clone();
        match tokio::time::timeout(MAP_TIMEOUT, maps.wait_for(|map| map.epoch >= epoch)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(_)) => Err(shut_down()),
            Err(_) => Err(Error::new(
                Errno::ETIMEDOUT,
                format!("the map of epoch {epoch} has not arrived; check that the monitors have a quorum"),
            )),
        }
    }

    /// Runs an operator's command, in the form of Ceph's `mon_command`, on whichever daemon answers it: say
    /// `{"prefix": "osd pool get", "pool": "data", "var": "size"}`. It waits until this client sees the
    /// effect.
    ///
    /// `EINVAL` if the command is unknown or malformed, and `EACCES` if the key may not run it. After
    /// `ETIMEDOUT` it may or may not have been applied.
    pub async fn command(&self, command: &Value) -> Result<CommandReply> {
        let reply = self.admin().command(command).await?;
        self.wait_for_epoch(reply.epoch).await?;
        Ok(reply)
    }

    /// The pools at [`Self::epoch`], oldest first.
    pub fn pools(&self) -> Vec<PoolInfo> {
        self.map().pools.values().map(|pool| PoolInfo::of(pool)).collect()
    }

    /// Opens a pool by its name. `ENOENT` only if the latest map has no such pool.
    pub async fn pool(&self, name: &str) -> Result<Pool> {
        self.find_pool(|map| Some(map.pool_named(name)?.id), &format!("{name:?}")).await
    }

    /// As [`Self::pool`], by an id, which a rename does not change.
    pub async fn pool_by_id(&self, id: PoolId) -> Result<Pool> {
        self.find_pool(|map| Some(map.pool(id)?.id), &format!("with id {id}")).await
    }

    async fn find_pool(&self, find: impl Fn(&OsdMap) -> Option<PoolId>, wanted: &str) -> Result<Pool> {
        let id = match find(&self.map()) {
            Some(id) => id,
            None => find(&*self.latest_map().await?).ok_or_else(|| {
                let cure = "`spirula osd pool ls` lists the pools, and `spirula osd pool create` makes one";
                Error::new(Errno::ENOENT, format!("there is no pool {wanted}; {cure}"))
            })?,
        };
        Ok(Pool::new(self.clone(), id))
    }

    /// Fences a client, for an hour unless a time is given. Once this returns, that client can write nowhere.
    pub async fn blocklist_add(&self, client: ClientId, duration: Option<Duration>) -> Result<()> {
        let expire = duration.map(|duration| duration.as_secs_f64().into());
        self.command(&OsdBlocklistAdd { addr: client.to_string(), expire }.to_json()).await.map(drop)
    }

    /// Lifts a fence. It succeeds also if there is none.
    pub async fn blocklist_remove(&self, client: ClientId) -> Result<()> {
        self.command(&OsdBlocklistRm { addr: client.to_string() }.to_json()).await.map(drop)
    }

    /// Waits until no request is held back by `objecter_inflight_ops` or `objecter_inflight_op_bytes`.
    ///
    /// Submitting never waits, so a producer that does not await its replies must await this between requests.
    pub async fn room(&self) {
        self.dispatcher().room().await;
    }

    /// [`Self::room`] for a thread outside the runtime. Never call it from a completion callback.
    pub fn room_blocking(&self) {
        if !self.dispatcher().has_room() {
            futures::executor::block_on(self.room());
        }
    }

    /// Completes a request with `ECANCELED`, unless it has completed. A write may still be applied.
    pub fn cancel(&self, tid: Tid) {
        let error =
            Error::new(Errno::ECANCELED, "the request was cancelled, and may or may not have been applied");
        self.dispatcher().update(|state| state.objecter.cancel(tid, error));
    }

    /// Ends the connection for every clone. Unanswered and later requests fail with `ENOTCONN`.
    pub fn shutdown(&self) {
        self.0.close();
    }

    pub(crate) fn dispatcher(&self) -> &Arc<Dispatcher> {
        &self.0.dispatcher
    }

    /// Counts up from the client's random id, so the numbers of different clients differ too.
    pub(crate) fn unique_number(&self) -> u64 {
        self.0.serial.fetch_add(1, Ordering::Relaxed)
    }
}

/// Takes in what the monitors publish.
struct MapFollower {
    updates: Subscription,
    config: Config,
    mgrs: watch::Sender<MgrMap>,
}

impl MapFollower {
    async fn run(mut self, dispatcher: Arc<Dispatcher>, maps: watch::Sender<Arc<OsdMap>>) {
        loop {
            match self.next_map().await {
                Ok(map) => {
                    // The objecter gets the map before it is published, since whoever sees a map may count on the next
                    // request carrying its epoch.
                    dispatcher.update(|state| state.objecter.handle_map(map.clone()));
                    maps.send_replace(map);
                }
                Err(error) if error.errno == Errno::ENOTCONN => return,
                // This client's key was removed. No more maps will come, so requests are failed instead of waiting for
                // ever.
                Err(error) if error.errno == Errno::EACCES => return dispatcher.end_with(error),
                Err(error) => debug!("cannot get maps from the monitors, and will try again: {error}"),
            }
        }
    }

    async fn next_map(&mut self) -> Result<Arc<OsdMap>> {
        loop {
            match self.updates.next().await? {
                Update::Map(map) => return Ok(map),
                Update::Config(central) => _ = self.config.set_central(central.entries()),
                Update::Mgrs(mgrs) => _ = self.mgrs.send_replace(mgrs),
                Update::Gap { .. } | Update::Oldest(_) | Update::Monitors(_) => {}
            }
        }
    }
}
