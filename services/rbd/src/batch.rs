//! Running a request for each of many objects.

use std::sync::Arc;

use futures::StreamExt;
use futures::stream::FuturesUnordered;
use spirula_client::{Errno, Result};
use spirula_rbd_class::header::OBJECT_SIZE;

use crate::objects::ObjectSet;

/// How many requests run at once, where each can move a whole object.
pub(crate) const HEAVY: usize = 8;
/// How many requests run at once, where none moves data.
pub(crate) const LIGHT: usize = 64;

/// A callback that is told the bytes done and, where it is known, their total.
pub(crate) type Progress = Arc<dyn Fn(u64, Option<u64>) + Send + Sync>;

/// Runs jobs, `width` at a time. After an error it starts no more, but waits for those that are running, since a write
/// must not outlive its caller's lock.
pub(crate) async fn run_all<F: Future<Output = Result<()>>>(
    width: usize,
    mut jobs: impl Iterator<Item = F>,
    mut one_done: impl FnMut(),
) -> Result<()> {
    let mut running: FuturesUnordered<F> = jobs.by_ref().take(width).collect();
    let mut outcome = Ok(());
    while let Some(result) = running.next().await {
        outcome = outcome.and(result);
        if outcome.is_ok() {
            one_done();
            running.extend(jobs.next());
        }
    }
    outcome
}

/// [`run_all`] over a set of objects, with progress.
pub(crate) async fn for_each_object<F: Future<Output = Result<()>>>(
    width: usize,
    objects: ObjectSet,
    progress: &Progress,
    job: impl Fn(u64) -> F,
) -> Result<()> {
    let (mut done, total) = (0, objects.count() * OBJECT_SIZE);
    let report = || {
        done += OBJECT_SIZE;
        progress(done, Some(total));
    };
    run_all(width, objects.into_objects().map(job), report).await
}

/// Turns one kind of failure into `None`.
pub(crate) fn except<T>(errno: Errno, result: Result<T>) -> Result<Option<T>> {
    match result {
        Err(error) if error.errno == errno => Ok(None),
        other => other.map(Some),
    }
}
