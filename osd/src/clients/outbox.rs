//! The messages that wait for a client to read them.

use std::collections::VecDeque;
use std::sync::{Arc, Weak};
use std::task::{Poll, Waker};
use std::time::Duration;

use bytes::Bytes;
use futures::Stream;
use parking_lot::Mutex;
use spirula_ops::{Output, ToClient};
use spirula_proto::client::ReplyFrame;
use tonic::Status;

use super::throttle::Charge;
use crate::clock;

/// Notifications are charged to no request, so they have a limit of their own.
const MAX_UNCHARGED_BYTES: usize = 64 << 20;
/// Data of this size is not copied as it is sent, and keeps its request's charge until the socket has taken it.
const LARGE_DATA: usize = 64 << 10;

#[derive(Default)]
pub struct Outbox(Mutex<State>);

#[derive(Default)]
struct State {
    queue: VecDeque<(ToClient, Option<Charge>)>,
    uncharged_bytes: usize,
    /// The charges of large replies that the connection has taken, and since when.
    sending: VecDeque<(Duration, Weak<HeldCharge>)>,
    /// When the connection last took a frame, or the queue stopped being empty.
    moved_at: Duration,
    closed: Option<Status>,
    waker: Option<Waker>,
}

type HeldCharge = Mutex<Option<Charge>>;

struct ChargedData {
    data: Bytes,
    _charge: Arc<HeldCharge>,
}

impl AsRef<[u8]> for ChargedData {
    fn as_ref(&self) -> &[u8] {
        &self.data
    }
}

fn last_data(message: &mut ToClient) -> Option<&mut Bytes> {
    if let ToClient::Part { answer, .. } = message {
        return answer.data_mut();
    }
    let ToClient::Reply { reply, .. } = message else { return None };
    reply
        .outputs
        .iter_mut()
        .rev()
        .find_map(|output| if let Output::Data(data) = output { Some(data) } else { None })
}

/// About how much memory a message holds.
pub fn weigh(message: &ToClient) -> usize {
    let payload = match message {
        ToClient::Reply { reply, .. } => reply.outputs.iter().map(|output| output.payload_len()).sum(),
        ToClient::Part { answer, .. } => answer.payload_len(),
        ToClient::Notify(notification) => notification.payload.len(),
        ToClient::Dropped { .. } | ToClient::WatchLost { .. } => 0,
    };
    size_of::<ToClient>() + payload
}

impl Outbox {
    pub fn push(&self, message: ToClient, charge: Option<Charge>, now: Duration) {
        let mut state = self.0.lock();
        if state.closed.is_some() {
            return;
        }
        if state.queue.is_empty() {
            state.moved_at = now;
        }
        if charge.is_none() {
            state.uncharged_bytes += weigh(&message);
        }
        state.queue.push_back((message, charge));
        if state.uncharged_bytes > MAX_UNCHARGED_BYTES {
            state.close(Status::unavailable("the client reads its notifications too slowly"));
        }
        state.wake();
    }

    /// Frees the queued messages at once, since a stuck connection may never ask for them. The client will resend.
    pub fn close(&self, why: Status) {
        self.0.lock().close(why);
    }

    /// Whether the client has left messages unread for this long, or the outbox is closed, as it is when too many
    /// bytes are unread. It also frees the charges of what has been on its way for so long, which only the end of the
    /// connection would otherwise do.
    pub fn is_stalled(&self, now: Duration, timeout: Duration) -> bool {
        let mut state = self.0.lock();
        state.free_sending(now.saturating_sub(timeout));
        state.closed.is_some() || (!state.queue.is_empty() && now.saturating_sub(state.moved_at) > timeout)
    }

    /// The frames for the client. The connection asks for one only when it can send it, so messages stay here, and
    /// stay charged, while the client does not read.
    pub fn frames(self: Arc<Self>) -> impl Stream<Item = Result<ReplyFrame, Status>> {
        let outbox = CloseOnDrop(self);
        futures::stream::poll_fn(move |context| {
            let mut state = outbox.state().lock();
            if let Some(why) = &state.closed {
                return Poll::Ready(Some(Err(why.clone())));
            }
            let Some(first) = state.pop() else {
                state.waker = Some(context.waker().clone());
                return Poll::Pending;
            };
            let frame = ReplyFrame::gather(first, || state.pop());
            if !state.queue.is_empty() {
                state.moved_at = clock::monotonic();
            }
            Poll::Ready(Some(Ok(frame)))
        })
    }
}

/// A stream that waits for a limit or for its turn is not read, so only the end of its replies shows that its client
/// has gone.
struct CloseOnDrop(Arc<Outbox>);

impl CloseOnDrop {
    fn state(&self) -> &Mutex<State> {
        &self.0.0
    }
}

impl Drop for CloseOnDrop {
    fn drop(&mut self) {
        self.0.close(Status::cancelled("the client has gone"));
    }
}

impl State {
    fn pop(&mut self) -> Option<ToClient> {
        let (mut message, charge) = self.queue.pop_front()?;
        if charge.is_none() {
            self.uncharged_bytes -= weigh(&message);
        } else if let Some(data) = last_data(&mut message).filter(|data| data.len() >= LARGE_DATA) {
            let _charge = Arc::new(Mutex::new(charge));
            self.sending.retain(|(_, charge)| charge.strong_count() > 0);
            self.sending.push_back((clock::monotonic(), Arc::downgrade(&_charge)));
            *data = Bytes::from_owner(ChargedData { data: std::mem::take(data), _charge });
        }
        Some(message)
    }

    fn free_sending(&mut self, before: Duration) {
        while let Some((_, charge)) = self.sending.pop_front_if(|(since, _)| *since < before) {
            drop(charge.upgrade().and_then(|charge| charge.lock().take()));
        }
    }

    fn close(&mut self, why: Status) {
        self.closed.get_or_insert(why);
        self.queue = VecDeque::new();
        self.free_sending(Duration::MAX);
        self.wake();
    }

    fn wake(&mut self) {
        if let Some(waker) = self.waker.take() {
            waker.wake();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::{FutureExt, StreamExt};
    use spirula_ops::{Notification, Reply, Tid};
    use spirula_osdmap::ClientId;

    use super::super::cost::Cost;
    use super::super::throttle::Throttle;
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_client_is_stalled_only_while_it_leaves_something_unread() {
        let outbox = Arc::new(Outbox::default());
        let mut frames = outbox.clone().frames().boxed();
        (0..3).for_each(|cookie| outbox.push(ToClient::WatchLost { cookie }, None, 100 * SECOND));
        assert!(!outbox.is_stalled(110 * SECOND, 30 * SECOND));
        assert!(outbox.is_stalled(140 * SECOND, 30 * SECOND));
        let frame = frames.next().now_or_never().flatten().unwrap().unwrap();
        assert_eq!(frame.into_messages().count(), 3);
        assert!(!outbox.is_stalled(140 * SECOND, 30 * SECOND));
    }

    #[tokio::test]
    async fn a_large_reply_stays_charged_until_it_is_written_or_overdue() {
        let account = Throttle::new(8 << 20).account(ClientId(1));
        for is_written in [true, false] {
            let outbox = Arc::new(Outbox::default());
            let reply = Reply { outputs: vec![Output::Data(vec![0; LARGE_DATA].into())], ..Reply::default() };
            outbox.push(
                ToClient::Reply { tid: Tid(1), reply },
                Some(account.charge(Cost::REFUSAL).await),
                SECOND,
            );
            let mut frames = outbox.clone().frames().boxed();
            let mut frame = frames.next().await;
            assert!(!account.is_idle());
            match is_written {
                true => drop(frame.take()),
                false => assert!(!outbox.is_stalled(clock::monotonic() + 60 * SECOND, 30 * SECOND)),
            }
            assert!(account.is_idle());
        }
    }

    #[test]
    fn a_client_whose_connection_has_gone_counts_as_stalled_at_once() {
        let outbox = Arc::new(Outbox::default());
        let frames = outbox.clone().frames();
        assert!(!outbox.is_stalled(SECOND, 30 * SECOND));
        drop(frames);
        assert!(outbox.is_stalled(SECOND, 30 * SECOND));
    }

    #[test]
    fn unread_notifications_end_the_stream_at_their_limit() {
        let outbox = Arc::new(Outbox::default());
        let note = Notification { cookie: 1, id: 1, notifier: ClientId(1), payload: vec![0; 1 << 20].into() };
        (0..64).for_each(|_| outbox.push(ToClient::Notify(note.clone()), None, SECOND));
        assert!(outbox.frames().boxed().next().now_or_never().flatten().unwrap().is_err());
    }
}
