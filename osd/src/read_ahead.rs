//! The threads that read ahead for the workers, and the decision when that is worth its hand-offs.
//!
//! Handing a read to another thread and back costs more than a read from the page cache, and far less than one from the
//! disk. So a worker reads by itself until the kernel's accounts show that it has gone to the disk, and reads ahead for
//! as long as that saves more time than it takes.

use std::collections::VecDeque;
use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use spirula_pg::{ReadAhead, ReadAheadId};
use spirula_store::Store;

use crate::inbox::Inbox;

/// The most reads that each worker has at the disk.
const THREADS_PER_WORKER: usize = 16;
const QUEUED_PER_THREAD: usize = 16;
/// A thread ends when it has had nothing to read for this long.
const IDLE_TIMEOUT: Duration = Duration::from_secs(10);
/// About what the two hand-offs of a read-ahead cost.
const HAND_OFF: Duration = Duration::from_micros(30);
/// The decision is made again after this many events, or read-aheads.
const SAMPLE: u32 = 64;
/// When reading ahead has not paid, it is not tried again for this many events.
const PAUSE: u32 = 2048;

/// A read-ahead that has ended.
pub struct ReadDone {
    pub worker: usize,
    pub id: ReadAheadId,
    pub took: Duration,
    /// If not, its time was wasted, since the worker repeats the reads.
    pub went_to_disk: bool,
}

/// The kernel's accounts of one thread's I/O. Where it keeps none, nothing is ever read ahead.
pub struct IoAccounts(Option<File>);

impl IoAccounts {
    pub fn of_this_thread() -> Self {
        Self(File::open("/proc/thread-self/io").ok())
    }

    /// What the thread has read from the disk, and not from the page cache.
    pub fn bytes_read(&self) -> u64 {
        let mut text = [0; 256];
        let len = self.0.as_ref().and_then(|file| file.read_at(&mut text, 0).ok()).unwrap_or(0);
        let mut lines = str::from_utf8(&text[..len]).unwrap_or_default().lines();
        lines.find_map(|line| line.strip_prefix("read_bytes: ")?.parse().ok()).unwrap_or(0)
    }
}

/// Decides whether one worker reads ahead.
#[derive(Debug, PartialEq)]
pub enum Mode {
    Off { events_left: u32, bytes_read: Option<u64> },
    On { reads: u32, saved: Duration, wasted: Duration },
}

impl Default for Mode {
    fn default() -> Self {
        Self::Off { events_left: 0, bytes_read: None }
    }
}

impl Mode {
    const JUST_ON: Self = Self::On { reads: 0, saved: Duration::ZERO, wasted: Duration::ZERO };

    pub fn is_on(&self) -> bool {
        matches!(self, Self::On { .. })
    }

    /// `measure` gives the bytes that the worker's thread has read from the disk.
    pub fn note_event(&mut self, measure: impl FnOnce() -> u64) {
        match self {
            Self::Off { events_left: 0, bytes_read } => {
                let now = measure();
                *self = match bytes_read {
                    Some(before) if *before != now => Self::JUST_ON,
                    _ => Self::Off { events_left: SAMPLE, bytes_read: Some(now) },
                };
            }
            Self::Off { events_left, .. } => *events_left -= 1,
            Self::On { .. } => {}
        }
    }

    pub fn note_read(&mut self, took: Duration, went_to_disk: bool) {
        let Self::On { reads, saved, wasted } = self else { return };
        *reads += 1;
        *(if went_to_disk { &mut *saved } else { &mut *wasted }) += took;
        if *reads == SAMPLE {
            *self = match *saved > *wasted + HAND_OFF * SAMPLE {
                true => Self::JUST_ON,
                false => Self::Off { events_left: PAUSE, bytes_read: None },
            };
        }
    }
}

#[derive(Default)]
struct Queue {
    reads: VecDeque<(usize, Box<ReadAhead>)>,
    threads: usize,
    idle_threads: usize,
    is_closed: bool,
}

struct Shared {
    queue: Mutex<Queue>,
    filled: Condvar,
    store: Arc<dyn Store>,
    done: Inbox<ReadDone>,
}

/// Threads start when they are needed, and end when this is dropped.
pub struct Readers {
    shared: Arc<Shared>,
    max_threads: usize,
}

impl Readers {
    pub fn new(store: Arc<dyn Store>, workers: usize, done: Inbox<ReadDone>) -> Self {
        let shared = Shared { queue: Mutex::default(), filled: Condvar::new(), store, done };
        Self { shared: Arc::new(shared), max_threads: workers * THREADS_PER_WORKER }
    }

    /// A read that cannot be queued, or that no thread can be started for, is reported as done. Its worker then
    /// makes it by itself.
    pub fn start(&self, worker: usize, read: Box<ReadAhead>) {
        let mut queue = self.shared.queue.lock();
        if queue.reads.len() >= queue.idle_threads && queue.threads < self.max_threads {
            let shared = self.shared.clone();
            let started = thread::Builder::new().name("reader".into()).spawn(move || shared.serve());
            queue.threads += usize::from(started.is_ok());
        }
        if queue.threads == 0 || queue.reads.len() >= QUEUED_PER_THREAD * self.max_threads {
            return self.shared.done.send(ReadDone {
                worker,
                id: read.id,
                took: Duration::ZERO,
                went_to_disk: false,
            });
        }
        queue.reads.push_back((worker, read));
        drop(queue);
        self.shared.filled.notify_one();
    }
}

impl Drop for Readers {
    fn drop(&mut self) {
        self.shared.queue.lock().is_closed = true;
        self.shared.filled.notify_all();
    }
}

impl Shared {
    fn serve(&self) {
        let accounts = IoAccounts::of_this_thread();
        let mut bytes = accounts.bytes_read();
        while let Some((worker, read)) = self.next() {
            let (id, began) = (read.id, Instant::now());
            read.run(self.store.clone());
            let before = std::mem::replace(&mut bytes, accounts.bytes_read());
            self.done.send(ReadDone { worker, id, took: began.elapsed(), went_to_disk: bytes != before });
        }
    }

    fn next(&self) -> Option<(usize, Box<ReadAhead>)> {
        let mut queue = self.queue.lock();
        queue.idle_threads += 1;
        self.filled.wait_while_for(
            &mut queue,
            |queue| queue.reads.is_empty() && !queue.is_closed,
            IDLE_TIMEOUT,
        );
        queue.idle_threads -= 1;
        let next = if queue.is_closed { None } else { queue.reads.pop_front() };
        queue.threads -= usize::from(next.is_none());
        next
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn after_events(mode: &mut Mode, events: u32, bytes: u64) -> bool {
        (0..events).for_each(|_| mode.note_event(|| bytes));
        mode.is_on()
    }

    #[test]
    fn a_worker_reads_ahead_only_while_the_disk_costs_more_than_the_hand_offs() {
        let mut mode = Mode::default();
        assert!(!after_events(&mut mode, 10 * SAMPLE, 8));
        assert!(after_events(&mut mode, SAMPLE + 1, 16));

        let one_slow_read_in_a_sample = |mode: &mut Mode, slow, others| {
            mode.note_read(Duration::from_micros(slow), true);
            (1..SAMPLE).for_each(|_| mode.note_read(Duration::from_micros(others), false));
            mode.is_on()
        };
        assert!(one_slow_read_in_a_sample(&mut mode, 8000, 10));
        assert!(!one_slow_read_in_a_sample(&mut mode, 100, 10));
        assert!(!after_events(&mut mode, PAUSE + 1, 24), "what was read before the pause does not count");
        assert!(after_events(&mut mode, SAMPLE + 1, 32));
        assert!(!one_slow_read_in_a_sample(&mut mode, 8000, 300), "large reads cost much to repeat");
    }
}
