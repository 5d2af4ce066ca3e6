//! The client of the monitors, for daemons and programs alike.

mod finder;
mod subscription;

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use serde_json::Value;
use spirula_commands::{
    ConfigKeyCas, ConfigKeyGet, OsdPoolMksnap, OsdPoolRmsnap, OsdPoolSelfmanagedSnapCreate,
    OsdPoolSelfmanagedSnapRm, PoolRef, Text,
};
use spirula_net::timeout::within;
use spirula_net::{self as net, Net};
use spirula_ops::mon::{Boot, Mgr, MgrMap, OsdReport, Reply, Run};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Epoch, OsdMap, PoolId, Release, SnapId};
use spirula_proto::packed::pack;
use spirula_proto::pb::mon as pb;
use tokio::time::{Instant, sleep};
use tonic::{Code, Response, Status};
use uuid::Uuid;

use self::finder::{Finder, Stub};
pub use self::subscription::{Start, Subscription, Update};

/// A leader says something at least once a second, so one that is silent for this long is frozen or cut off.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(2);
/// How long a command may stay in progress on a healthy leader.
const MAX_IN_PROGRESS: Duration = Duration::from_secs(60);

/// Cheap to clone. Every call finds the leader, and is retried across elections but applied once.
///
/// `ETIMEDOUT` means that no leader answered in time, and the request may or may not have been applied.
/// Any other error is a refusal, which changed nothing.
#[derive(Clone)]
pub struct MonClient {
    finder: Arc<Finder>,
    timeout: Duration,
}

impl MonClient {
    /// Connects on first use. One address is enough: it learns the others.
    pub fn new(net: Net, addresses: impl IntoIterator<Item = impl Into<String>>) -> Result<Self, Error> {
        let finder = Finder::new(net, addresses.into_iter().map(Into::into).collect())?;
        Ok(Self { finder: Arc::new(finder), timeout: Duration::from_secs(5) })
    }

    /// How long calls try while no monitor answers: 5 s unless set. They wait twice that for an election.
    pub fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout: timeout.min(Duration::from_secs(365 * 86_400)), ..self }
    }

    pub fn net(&self) -> &Net {
        self.finder.net()
    }

    /// It needs a tokio runtime, and lasts until it is dropped.
    pub fn subscribe(&self, start: Start) -> Subscription {
        Subscription::new(self.clone(), start)
    }

    /// No change that was acknowledged before this call is in a later epoch.
    pub async fn latest_epoch(&self) -> Result<Epoch, Error> {
        Ok(self.ask(|mut stub| async move { stub.latest_epoch(pb::Empty {}).await }).await?.epoch)
    }

    /// The map of the latest epoch, for a caller that needs no later ones.
    pub async fn latest_map(&self) -> Result<Arc<OsdMap>, Error> {
        let mut subscription = self.subscribe(Start::Current);
        loop {
            if let Update::Map(map) = subscription.next().await? {
                return Ok(map);
            }
        }
    }

    /// Runs a command such as `{"prefix": "osd pool create", "pool": "data"}`.
    pub async fn command(&self, command: &Value) -> Result<Reply, Error> {
        let request = pb::CommandRequest { id: request_id(), json: command.to_string() };
        self.send(request, |mut stub, request| async move { stub.command(request).await }).await
    }

    /// Returns once the OSD is up in the map of the run's `up_from`.
    pub async fn boot(&self, boot: &Boot) -> Result<Run, Error> {
        let request = pb::BootRequest { id: request_id(), boot: pack(boot) };
        let reply =
            self.send(request, |mut stub, request| async move { stub.boot_osd(request).await }).await?;
        Ok(Run { osd: boot.osd, up_from: reply.epoch })
    }

    /// Returns an epoch that shows what came of the report, which may be nothing.
    pub async fn report(&self, from: Run, report: &OsdReport) -> Result<Epoch, Error> {
        let request = pb::OsdReportRequest { osd: from.osd.0, up_from: from.up_from.0, report: pack(report) };
        Ok(self.send(request, |mut stub, request| async move { stub.report_osd(request).await }).await?.epoch)
    }

    /// Returns the map that shows whether this mgr is the active one.
    pub async fn mgr_beacon(&self, mgr: &Mgr) -> Result<MgrMap, Error> {
        self.report_mgr(mgr, false).await
    }

    /// Lets a standby take over at once.
    pub async fn mgr_stopping(&self, mgr: &Mgr) -> Result<MgrMap, Error> {
        self.report_mgr(mgr, true).await
    }

    async fn report_mgr(&self, mgr: &Mgr, stopping: bool) -> Result<MgrMap, Error> {
        let request = pb::MgrReportRequest { mgr: pack(mgr), stopping, release: Release::CURRENT.0.into() };
        let reply =
            self.send(request, |mut stub, request| async move { stub.report_mgr(request).await }).await?;
        serde_json::from_value(reply.data).map_err(malformed_answer)
    }

    /// Takes a snapshot of a whole pool. Returns its id, and the epoch that has it.
    pub async fn create_pool_snap(&self, pool: PoolId, name: &str) -> Result<(SnapId, Epoch), Error> {
        self.create_snap(OsdPoolMksnap { pool: PoolRef::Id(pool), snap: name.to_owned() }.to_json()).await
    }

    pub async fn remove_pool_snap(&self, pool: PoolId, name: &str) -> Result<Epoch, Error> {
        let command = OsdPoolRmsnap { pool: PoolRef::Id(pool), snap: name.to_owned() };
        Ok(self.command(&command.to_json()).await?.epoch)
    }

    pub async fn create_self_managed_snap(&self, pool: PoolId) -> Result<(SnapId, Epoch), Error> {
        let command = OsdPoolSelfmanagedSnapCreate { pool: PoolRef::Id(pool), label: None.into() };
        self.create_snap(command.to_json()).await
    }

    pub async fn remove_self_managed_snap(&self, pool: PoolId, snap: SnapId) -> Result<Epoch, Error> {
        let command = OsdPoolSelfmanagedSnapRm { pool: PoolRef::Id(pool), snapid: Text::from(snap.0).into() };
        Ok(self.command(&command.to_json()).await?.epoch)
    }

    async fn create_snap(&self, command: Value) -> Result<(SnapId, Epoch), Error> {
        let reply = self.command(&command).await?;
        Ok((SnapId(reply.data["snapid"].as_u64().ok_or_else(|| malformed_answer("no snapid"))?), reply.epoch))
    }

    /// Reads the small durable store behind `config-key`.
    pub async fn get_key(&self, key: &str) -> Result<Option<String>, Error> {
        match self.command(&ConfigKeyGet { key: key.to_owned() }.to_json()).await {
            Ok(reply) => serde_json::from_value(reply.data).map_err(malformed_answer),
            Err(error) if error.errno == Errno::ENOENT => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// Stores `new` only if the key holds `expected`, and says whether it did. `None` is an absent key.
    pub async fn swap_key(
        &self,
        key: &str,
        expected: Option<&str>,
        new: Option<&str>,
    ) -> Result<bool, Error> {
        let swap =
            ConfigKeyCas { key: key.to_owned(), expect: expected.map(Into::into), val: new.map(Into::into) };
        match self.command(&swap.to_json()).await {
            Ok(_) => Ok(true),
            Err(error) if error.errno == Errno::ECANCELED => Ok(false),
            Err(error) => Err(error),
        }
    }

    async fn send<R: Clone, F>(&self, request: R, call: impl Fn(Stub, R) -> F) -> Result<Reply, Error>
    where
        F: Future<Output = Result<Response<pb::Answer>, Status>>,
    {
        self.ask(move |stub| call(stub, request.clone())).await
    }

    async fn ask<F>(&self, call: impl Fn(Stub) -> F) -> Result<Reply, Error>
    where
        F: Future<Output = Result<Response<pb::Answer>, Status>>,
    {
        let began = Instant::now();
        loop {
            let pb::Answer { errno, message, json, epoch } = self.on_leader(&call).await?.1;
            match Errno(errno) {
                Errno(0) => {
                    let data = serde_json::from_str(&json).map_err(malformed_answer)?;
                    return Ok(Reply { data, message, epoch: Epoch(epoch) });
                }
                Errno::EINPROGRESS if began.elapsed() < MAX_IN_PROGRESS => {}
                Errno::EINPROGRESS => return Err(Error::new(Errno::ETIMEDOUT, message)),
                errno => return Err(Error::new(errno, message)),
            }
        }
    }

    /// Repeats a call until a leader answers it. Returns that leader's address too.
    async fn on_leader<T, F>(&self, call: impl Fn(Stub) -> F) -> Result<(String, T), Error>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let began = Instant::now();
        loop {
            let (address, stub) = self.finder.leader(began, self.timeout).await?;
            let trouble = match within(ANSWER_TIMEOUT, call(stub)).await {
                Some(Ok(response)) => {
                    self.finder.note_answer(&address);
                    return Ok((address, response.into_inner()));
                }
                Some(Err(status)) if matches!(status.code(), Code::InvalidArgument | Code::OutOfRange) => {
                    return Err(Error::new(Errno::EINVAL, status.message()));
                }
                Some(Err(status)) => net::denial(&status).map_or_else(|| Ok(net::describe(&status)), Err)?,
                None => "no answer".to_owned(),
            };
            self.finder.note_failure(&address);
            if began.elapsed() > self.timeout * 2 {
                let message =
                    format!("the leading monitor, at {address}, does not serve ({trouble}); see its log");
                return Err(Error::new(Errno::ETIMEDOUT, message));
            }
            sleep(Duration::from_millis(10)).await;
        }
    }
}

fn request_id() -> Bytes {
    Bytes::copy_from_slice(Uuid::new_v4().as_bytes())
}

fn malformed_answer(cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::EIO, format!("the monitor's answer makes no sense: {cause}"))
}
