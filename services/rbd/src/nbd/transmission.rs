//! A connection after its handshake: requests run concurrently, and are answered as they finish.

use std::io;
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::Error;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::sync::mpsc::{self, UnboundedReceiver, UnboundedSender};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio_util::task::TaskTracker;

use super::exports::Exports;
use super::reply::{self, Answer};
use super::request::{Action, Request, Terms};
use crate::Image;

/// The bytes that a connection may have in flight, answers that its client has not yet taken included.
const BUDGET: u32 = 64 << 20;
const MAX_IN_FLIGHT: u32 = 256;
/// Smaller reads are copied, to share a system call with other replies.
const COPY_BELOW: usize = 32 << 10;
/// The objects that one block status request looks at: when only its first extent counts, and otherwise.
const STATUS_OBJECTS: (usize, usize) = (16, 256);

struct Finished {
    request: Request,
    outcome: Result<Answer, Error>,
    /// The request's share of [`BUDGET`]. It is held until the answer is sent, which bounds the queue of answers.
    _permit: OwnedSemaphorePermit,
}

pub(super) async fn run(
    exports: &Exports,
    image: &Arc<Image>,
    terms: Terms,
    incoming: impl AsyncRead + Unpin,
    outgoing: impl AsyncWrite + Unpin,
) -> io::Result<()> {
    let (finished, answers) = mpsc::unbounded_channel();
    let running = TaskTracker::new();
    let receiving = exports.stopping.run_until_cancelled(receive(image, terms, incoming, &running, finished));
    let (received, sent) = tokio::join!(receiving, send(exports, terms, outgoing, answers));
    // No request is abandoned: the lock must not be released with a write in flight.
    running.close();
    running.wait().await;
    received.unwrap_or(Ok(())).and(sent)
}

async fn receive(
    image: &Arc<Image>,
    terms: Terms,
    mut incoming: impl AsyncRead + Unpin,
    running: &TaskTracker,
    finished: UnboundedSender<Finished>,
) -> io::Result<()> {
    let budget = Arc::new(Semaphore::new(BUDGET as usize));
    while let Some(request) = Request::read(&mut incoming).await? {
        let action = request.validate(terms);
        let bytes = match action {
            Ok(Action::Read | Action::Write | Action::WriteZeros) => request.length,
            _ => 0,
        };
        let cost = bytes.clamp(BUDGET / MAX_IN_FLIGHT, BUDGET / 2);
        let permit = budget.clone().acquire_many_owned(cost).await.map_err(io::Error::other)?;
        let data = request.payload(&mut incoming, action.is_ok()).await?;
        let (image, finished) = (image.clone(), finished.clone());
        running.spawn(async move {
            let outcome = async { perform(&image, action?, request, data).await }.await;
            // If the client has gone, nobody wants the answer.
            let _ = finished.send(Finished { request, outcome, _permit: permit });
        });
    }
    Ok(())
}

async fn perform(image: &Image, action: Action, request: Request, data: Bytes) -> Result<Answer, Error> {
    let (offset, length) = (request.offset, u64::from(request.length));
    match action {
        Action::Read => return image.read(offset, length).await.map(Answer::Data),
        Action::Status { only_one } => {
            let objects = if only_one { STATUS_OBJECTS.0 } else { STATUS_OBJECTS.1 };
            let (end, data) = image.allocation(offset, length, objects).await?;
            return Ok(Answer::status(offset..end, &data, only_one));
        }
        Action::Write => image.write(offset, data).await?,
        Action::Discard => image.discard(offset, length).await?,
        Action::WriteZeros => image.write_zeros(offset, length).await?,
        // Nothing is cached: each write was durable before it was answered.
        Action::Flush => image.lock.check_usable()?,
    }
    Ok(Answer::Done)
}

async fn send(
    exports: &Exports,
    terms: Terms,
    mut outgoing: impl AsyncWrite + Unpin,
    mut answers: UnboundedReceiver<Finished>,
) -> io::Result<()> {
    let (mut batch, mut out) = (Vec::new(), Vec::new());
    while answers.recv_many(&mut batch, 64).await > 0 {
        for Finished { request, outcome, _permit } in batch.drain(..) {
            if let Err(error) = &outcome {
                tracing::debug!("a request at offset {} failed: {error}", request.offset);
                exports.notice(error);
            }
            let data = reply::encode(request, outcome, terms.structured, &mut out);
            if data.len() < COPY_BELOW {
                out.extend_from_slice(&data);
            } else {
                outgoing.write_all_buf(&mut bytes::Buf::chain(out.as_slice(), data)).await?;
                out.clear();
            }
        }
        outgoing.write_all(&out).await?;
        out.clear();
    }
    Ok(())
}
