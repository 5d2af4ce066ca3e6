//! When each watcher times out, and the notifies that wait for answers. The watchers themselves are in the
//! objects' records, so a new primary finds them there, and starts their clocks when it first sees them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{Notification, NotifyResult, Output, Reply, RequestId, ToClient, Watcher, WatcherId};
use spirula_osdmap::ObjectId;

use super::answers::Answer;
use crate::env::Env;
use crate::exec::WatchEvent;

struct Clock {
    timeout: Duration,
    deadline: Duration,
}

struct Notify {
    from: RequestId,
    version: u64,
    payload: Bytes,
    deadline: Duration,
    waiting_for: BTreeSet<WatcherId>,
    acks: BTreeMap<WatcherId, Bytes>,
}

impl Notify {
    fn deliver(&self, env: &mut Env, id: u64, to: WatcherId) {
        let notification =
            Notification { cookie: to.cookie, id, notifier: self.from.client, payload: self.payload.clone() };
        env.tell(to.client, ToClient::Notify(notification));
    }
}

#[derive(Default)]
pub(crate) struct Watches {
    clocks: BTreeMap<ObjectId, BTreeMap<WatcherId, Clock>>,
    notifies: BTreeMap<(ObjectId, u64), Notify>,
}

impl Watches {
    /// Makes the clocks match an object's record.
    pub fn observe(&mut self, now: Duration, object: &ObjectId, watchers: &[Watcher]) {
        let mut old = self.clocks.remove(object).unwrap_or_default();
        if !watchers.is_empty() {
            let clock = |Watcher { id, timeout }: &Watcher| {
                (
                    *id,
                    Clock {
                        timeout: *timeout,
                        deadline: old.remove(id).map_or(now.saturating_add(*timeout), |clock| clock.deadline),
                    },
                )
            };
            self.clocks.insert(object.clone(), watchers.iter().map(clock).collect());
        }
    }

    /// Takes the events that show nothing to anyone, and so need not wait for a commit.
    pub fn apply(&mut self, env: &mut Env, object: &ObjectId, events: &[WatchEvent]) {
        for event in events {
            match event {
                WatchEvent::Alive(watcher) => {
                    if let Some(clock) =
                        self.clocks.get_mut(object).and_then(|clocks| clocks.get_mut(watcher))
                    {
                        clock.deadline = env.now.monotonic.saturating_add(clock.timeout);
                    }
                    // It may have had no stream to this OSD when they were first sent.
                    for ((_, id), notify) in
                        self.notifies.range((object.clone(), 0)..=(object.clone(), u64::MAX))
                    {
                        if notify.waiting_for.contains(watcher) {
                            notify.deliver(env, *id, *watcher);
                        }
                    }
                }
                WatchEvent::Ack { id, watcher, payload } => {
                    if let Some(notify) = self.notifies.get_mut(&(object.clone(), *id))
                        && notify.waiting_for.remove(watcher)
                    {
                        notify.acks.insert(*watcher, payload.clone());
                        self.finish_notifies(env);
                    }
                }
                _ => {}
            }
        }
    }

    /// Gives an answer to its client, unless it starts a notify, which answers later.
    pub fn release(&mut self, env: &mut Env, Answer { mut to, reply, events, .. }: Answer) {
        if let Some((object, events)) = events {
            for event in events {
                match event {
                    WatchEvent::Left(watcher) => self.excuse(&object, watcher),
                    WatchEvent::Lost(watcher) => {
                        env.tell(watcher.client, ToClient::WatchLost { cookie: watcher.cookie })
                    }
                    WatchEvent::Notify { id, payload, timeout, watchers } => {
                        let Some(from) = to.take() else { continue };
                        let (deadline, waiting_for) =
                            (env.now.monotonic.saturating_add(timeout), watchers.into_iter().collect());
                        let notify = Notify {
                            from,
                            version: reply.version,
                            payload,
                            deadline,
                            waiting_for,
                            acks: BTreeMap::new(),
                        };
                        notify.waiting_for.iter().for_each(|watcher| notify.deliver(env, id, *watcher));
                        if let Some(earlier) = self.notifies.insert((object.clone(), id), notify) {
                            env.drop_request(earlier.from);
                        }
                    }
                    WatchEvent::Alive(_) | WatchEvent::Ack { .. } => {}
                }
            }
            self.finish_notifies(env);
        }
        if let Some(to) = to {
            env.reply(to, reply);
        }
    }

    fn excuse(&mut self, object: &ObjectId, watcher: WatcherId) {
        for (_, notify) in self.notifies.range_mut((object.clone(), 0)..=(object.clone(), u64::MAX)) {
            notify.waiting_for.remove(&watcher);
        }
    }

    pub fn finish_notifies(&mut self, env: &mut Env) {
        let now = env.now.monotonic;
        for (_, notify) in
            self.notifies.extract_if(.., |_, notify| notify.waiting_for.is_empty() || notify.deadline <= now)
        {
            let result = NotifyResult {
                acks: notify.acks.into_iter().collect(),
                missed: notify.waiting_for.into_iter().collect(),
            };
            env.reply(
                notify.from,
                Reply { version: notify.version, outputs: vec![Output::Notified(result)], error: None },
            );
        }
    }

    pub fn has_expired(&self, env: &Env, object: &ObjectId, watcher: WatcherId) -> bool {
        let clock = self.clocks.get(object).and_then(|clocks| clocks.get(&watcher));
        clock.is_some_and(|clock| {
            clock.deadline <= env.now.monotonic || env.map().blocklist.contains_key(&watcher.client)
        })
    }

    pub fn expired(&self, env: &Env) -> Vec<(ObjectId, WatcherId)> {
        let all = self
            .clocks
            .iter()
            .flat_map(|(object, clocks)| clocks.keys().map(move |watcher| (object, *watcher)));
        all.filter(|(object, watcher)| self.has_expired(env, object, *watcher))
            .map(|(object, watcher)| (object.clone(), watcher))
            .collect()
    }

    pub fn requests(&self) -> impl Iterator<Item = RequestId> {
        self.notifies.values().map(|notify| notify.from)
    }
}
