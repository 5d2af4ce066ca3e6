//! Tells a thread that is stuck from one that is only slow.
//!
//! Marking a slow OSD down gives it and its peers more to do. So the time that a thread waits for a CPU does not
//! count against it. The time that it is blocked or running does, which finds a dead disk and an endless loop alike.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::clock;

const SUSPENDED: u64 = u64::MAX;

/// When one thread last showed that it makes progress. It is suspended until that thread first resets it.
pub struct Watchdog {
    millis: AtomicU64,
    /// The kernel's scheduling statistics of the thread, if it keeps any.
    schedstat: OnceLock<Option<File>>,
    silence: Mutex<Option<Silence>>,
}

/// How things stood when a silence was first noticed. Reading the statistics at each reset would cost too much.
struct Silence {
    last_reset: Duration,
    counted_from: Duration,
    cpu_wait: Duration,
}

impl Watchdog {
    pub fn new() -> Self {
        Self { millis: AtomicU64::new(SUSPENDED), schedstat: OnceLock::new(), silence: Mutex::default() }
    }

    /// The thread calls this whenever it makes progress.
    pub fn reset(&self) {
        self.schedstat.get_or_init(|| File::open("/proc/thread-self/schedstat").ok());
        self.millis.store(clock::monotonic().as_millis() as u64, Relaxed);
    }

    /// The thread calls this before it waits for work, since a thread with no work cannot be stuck.
    pub fn suspend(&self) {
        self.millis.store(SUSPENDED, Relaxed);
    }

    /// Call it several times within each timeout. With fewer calls, a stuck thread is found later.
    pub fn is_stuck(&self, timeout: Duration) -> bool {
        self.is_stuck_at(clock::monotonic(), timeout, || self.cpu_wait().unwrap_or_default())
    }

    fn is_stuck_at(&self, now: Duration, timeout: Duration, cpu_wait: impl FnOnce() -> Duration) -> bool {
        let last_reset = Duration::from_millis(self.millis.load(Relaxed));
        if now.saturating_sub(last_reset) <= timeout / 4 {
            return false;
        }
        let (cpu_wait, mut silence) = (cpu_wait(), self.silence.lock());
        silence.take_if(|silence| silence.last_reset != last_reset);
        // The whole process may have been frozen, so time before this first check counts for at most half the timeout.
        let counted_from = last_reset.max(now.saturating_sub(timeout / 2));
        let silence = silence.get_or_insert(Silence { last_reset, counted_from, cpu_wait });
        now.saturating_sub(silence.counted_from) > timeout + cpu_wait.saturating_sub(silence.cpu_wait)
    }

    /// For how long in all the thread was ready to run and had no CPU.
    fn cpu_wait(&self) -> Option<Duration> {
        let mut text = [0; 80];
        let len = self.schedstat.get()?.as_ref()?.read_at(&mut text, 0).ok()?;
        str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
    }
}

/// The watchdogs of the threads that serve a run.
pub struct Watchdogs {
    pub router: Watchdog,
    pub syncer: Watchdog,
    pub workers: Vec<Watchdog>,
}

impl Watchdogs {
    pub fn new(workers: usize) -> Self {
        let workers = (0..workers).map(|_| Watchdog::new()).collect();
        Self { router: Watchdog::new(), syncer: Watchdog::new(), workers }
    }

    /// Names a part that has made no progress for this long.
    pub fn hung(&self, timeout: Duration) -> Option<&'static str> {
        let workers = self.workers.iter().map(|watchdog| (watchdog, "a worker"));
        let others = [(&self.syncer, "a sync of the store"), (&self.router, "the data thread")];
        others
            .into_iter()
            .chain(workers)
            .find(|(watchdog, _)| watchdog.is_stuck(timeout))
            .map(|(_, name)| name)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Asks every second from `first` on, of a thread that waits for a CPU for this percentage of the time.
    fn seconds_until_stuck(watchdog: &Watchdog, first: u32, waiting: u32) -> Option<u32> {
        (first..1000)
            .find(|at| watchdog.is_stuck_at(SECOND * *at, SECOND * 10, || SECOND * *at * waiting / 100))
    }

    fn last_reset_at_zero() -> Watchdog {
        Watchdog { millis: AtomicU64::new(0), ..Watchdog::new() }
    }

    #[test]
    fn only_a_thread_with_work_can_be_stuck() {
        assert_eq!(seconds_until_stuck(&Watchdog::new(), 0, 0), None);
        let watchdog = last_reset_at_zero();
        assert_eq!(seconds_until_stuck(&watchdog, 0, 0), Some(11));
        watchdog.suspend();
        assert_eq!(seconds_until_stuck(&watchdog, 12, 0), None);
    }

    #[test]
    fn waiting_for_a_cpu_does_not_count_but_an_endless_loop_on_a_busy_machine_is_found() {
        assert_eq!(seconds_until_stuck(&last_reset_at_zero(), 0, 100), None);
        assert_eq!(seconds_until_stuck(&last_reset_at_zero(), 0, 95), Some(144));
    }

    #[test]
    fn a_reset_starts_the_count_again_and_a_frozen_process_gets_time_to_wake() {
        let watchdog = last_reset_at_zero();
        assert_eq!(seconds_until_stuck(&watchdog, 500, 0), Some(506));
        watchdog.millis.store(507_000, Relaxed);
        assert_eq!(seconds_until_stuck(&watchdog, 507, 0), Some(518));
    }

    #[test]
    fn the_part_that_hangs_is_named() {
        let watchdogs = Watchdogs::new(1);
        watchdogs.syncer.reset();
        assert_eq!(watchdogs.hung(Duration::from_secs(3600)), None);
        let hung = std::iter::repeat_with(|| watchdogs.hung(Duration::ZERO)).flatten().next();
        assert_eq!(hung, Some("a sync of the store"));
        watchdogs.syncer.suspend();
        assert_eq!(watchdogs.hung(Duration::ZERO), None);
    }

    #[test]
    fn another_thread_reads_the_wait_from_the_kernel() {
        let has_statistics = std::path::Path::new("/proc/thread-self/schedstat").exists();
        assert!(has_statistics, "this test needs a kernel that keeps scheduling statistics");
        let watchdog = Watchdog::new();
        watchdog.reset();
        let read =
            || std::thread::scope(|scope| scope.spawn(|| watchdog.cpu_wait()).join().unwrap().unwrap());
        assert!(read() <= read());
    }
}
