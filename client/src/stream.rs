//! The stream to each OSD: opened when first needed, and again whenever it breaks with requests unanswered.

use std::collections::HashMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::Duration;

use futures::{StreamExt, stream};
use spirula_net as net;
use spirula_osdmap::{OsdId, OsdMap};
use spirula_proto::bulk;
use spirula_proto::client::{self, Hello, RequestFrame};
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tracing::debug;

use crate::dispatch::{Dispatcher, State, wall_clock};

const FIRST_PAUSE: Duration = Duration::from_millis(10);
const LONGEST_PAUSE: Duration = Duration::from_secs(1);

/// One try at a stream. Only an OSD's current attempt may take requests, since any other would lose them.
#[derive(Clone, Copy)]
struct Attempt {
    osd: OsdId,
    number: u64,
}

struct Link {
    attempt: u64,
    /// Whoever waits for requests: the open stream, or else the task that would open one.
    waker: Option<Waker>,
    task: AbortHandle,
}

#[derive(Default)]
pub(crate) struct Streams {
    links: HashMap<OsdId, Link>,
    attempts: u64,
}

impl Streams {
    /// Starts the OSD's task, or returns what must be woken to take its new requests.
    pub fn wake(&mut self, dispatcher: &Arc<Dispatcher>, osd: OsdId, map: &OsdMap) -> Option<Waker> {
        if let Some(link) = self.links.get_mut(&osd) {
            return link.waker.take();
        }
        let address = map.osd(osd)?.address.clone();
        self.attempts += 1;
        let attempt = Attempt { osd, number: self.attempts };
        let task = dispatcher.runtime.spawn(keep_open(dispatcher.clone(), attempt, address)).abort_handle();
        self.links.insert(osd, Link { attempt: attempt.number, waker: None, task });
        None
    }

    pub fn close(&mut self, osd: OsdId) {
        if let Some(link) = self.links.remove(&osd) {
            link.task.abort();
            link.waker.into_iter().for_each(Waker::wake);
        }
    }

    pub fn osds(&self) -> impl Iterator<Item = OsdId> {
        self.links.keys().copied()
    }

    fn current(&mut self, attempt: Attempt) -> Option<&mut Link> {
        self.links.get_mut(&attempt.osd).filter(|link| link.attempt == attempt.number)
    }

    /// Ends an attempt and names the next, unless the stream has been closed for good.
    fn renew(&mut self, attempt: Attempt) -> Option<Attempt> {
        self.attempts += 1;
        let number = self.attempts;
        let link = self.current(attempt)?;
        link.attempt = number;
        link.waker.take().into_iter().for_each(Waker::wake);
        Some(Attempt { number, ..attempt })
    }
}

async fn keep_open(dispatcher: Arc<Dispatcher>, mut attempt: Attempt, address: String) {
    let mut pause = Duration::ZERO;
    while poll_fn(|context| poll_requests(&mut dispatcher.state.lock(), attempt, context)).await {
        let began = Instant::now();
        let why = run_stream(&dispatcher, attempt, &address).await.err();
        let why = why.as_ref().map_or_else(|| "it was closed".to_owned(), net::describe);
        debug!("lost the stream to {} at {address}: {why}", attempt.osd);

        let next = dispatcher.update(|state| {
            state.streams.renew(attempt).inspect(|attempt| state.objecter.stream_broke(attempt.osd))
        });
        let Some(next) = next else { return };
        attempt = next;
        if began.elapsed() > LONGEST_PAUSE {
            pause = Duration::ZERO;
        }
        sleep(pause).await;
        pause = (pause * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
    }
}

async fn run_stream(dispatcher: &Arc<Dispatcher>, attempt: Attempt, address: &str) -> Result<(), Status> {
    let channel = dispatcher
        .net
        .to_osd(attempt.osd, address)
        .map_err(|bad| Status::invalid_argument(bad.to_string()))?;
    let hello = Hello { client: dispatcher.client.0, osd: attempt.osd.0, attempt: attempt.number };
    let source = dispatcher.clone();
    let requests = stream::poll_fn(move |context| poll_frame(&mut source.state.lock(), attempt, context));
    let mut replies =
        bulk::call::<client::Session>(channel, stream::iter([hello.into()]).chain(requests)).await?;
    while let Some(frame) = replies.message().await? {
        let messages: Vec<_> = frame.into_messages().collect();
        dispatcher
            .update(|state| messages.into_iter().for_each(|message| state.objecter.handle_message(message)));
    }
    Ok(())
}

/// True once there are requests to take, and false if the attempt is over.
fn poll_requests(state: &mut State, attempt: Attempt, context: &Context<'_>) -> Poll<bool> {
    let Some(link) = state.streams.current(attempt) else { return Poll::Ready(false) };
    if state.objecter.has_requests_for(attempt.osd) {
        return Poll::Ready(true);
    }
    link.waker = Some(context.waker().clone());
    Poll::Pending
}

fn poll_frame(state: &mut State, attempt: Attempt, context: &Context<'_>) -> Poll<Option<RequestFrame>> {
    poll_requests(state, attempt, context).map(|current| {
        let now = wall_clock();
        let mut next = || state.objecter.next_request(attempt.osd, now);
        let first = current.then(&mut next)??;
        Some(RequestFrame::gather(first, next))
    })
}

#[cfg(test)]
mod tests;
