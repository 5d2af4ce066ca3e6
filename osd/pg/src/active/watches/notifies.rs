//! Notifies that have been sent to an object's watchers. Each replies when all have acked, or its time is up.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::RangeInclusive;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{Notification, NotifyResult, Output, Reply, RequestId, ToClient, WatcherId};
use spirula_osdmap::ObjectId;

use crate::env::Env;

pub(super) struct Notify {
    from: RequestId,
    /// The object's version, for the reply.
    version: u64,
    payload: Bytes,
    deadline: Duration,
    waiting_for: BTreeSet<WatcherId>,
    acks: BTreeMap<WatcherId, Bytes>,
}

impl Notify {
    pub fn new(
        from: RequestId,
        version: u64,
        payload: Bytes,
        deadline: Duration,
        watchers: Vec<WatcherId>,
    ) -> Self {
        let waiting_for = watchers.into_iter().collect();
        Self { from, version, payload, deadline, waiting_for, acks: BTreeMap::new() }
    }

    fn send(&self, env: &mut Env, id: u64, to: WatcherId) {
        let notification =
            Notification { cookie: to.cookie, id, notifier: self.from.client, payload: self.payload.clone() };
        env.tell(to.client, ToClient::Notify(notification));
    }
}

/// By object, and by the id that the notifier chose.
#[derive(Default)]
pub(super) struct Notifies(BTreeMap<(ObjectId, u64), Notify>);

fn all_on(object: &ObjectId) -> RangeInclusive<(ObjectId, u64)> {
    (object.clone(), 0)..=(object.clone(), u64::MAX)
}

impl Notifies {
    /// A resent notify has the id of its first attempt, and takes that one's place.
    pub fn start(&mut self, env: &mut Env, object: &ObjectId, id: u64, notify: Notify) {
        notify.waiting_for.iter().for_each(|watcher| notify.send(env, id, *watcher));
        if let Some(earlier) = self.0.insert((object.clone(), id), notify) {
            env.drop_request(earlier.from);
        }
    }

    /// Sends a watcher again each notification that it has not acked.
    pub fn resend(&self, env: &mut Env, object: &ObjectId, watcher: WatcherId) {
        for ((_, id), notify) in self.0.range(all_on(object)) {
            if notify.waiting_for.contains(&watcher) {
                notify.send(env, *id, watcher);
            }
        }
    }

    pub fn ack(&mut self, env: &mut Env, object: &ObjectId, id: u64, watcher: WatcherId, payload: &Bytes) {
        if let Some(notify) = self.0.get_mut(&(object.clone(), id))
            && notify.waiting_for.remove(&watcher)
        {
            notify.acks.insert(watcher, payload.clone());
            self.reply_to_finished(env);
        }
    }

    /// A watcher that has unwatched is not reported as having missed the notify.
    pub fn stop_waiting_for(&mut self, object: &ObjectId, watcher: WatcherId) {
        for (_, notify) in self.0.range_mut(all_on(object)) {
            notify.waiting_for.remove(&watcher);
        }
    }

    pub fn reply_to_finished(&mut self, env: &mut Env) {
        let now = env.now.monotonic;
        for (_, notify) in
            self.0.extract_if(.., |_, notify| notify.waiting_for.is_empty() || notify.deadline <= now)
        {
            let Notify { from, version, acks, waiting_for, .. } = notify;
            let result =
                NotifyResult { acks: acks.into_iter().collect(), missed: waiting_for.into_iter().collect() };
            env.reply(from, Reply { version, outputs: vec![Output::Notified(result)], error: None });
        }
    }

    pub fn requests(&self) -> impl Iterator<Item = RequestId> {
        self.0.values().map(|notify| notify.from)
    }
}
