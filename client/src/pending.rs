//! The future of a request that has already been submitted.

use std::pin::Pin;
use std::task::{Context, Poll};

use spirula_objecter::Submission;
use tokio::sync::oneshot;

use crate::dispatch::{Outcome, Waiter, shut_down};
use crate::{Cluster, Errno, Error, Output, Reply, Result, Tid};

/// A submitted request. Dropping this only discards the answer; [`Cluster::cancel`] stops the resending.
#[must_use = "the request runs anyway, but its error would go unseen"]
pub struct Pending<T> {
    tid: Tid,
    reply: oneshot::Receiver<Outcome>,
    interpret: fn(Reply) -> T,
    _keeps_open: Cluster,
}

impl<T> Pending<T> {
    pub(crate) fn new(cluster: &Cluster, submission: Result<Submission>, interpret: fn(Reply) -> T) -> Self {
        let (sender, reply) = oneshot::channel();
        let tid = match submission {
            Ok(submission) => cluster.dispatcher().submit(submission, Waiter::Future(sender)),
            Err(error) => {
                let _ = sender.send(Outcome::Reply(error.into()));
                Tid(0)
            }
        };
        Self { tid, reply, interpret, _keeps_open: cluster.clone() }
    }

    /// The request's id, which [`Cluster::cancel`] takes.
    pub fn tid(&self) -> Tid {
        self.tid
    }
}

impl<T> Future for Pending<T> {
    type Output = T;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<T> {
        let reply = std::task::ready!(Pin::new(&mut self.reply).poll(context));
        Poll::Ready((self.interpret)(reply.map_or_else(|_| shut_down().into(), Reply::from)))
    }
}

pub(crate) fn succeeded(mut reply: Reply) -> Result<Reply> {
    reply.error.take().map_or(Ok(reply), Err)
}

pub(crate) fn last_output(reply: Reply) -> Result<Output> {
    succeeded(reply)?.outputs.pop().ok_or_else(unexpected)
}

pub(crate) fn unexpected() -> Error {
    Error::new(Errno::EIO, "the OSD's reply does not match the request")
}

/// A function that takes one kind of [`Output`] from the last op of a reply.
macro_rules! output {
    ($kind:ident) => {
        |reply| match $crate::pending::last_output(reply)? {
            $crate::Output::$kind(value) => Ok(value),
            _ => Err($crate::pending::unexpected()),
        }
    };
}
pub(crate) use output;
