//! Follows the maps: every epoch once and in order, across reconnects and elections.

use std::sync::Arc;

use bytes::Bytes;
use serde::de::DeserializeOwned;
use spirula_net::timeout::within;
use spirula_ops::mon::{CentralConfig, MgrMap, MonMap};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{BadMap, Epoch, Incremental, OsdMap};
use spirula_proto::packed::{pack, unpack};
use spirula_proto::pb::mon::{News, SubscribeRequest};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tokio::time::sleep;
use tracing::debug;

use super::{ANSWER_TIMEOUT, MonClient, malformed_answer};

/// How many updates may wait for the subscriber. With more, the stream from the monitor is not read.
const QUEUE: usize = 64;

/// The first map that a subscription delivers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Start {
    /// One no older than any change that was acknowledged before.
    Current,
    /// The oldest that the monitors keep.
    Oldest,
    At(Epoch),
}

/// Before the first map come `Config`, `Monitors`, `Mgrs` and `Oldest`. Each comes again when it changes.
#[derive(Clone, Debug)]
pub enum Update {
    /// The epoch after the last, unless a `Gap` came between.
    Map(Arc<OsdMap>),
    /// The monitors no longer have the epoch that was due. The next map is their oldest.
    Gap {
        wanted: Epoch,
        oldest: Epoch,
    },
    /// The monitors have dropped the maps before this one.
    Oldest(Epoch),
    Config(CentralConfig),
    Monitors(MonMap),
    Mgrs(MgrMap),
}

pub struct Subscription {
    updates: mpsc::Receiver<Result<Update, Error>>,
    task: JoinHandle<()>,
}

impl Subscription {
    pub(super) fn new(client: MonClient, start: Start) -> Self {
        let (sender, updates) = mpsc::channel(QUEUE);
        let follower = Follower { client, start, sender, map: None, last: News::default() };
        Self { updates, task: tokio::spawn(follower.run()) }
    }

    /// An error says that no monitor has served for a while. The subscription keeps trying, and a later call
    /// goes on where it left off. Cancelling a call loses nothing.
    ///
    /// `ESTALE` says that the monitors have another history than the maps that were delivered. Nothing of theirs is
    /// delivered, and once the right monitors are back the next update is `Config`.
    pub async fn next(&mut self) -> Result<Update, Error> {
        let ended = || Err(Error::new(Errno::ENOTCONN, "the subscription's runtime has shut down"));
        self.updates.recv().await.unwrap_or_else(ended)
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Follower {
    client: MonClient,
    start: Start,
    sender: mpsc::Sender<Result<Update, Error>>,
    map: Option<Arc<OsdMap>>,
    /// What was last delivered besides maps, so that a reconnect does not repeat it.
    last: News,
}

impl Follower {
    async fn run(mut self) {
        loop {
            match self.follow_one_leader().await {
                Ok(()) => sleep(ANSWER_TIMEOUT / 200).await,
                Err(error) => {
                    if error.errno == Errno::ESTALE {
                        self.last = News::default();
                    }
                    let _ = self.sender.send(Err(error)).await;
                    sleep(ANSWER_TIMEOUT / 10).await;
                }
            }
        }
    }

    /// The epoch that must be delivered next, or `None` if any will do.
    fn due(&self) -> Option<Epoch> {
        match (&self.map, self.start) {
            (Some(map), _) => Some(map.epoch.next()),
            (None, Start::At(epoch)) => Some(epoch.max(Epoch(1))),
            (None, Start::Current | Start::Oldest) => None,
        }
    }

    async fn follow_one_leader(&mut self) -> Result<(), Error> {
        let first = self.due().map_or(u32::from(self.start == Start::Oldest), |epoch| epoch.0);
        let previous = self.map.as_ref().map(|map| pack(&map.fingerprint())).unwrap_or_default();
        let request = &SubscribeRequest { first, has_previous: self.map.is_some(), previous };
        let subscribing =
            self.client.on_leader(|mut stub| async move { stub.subscribe(request.clone()).await });
        let (address, mut stream) = subscribing.await.map_err(|error| match error.errno {
            // The map that we have is the only argument that a monitor can find wrong.
            Errno::EINVAL => other_history(error),
            _ => error,
        })?;
        while let Some(Ok(Some(news))) = within(ANSWER_TIMEOUT, stream.message()).await {
            self.client.finder.note_answer(&address);
            self.take(news).await?;
        }
        debug!("lost the subscription to the monitor at {address}");
        self.client.finder.note_failure(&address);
        Ok(())
    }

    /// Monitors of release 1 do not compare histories, so their maps are checked here.
    fn decode_maps(&self, news: &News) -> Result<Vec<Arc<OsdMap>>, Error> {
        let mut maps = Vec::new();
        if let Some(bytes) = &news.map {
            let map = OsdMap::decode(bytes).map_err(malformed_answer)?;
            if self.due().is_some_and(|wanted| map.epoch < wanted) {
                return Err(malformed_answer("a map older than the one asked for"));
            }
            if let Some(previous) = &self.map {
                previous.fingerprint().check(&map).map_err(other_history)?;
            }
            maps.push(Arc::new(map));
        }
        for bytes in &news.incrementals {
            let previous = maps.last().or(self.map.as_ref());
            let previous = previous.ok_or_else(|| malformed_answer("an incremental before any map"))?;
            match Incremental::decode(bytes).and_then(|step| previous.apply(&step)) {
                Ok(map) => maps.push(Arc::new(map)),
                Err(BadMap::OtherHistory(cause)) => return Err(other_history(cause)),
                Err(cause) => return Err(malformed_answer(cause)),
            }
        }
        Ok(maps)
    }

    async fn take(&mut self, news: News) -> Result<(), Error> {
        let maps = self.decode_maps(&news)?;
        // The keys are applied before any map is delivered, so that a daemon which a map names can be authenticated.
        if let Some(directory) = news.directory {
            self.client.net().learn(unpack(&directory).map_err(|status| malformed_answer(status.message()))?);
        }
        if let Some(config) = if_changed(&mut self.last.config, news.config)? {
            self.deliver(Update::Config(config)).await;
        }
        if let Some(monitors) = if_changed::<MonMap>(&mut self.last.monitors, news.monitors)? {
            self.client.finder.learn(monitors.values().cloned());
            self.deliver(Update::Monitors(monitors)).await;
        }
        if let Some(mgrs) = if_changed(&mut self.last.mgrs, news.mgrs)? {
            self.deliver(Update::Mgrs(mgrs)).await;
        }
        if news.oldest > self.last.oldest {
            self.last.oldest = news.oldest;
            self.deliver(Update::Oldest(Epoch(news.oldest))).await;
        }
        for map in maps {
            if let Some(wanted) = self.due().filter(|wanted| map.epoch > *wanted) {
                self.deliver(Update::Gap { wanted, oldest: map.epoch }).await;
            }
            self.map = Some(map.clone());
            self.deliver(Update::Map(map)).await;
        }
        Ok(())
    }

    async fn deliver(&self, update: Update) {
        // It fails only when the subscription is dropped, which also ends this task.
        let _ = self.sender.send(Ok(update)).await;
    }
}

fn other_history(cause: impl std::fmt::Display) -> Error {
    Error::new(Errno::ESTALE, format!("this program cannot follow the monitors: {cause}"))
}

fn if_changed<T: DeserializeOwned>(
    last: &mut Option<Bytes>,
    sent: Option<Bytes>,
) -> Result<Option<T>, Error> {
    let Some(bytes) = sent.filter(|bytes| last.as_ref() != Some(bytes)) else { return Ok(None) };
    let value = unpack(&bytes).map_err(|status| malformed_answer(status.message()))?;
    *last = Some(bytes);
    Ok(Some(value))
}
