//! Counts the bytes that a worker has on their way from or to other shards.

use std::cell::Cell;
use std::rc::Rc;

/// No job starts while this much is being read. It keeps the shards' answers well within what a link may queue.
const MAX_BYTES: u64 = 128 << 20;

#[derive(Default)]
pub(crate) struct Gauge(Rc<Cell<u64>>);

/// Bytes that stay counted until this is dropped, so they are released however their job or write ends.
pub(crate) struct Held(Rc<Cell<u64>>, u64);

impl Gauge {
    pub fn is_full(&self) -> bool {
        self.0.get() >= MAX_BYTES
    }

    pub fn bytes(&self) -> u64 {
        self.0.get()
    }

    pub fn add(&self, bytes: u64) -> Held {
        self.0.update(|total| total + bytes);
        Held(self.0.clone(), bytes)
    }
}

impl Drop for Held {
    fn drop(&mut self) {
        self.0.update(|total| total - self.1);
    }
}
