//! Timeouts that grow while the waiting thread is itself behind with its work.
//!
//! An answer passes through several tasks, and each waits for all others that are ready. By the clock alone, a thread
//! that is short of CPU would give up on answers that have arrived, and add the work of asking again.

use std::time::Duration;

use tokio::time::sleep;

/// The second half of a wait is this many sleeps, and every task that is ready runs between two of them.
const STEPS: u32 = 20;

/// Takes `limit`, or longer on a thread that is behind.
pub async fn wait(limit: Duration) {
    sleep(limit / 2).await;
    for _ in 0..STEPS {
        sleep(limit / 2 / STEPS).await;
    }
}

/// `None` if the work is not done after [`wait`].
pub async fn within<T>(limit: Duration, work: impl Future<Output = T>) -> Option<T> {
    tokio::select! {
        biased;
        outcome = work => Some(outcome),
        () = wait(limit) => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LIMIT: Duration = Duration::from_millis(10);

    /// It needs a few turns of a thread on which each turn takes longer than the limit.
    async fn slow_turns() {
        for _ in 0..5 {
            std::thread::sleep(LIMIT * 2);
            tokio::task::yield_now().await;
        }
    }

    #[tokio::test]
    async fn a_thread_that_is_behind_does_not_give_up_on_work_that_needs_only_its_turns() {
        assert!(tokio::time::timeout(LIMIT, slow_turns()).await.is_err());
        assert_eq!(within(LIMIT, slow_turns()).await, Some(()));
    }

    #[tokio::test]
    async fn it_still_gives_up_on_silence() {
        assert_eq!(within(LIMIT, std::future::pending::<()>()).await, None);
    }
}
