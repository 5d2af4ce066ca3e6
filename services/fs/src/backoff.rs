//! Waiting for another operation, which may be another mount's, to get out of the way.

use std::time::Duration;

use crate::{Errno, Result};

const FIRST_PAUSE: Duration = Duration::from_millis(2);
const LONGEST_PAUSE: Duration = Duration::from_millis(128);

/// Pauses that double, and are random so that two operations that collided do not collide again.
pub(crate) struct Backoff(Duration);

impl Backoff {
    pub fn new() -> Self {
        Self(FIRST_PAUSE)
    }

    pub async fn pause(&mut self) {
        tokio::time::sleep(self.0.mul_f64(fastrand::f64())).await;
        self.0 = LONGEST_PAUSE.min(self.0 * 2);
    }
}

/// Retries for as long as an attempt fails with `EBUSY` or `EAGAIN`. A dead mount's holds end when it is evicted, so
/// they do not block this for ever.
pub(crate) async fn retry_while_busy<T, F: Future<Output = Result<T>>>(
    mut attempt: impl FnMut() -> F,
) -> Result<T> {
    let mut backoff = Backoff::new();
    loop {
        match attempt().await {
            Err(error) if is_transient(error.errno) => {}
            outcome => return outcome,
        }
        backoff.pause().await;
    }
}

pub(crate) fn is_transient(errno: Errno) -> bool {
    errno == Errno::EBUSY || errno == Errno::EAGAIN
}
