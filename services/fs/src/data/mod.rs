//! Files' data, and what a mount keeps for each inode that it is using.

mod file;
mod in_use;
mod read_ahead;
mod revoke;
mod store;
mod write_behind;

use std::sync::Arc;

pub use file::File;
pub(crate) use in_use::InUse;
pub(crate) use revoke::{CAPABILITY_XATTR, Revoke};
use tokio::sync::{Semaphore, watch};

use crate::OBJECT_SIZE;

/// Bounds on the memory that all files of a mount take together.
pub(crate) struct Budgets {
    /// Buffered bytes that wait for the rest of their object.
    gathered: ByteCounter,
    /// Bytes on their way to the pool.
    in_flight: ByteCounter,
    /// A permit for each object that is read ahead.
    ahead: Arc<Semaphore>,
}

const MAX_GATHERED: usize = 64 << 20;
const MAX_IN_FLIGHT: usize = 64 << 20;
const MAX_AHEAD: usize = 32;

impl Default for Budgets {
    fn default() -> Self {
        Self {
            gathered: ByteCounter::default(),
            in_flight: ByteCounter::default(),
            ahead: Arc::new(Semaphore::new(MAX_AHEAD)),
        }
    }
}

#[derive(Default)]
struct ByteCounter(watch::Sender<usize>);

/// Some bytes that count in a [`ByteCounter`] until this is dropped.
struct Charge(watch::Sender<usize>, usize);

impl ByteCounter {
    fn charge(&self, bytes: usize) -> Charge {
        let mut charge = Charge(self.0.clone(), 0);
        charge.add(bytes);
        charge
    }

    fn exceeds(&self, limit: usize) -> bool {
        *self.0.borrow() > limit
    }

    async fn fall_below(&self, limit: usize) {
        drop(self.0.subscribe().wait_for(|bytes| *bytes < limit).await);
    }
}

impl Charge {
    fn add(&mut self, bytes: usize) {
        self.1 += bytes;
        self.0.send_modify(|total| *total += bytes);
    }
}

impl Drop for Charge {
    fn drop(&mut self) {
        self.0.send_modify(|total| *total -= self.1);
    }
}

/// Splits a range of a file where objects end, into offsets and lengths.
fn pieces(mut offset: u64, end: u64) -> impl Iterator<Item = (u64, usize)> {
    std::iter::from_fn(move || {
        let length = end.saturating_sub(offset).min(OBJECT_SIZE - offset % OBJECT_SIZE);
        offset += length;
        (length > 0).then_some((offset - length, length as usize))
    })
}
