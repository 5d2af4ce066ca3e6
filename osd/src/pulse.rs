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

const RESTING: u64 = u64::MAX;

/// When one thread last showed that it makes progress. It rests until that thread's first beat.
pub struct Pulse {
    millis: AtomicU64,
    /// The kernel's scheduling statistics of the thread, if it keeps any.
    schedstat: OnceLock<Option<File>>,
    watch: Mutex<Option<Watch>>,
}

/// How things stood when a silence was first noticed. Reading the statistics at each beat would cost too much.
struct Watch {
    beat: Duration,
    counted_from: Duration,
    cpu_wait: Duration,
}

impl Pulse {
    pub fn new() -> Self {
        Self { millis: AtomicU64::new(RESTING), schedstat: OnceLock::new(), watch: Mutex::default() }
    }

    pub fn beat(&self) {
        self.schedstat.get_or_init(|| File::open("/proc/thread-self/schedstat").ok());
        self.millis.store(clock::monotonic().as_millis() as u64, Relaxed);
    }

    /// The thread waits for work, and so cannot be stuck.
    pub fn rest(&self) {
        self.millis.store(RESTING, Relaxed);
    }

    /// It must be asked several times within the timeout, or it finds out later.
    pub fn is_stuck(&self, timeout: Duration) -> bool {
        self.is_stuck_at(clock::monotonic(), timeout, || self.cpu_wait().unwrap_or_default())
    }

    fn is_stuck_at(&self, now: Duration, timeout: Duration, cpu_wait: impl FnOnce() -> Duration) -> bool {
        let beat = Duration::from_millis(self.millis.load(Relaxed));
        if now.saturating_sub(beat) <= timeout / 4 {
            return false;
        }
        let (cpu_wait, mut watch) = (cpu_wait(), self.watch.lock());
        watch.take_if(|watch| watch.beat != beat);
        // Whoever asks may have been held up too, so time that nobody watched is never enough by itself.
        let counted_from = beat.max(now.saturating_sub(timeout / 2));
        let watch = watch.get_or_insert(Watch { beat, counted_from, cpu_wait });
        now.saturating_sub(watch.counted_from) > timeout + cpu_wait.saturating_sub(watch.cpu_wait)
    }

    /// For how long in all the thread was ready to run and had no CPU.
    fn cpu_wait(&self) -> Option<Duration> {
        let mut text = [0; 80];
        let len = self.schedstat.get()?.as_ref()?.read_at(&mut text, 0).ok()?;
        str::from_utf8(&text[..len]).ok()?.split(' ').nth(1)?.parse().ok().map(Duration::from_nanos)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    /// Asks every second from `first` on, of a thread that waits for a CPU for this percentage of the time.
    fn seconds_until_stuck(pulse: &Pulse, first: u32, waiting: u32) -> Option<u32> {
        (first..1000).find(|at| pulse.is_stuck_at(SECOND * *at, SECOND * 10, || SECOND * *at * waiting / 100))
    }

    fn last_beat_at_zero() -> Pulse {
        Pulse { millis: AtomicU64::new(0), ..Pulse::new() }
    }

    #[test]
    fn only_a_thread_with_work_can_be_stuck() {
        assert_eq!(seconds_until_stuck(&Pulse::new(), 0, 0), None);
        let pulse = last_beat_at_zero();
        assert_eq!(seconds_until_stuck(&pulse, 0, 0), Some(11));
        pulse.rest();
        assert_eq!(seconds_until_stuck(&pulse, 12, 0), None);
    }

    #[test]
    fn waiting_for_a_cpu_does_not_count_but_an_endless_loop_on_a_busy_machine_is_found() {
        assert_eq!(seconds_until_stuck(&last_beat_at_zero(), 0, 100), None);
        assert_eq!(seconds_until_stuck(&last_beat_at_zero(), 0, 95), Some(144));
    }

    #[test]
    fn a_beat_starts_the_count_again_and_a_frozen_process_gets_time_to_wake() {
        let pulse = last_beat_at_zero();
        assert_eq!(seconds_until_stuck(&pulse, 500, 0), Some(506));
        pulse.millis.store(507_000, Relaxed);
        assert_eq!(seconds_until_stuck(&pulse, 507, 0), Some(518));
    }

    #[test]
    fn another_thread_reads_the_wait_from_the_kernel() {
        let has_statistics = std::path::Path::new("/proc/thread-self/schedstat").exists();
        assert!(has_statistics, "this test needs a kernel that keeps scheduling statistics");
        let pulse = Pulse::new();
        pulse.beat();
        let read = || std::thread::scope(|scope| scope.spawn(|| pulse.cpu_wait()).join().unwrap().unwrap());
        assert!(read() <= read());
    }
}
