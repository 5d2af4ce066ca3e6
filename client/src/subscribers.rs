//! The receiving end of a watch: where its notifications go, and which of them it has seen before.

use std::collections::VecDeque;
use std::sync::Arc;

use parking_lot::Mutex;
use spirula_objecter::Submission;
use spirula_osdmap::PgId;
use tokio::sync::{Notify, mpsc};
use tokio::time::Instant;

use crate::{Bytes, Errno, Error, Notification, ObjectRequest, Op, Result};

/// The most notifications that wait for the program. Further ones are dropped, and the OSD sends them again.
const QUEUE: usize = 256;
/// How many notifies are remembered so that a resent one is not delivered twice, and how many bytes of their answers.
const MAX_SEEN: usize = 1024;
const MAX_SEEN_BYTES: usize = 16 << 20;

/// What a [`Watch`](crate::Watch) shares with its pinging task and its [`Subscriber`].
pub(crate) struct WatchState {
    /// When the last ping that was answered was sent, or why the watch ended.
    pub confirmed: Mutex<Result<Instant>>,
    pub ping_now: Notify,
}

pub(crate) struct Subscriber {
    pg: PgId,
    /// A request on the watched object, with no ops.
    blank: ObjectRequest,
    queue: mpsc::Sender<Notification>,
    watch_state: Arc<WatchState>,
    /// The ids of recent notifies, oldest first, each with its answer once there is one.
    seen: VecDeque<(u64, Option<Bytes>)>,
}

impl Subscriber {
    pub fn new(
        pg: PgId,
        blank: ObjectRequest,
        watch_state: Arc<WatchState>,
    ) -> (Self, mpsc::Receiver<Notification>) {
        let (queue, receiver) = mpsc::channel(QUEUE);
        (Self { pg, blank, queue, watch_state, seen: VecDeque::new() }, receiver)
    }

    pub fn ping_if_in(&self, pg: PgId) {
        if self.pg == pg {
            self.watch_state.ping_now.notify_one();
        }
    }

    /// Passes on a new notification. For one that was answered before, returns that answer to send again.
    pub fn deliver(&mut self, notification: Notification) -> Option<Submission> {
        let Notification { id, cookie, .. } = notification;
        if let Some((_, answer)) = self.seen.iter().find(|(seen, _)| *seen == id) {
            let mut request = self.blank.clone();
            request.steps = vec![Op::NotifyAck { id, cookie, payload: answer.clone()? }.into()];
            return Some(Submission::Object { pool: self.pg.pool, request });
        }
        if self.queue.try_send(notification).is_ok() {
            self.seen.push_back((id, None));
            self.forget_oldest();
        }
        None
    }

    pub fn answered(&mut self, id: u64, payload: Bytes) {
        if let Some((_, answer)) = self.seen.iter_mut().find(|(seen, _)| *seen == id) {
            answer.get_or_insert(payload);
            self.forget_oldest();
        }
    }

    /// Ends the watch with this error, and returns its PG.
    pub fn end(self, why: Error) -> PgId {
        *self.watch_state.confirmed.lock() = Err(why);
        self.watch_state.ping_now.notify_one();
        self.pg
    }

    fn forget_oldest(&mut self) {
        let size = |(_, answer): &(u64, Option<Bytes>)| answer.as_ref().map_or(0, Bytes::len);
        let mut bytes: usize = self.seen.iter().map(size).sum();
        while self.seen.len() > MAX_SEEN || bytes > MAX_SEEN_BYTES {
            bytes -= self.seen.pop_front().as_ref().map_or(0, size);
        }
    }
}

pub(crate) fn lost() -> Error {
    Error::new(
        Errno::ENOTCONN,
        "the watch timed out or its object was removed; notifies may have been missed",
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{ClientId, ObjectId, Timestamp};

    #[test]
    fn a_repeated_notify_is_delivered_once_and_gets_its_first_answer_again() {
        let blank = ObjectRequest::new(ObjectId::new(b"", b"a").unwrap(), Timestamp(0), [Op::Stat]);
        let watch_state =
            Arc::new(WatchState { confirmed: Mutex::new(Ok(Instant::now())), ping_now: Notify::new() });
        let (mut subscriber, receiver) = Subscriber::new(PgId::default(), blank, watch_state);
        let notification = Notification { cookie: 1, id: 7, notifier: ClientId(2), payload: "ring".into() };

        assert_eq!(subscriber.deliver(notification.clone()), None);
        assert_eq!(subscriber.deliver(notification.clone()), None);
        subscriber.answered(7, "here".into());
        let Some(Submission::Object { request, .. }) = subscriber.deliver(notification) else {
            panic!("the answer was not repeated");
        };
        assert_eq!(request.steps, [Op::NotifyAck { id: 7, cookie: 1, payload: "here".into() }.into()]);
        assert_eq!(receiver.len(), 1);
    }
}
