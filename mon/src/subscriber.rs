//! Works out what one subscriber is sent. Each message is built only when the subscriber can take it, so a slow one
//! costs no memory.

use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use serde::Serialize;
use spirula_config::Role;
use spirula_ops::mon::{CentralConfig, MgrMap, MonMap};
use spirula_osdmap::{Epoch, Incremental, OtherHistory};
use spirula_proto::packed::{pack, unpack};
use spirula_proto::pb::mon::{News, SubscribeRequest};
use tokio::sync::{OwnedSemaphorePermit, watch};
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use crate::key_server::KeyServer;
use crate::machine::Applied;
use crate::raft::voters;

const HEARTBEAT: Duration = Duration::from_millis(500);
const MAPS_IN_A_MESSAGE: usize = 32;

pub(crate) struct Subscriber {
    applied: watch::Receiver<Applied>,
    serving: watch::Receiver<bool>,
    sent: Sent,
    key_server: KeyServer,
    /// The subscriber's role, which decides whose public keys it is sent.
    role: Role,
    _permit: OwnedSemaphorePermit,
}

#[derive(Default)]
struct Sent {
    due: Epoch,
    has_previous: bool,
    oldest: Epoch,
    config: Option<CentralConfig>,
    monitors: Option<MonMap>,
    mgrs: Option<MgrMap>,
    directory: Bytes,
}

impl Subscriber {
    pub fn new(
        request: SubscribeRequest,
        applied: watch::Receiver<Applied>,
        serving: watch::Receiver<bool>,
        key_server: KeyServer,
        role: Role,
        _permit: OwnedSemaphorePermit,
    ) -> Result<Self, Status> {
        let newest = applied.borrow().state.map().epoch;
        let due = if request.first == 0 { newest } else { Epoch(request.first) };
        let checked = match Some(&request.previous).filter(|previous| !previous.is_empty()) {
            Some(previous) => applied.borrow().state.maps().check(unpack(previous)?),
            None if request.has_previous && due > newest.next() => {
                Err(OtherHistory::Behind { seen: Epoch(due.0 - 1), newest })
            }
            None => Ok(()),
        };
        checked.map_err(|cause| Status::out_of_range(cause.to_string()))?;
        let sent = Sent { due, has_previous: request.has_previous, ..Sent::default() };
        Ok(Self { applied, serving, sent, key_server, role, _permit })
    }

    /// The stream ends when this monitor no longer leads a quorum.
    pub fn into_stream(self) -> impl Stream<Item = Result<News, Status>> {
        futures::stream::unfold(self, |mut subscriber| async move {
            Some((Ok(subscriber.next().await?), subscriber))
        })
    }

    async fn next(&mut self) -> Option<News> {
        let heartbeat = Instant::now() + HEARTBEAT;
        while *self.serving.borrow_and_update() {
            let unchanged = News { oldest: self.sent.oldest.0, ..News::default() };
            let news = self.sent.catch_up(&self.applied.borrow_and_update(), &self.key_server, self.role);
            if news != unchanged || Instant::now() >= heartbeat {
                return Some(news);
            }
            tokio::select! {
                changed = self.applied.changed() => changed.ok()?,
                changed = self.serving.changed() => changed.ok()?,
                () = sleep_until(heartbeat) => {}
            }
        }
        None
    }
}

impl Sent {
    fn catch_up(&mut self, applied: &Applied, key_server: &KeyServer, role: Role) -> News {
        let (state, maps) = (&applied.state, applied.state.maps());
        let monitors = voters(&applied.membership).map(|(_, node)| (node.name.clone(), node.address.clone()));
        self.oldest = maps.oldest().epoch;
        let mut news = News {
            oldest: self.oldest.0,
            config: if_changed(&mut self.config, state.config()),
            monitors: if_changed(&mut self.monitors, &monitors.collect()),
            mgrs: if_changed(&mut self.mgrs, state.mgrs()),
            ..News::default()
        };
        let directory = key_server.directory_for(role, state);
        if directory.as_ptr() != self.directory.as_ptr() {
            (news.directory, self.directory) = (Some(directory.clone()), directory);
        }
        for map in maps.since(self.due).take(MAPS_IN_A_MESSAGE) {
            match maps.get(Epoch(map.epoch.0 - 1)).filter(|_| self.has_previous) {
                Some(previous) => news.incrementals.push(Incremental::between(previous, map).encode().into()),
                None => news.map = Some(map.encode().into()),
            }
            (self.due, self.has_previous) = (map.epoch.next(), true);
        }
        news
    }
}

fn if_changed<T: Clone + PartialEq + Serialize>(sent: &mut Option<T>, now: &T) -> Option<Bytes> {
    (sent.as_ref() != Some(now)).then(|| pack(sent.insert(now.clone())))
}
