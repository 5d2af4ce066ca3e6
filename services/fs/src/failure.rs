//! Notices that a mount has failed for good, because it is fenced or its pool has been deleted.

use std::sync::Arc;

use futures::future::{BoxFuture, ready};
use futures::stream::BoxStream;
use futures::{FutureExt, TryFutureExt};
use spirula_client::{Op, Output};
use tokio::sync::watch;

use crate::backend::pool_deleted;
use crate::{Backend, Errno, Error, IfFull, MountId, Result, Space};

#[derive(Clone, Default)]
pub(crate) struct Failure(watch::Sender<Option<Error>>);

impl Failure {
    pub fn check(&self) -> Result<()> {
        self.0.borrow().clone().map_or(Ok(()), Err)
    }

    pub async fn wait(&self) {
        drop(self.0.subscribe().wait_for(Option::is_some).await);
    }

    fn note(&self, error: &Error) {
        let cause = if error.errno == Errno::EBLOCKLISTED {
            "this mount has been fenced"
        } else if *error == pool_deleted() {
            "this mount's pool has been deleted"
        } else {
            return;
        };
        if self.0.send_replace(Some(error.clone())).is_none() {
            tracing::error!("{cause}, so every call fails with EIO; unmount and mount again");
        }
    }
}

/// A backend that refuses every request once one has shown such a failure.
pub(crate) struct Watched(pub Arc<dyn Backend>, pub Failure);

impl Backend for Watched {
    fn id(&self) -> MountId {
        self.0.id()
    }

    fn submit(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> BoxFuture<'static, Result<Vec<Output>>> {
        let failure = self.1.clone();
        if let Err(error) = failure.check() {
            return ready(Err(error)).boxed();
        }
        self.0.submit(object, ops, if_full).inspect_err(move |error| failure.note(error)).boxed()
    }

    fn fence(&self, mount: MountId) -> BoxFuture<'_, Result<()>> {
        Box::pin(async move {
            self.1.check()?;
            self.0.fence(mount).await
        })
    }

    fn names(&self) -> BoxStream<'_, Result<String>> {
        self.0.names()
    }

    fn space(&self) -> BoxFuture<'_, Result<Space>> {
        Box::pin(async {
            self.1.check()?;
            self.0.space().await
        })
    }

    fn learn_of_fences(&self) -> BoxFuture<'_, Result<()>> {
        self.0.learn_of_fences()
    }

    fn allows_reservations(&self) -> bool {
        self.0.allows_reservations()
    }
}
