//! Watches: it owns the time at which each watcher expires, and the notifies that wait for watchers' acks.
//!
//! The watchers themselves are stored in their objects' records. A new primary finds them there, and starts each
//! one's timeout when it first reads the record. Client I/O drives this: it passes on the records that it sees and
//! the [`WatchEvent`]s of each request, and logs the removal of the watchers that [`Watches::tick`] returns.

mod notifies;

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::{RequestId, ToClient, Watcher, WatcherId};
use spirula_osdmap::ObjectId;

use self::notifies::{Notifies, Notify};
use crate::env::Env;
use crate::exec::WatchEvent;

struct Timer {
    timeout: Duration,
    deadline: Duration,
}

#[derive(Default)]
pub(super) struct Watches {
    timers: BTreeMap<ObjectId, BTreeMap<WatcherId, Timer>>,
    notifies: Notifies,
}

impl Watches {
    /// Makes an object's timers match the watchers in its record. Those already running keep their deadlines.
    pub fn track(&mut self, now: Duration, object: &ObjectId, watchers: &[Watcher]) {
        let mut old = self.timers.remove(object).unwrap_or_default();
        if !watchers.is_empty() {
            let timer = |&Watcher { id, timeout }: &Watcher| {
                let deadline = old.remove(&id).map_or(now.saturating_add(timeout), |timer| timer.deadline);
                (id, Timer { timeout, deadline })
            };
            self.timers.insert(object.clone(), watchers.iter().map(timer).collect());
        }
    }

    /// Applies a request's pings and acks. They reveal no write, so they need not wait for a commit.
    pub fn apply_at_once(&mut self, env: &mut Env, object: &ObjectId, events: &[WatchEvent]) {
        for event in events {
            match event {
                WatchEvent::Alive(watcher) => {
                    if let Some(timer) =
                        self.timers.get_mut(object).and_then(|timers| timers.get_mut(watcher))
                    {
                        timer.deadline = env.now.monotonic.saturating_add(timer.timeout);
                    }
                    // The watcher may have had no stream to this OSD when its notifications were first sent.
                    self.notifies.resend(env, object, *watcher);
                }
                WatchEvent::Ack { id, watcher, payload } => {
                    self.notifies.ack(env, object, *id, *watcher, payload)
                }
                WatchEvent::Left(_) | WatchEvent::Lost(_) | WatchEvent::Notify { .. } => {}
            }
        }
    }

    /// Applies the rest of a request's events, once its reply is free to leave. Returns `request`, unless that
    /// started a notify, which replies by itself with the object's `version` when it is complete.
    pub fn apply_committed(
        &mut self,
        env: &mut Env,
        object: &ObjectId,
        events: Vec<WatchEvent>,
        mut request: Option<RequestId>,
        version: u64,
    ) -> Option<RequestId> {
        for event in events {
            match event {
                WatchEvent::Left(watcher) => self.notifies.stop_waiting_for(object, watcher),
                WatchEvent::Lost(watcher) => {
                    env.tell(watcher.client, ToClient::WatchLost { cookie: watcher.cookie })
                }
                WatchEvent::Notify { id, payload, timeout, watchers } => {
                    let Some(from) = request.take() else { continue };
                    let deadline = env.now.monotonic.saturating_add(timeout);
                    self.notifies.start(
                        env,
                        object,
                        id,
                        Notify::new(from, version, payload, deadline, watchers),
                    );
                }
                WatchEvent::Alive(_) | WatchEvent::Ack { .. } => {}
            }
        }
        self.notifies.reply_to_finished(env);
        request
    }

    /// Ends the notifies that have timed out, and returns the watchers that have expired.
    pub fn tick(&mut self, env: &mut Env) -> Vec<(ObjectId, WatcherId)> {
        self.notifies.reply_to_finished(env);
        let all = self.timers.iter().flat_map(|(object, timers)| timers.keys().map(move |id| (object, *id)));
        let expired = all.filter(|(object, watcher)| self.has_expired(env, object, *watcher));
        expired.map(|(object, watcher)| (object.clone(), watcher)).collect()
    }

    /// A watch also expires when its client is blocklisted.
    pub fn has_expired(&self, env: &Env, object: &ObjectId, watcher: WatcherId) -> bool {
        let timer = self.timers.get(object).and_then(|timers| timers.get(&watcher));
        timer.is_some_and(|timer| {
            timer.deadline <= env.now.monotonic || env.map().blocklist.contains_key(&watcher.client)
        })
    }

    /// The requests whose notifies are not complete.
    pub fn requests(&self) -> impl Iterator<Item = RequestId> {
        self.notifies.requests()
    }
}
