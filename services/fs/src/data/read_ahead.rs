//! Fetches whole objects ahead of a reader that goes through a file in order.

use std::collections::btree_map::{BTreeMap, Entry};
use std::ops::Range;

use bytes::Bytes;
use futures::FutureExt;
use futures::future::Shared;
use tokio::sync::OwnedSemaphorePermit;

use super::pieces;
use crate::objects::Answer;
use crate::{FileSystem, Ino, OBJECT_SIZE};

/// How far a read may be from the last and still count as sequential. The kernel sends a reader's requests on several
/// threads, so they come only roughly in order.
const DISORDER: u64 = 1 << 20;
/// Each time that this many bytes have been read in order, one more object is read ahead, up to [`MAX_WINDOW`].
const STRETCH: u64 = 512 << 10;
const MAX_WINDOW: u64 = 8;

#[derive(Default)]
pub(super) struct ReadAhead {
    objects: BTreeMap<u64, (Shared<Answer<Bytes>>, OwnedSemaphorePermit)>,
    reached: u64,
    /// The bytes that have been read in order.
    streak: u64,
    used: bool,
}

/// What one object gave to a read.
pub(super) struct Part {
    pub bytes: Bytes,
    /// Whether the object lacked some of the bytes, so that zeros stand in their place.
    pub padded: bool,
}

impl ReadAhead {
    pub fn clear(&mut self) {
        self.objects.clear();
        self.streak = 0;
    }

    /// Drops what was read ahead, unless it was used since the last call or a reader is waiting for it.
    pub fn expire(&mut self) {
        let waiting = self.objects.values().next().is_some_and(|(object, _)| object.strong_count() > Some(1));
        if !std::mem::take(&mut self.used) && !waiting {
            self.clear();
        }
    }

    /// Reads a range, in pieces. `size` is the file's size, or `None` while it has writes in flight, which turns
    /// read-ahead off.
    pub fn read(
        &mut self,
        fs: &FileSystem,
        ino: Ino,
        range: Range<u64>,
        size: Option<u64>,
    ) -> Vec<Answer<Part>> {
        if let Some(size) = size.filter(|_| !range.is_empty()) {
            self.follow(fs, ino, &range, size);
        }
        let piece = |(offset, length): (u64, usize)| {
            let (index, start) = (offset / OBJECT_SIZE, offset % OBJECT_SIZE);
            let (bytes, skip) = match self.objects.get(&index) {
                Some((object, _)) => (object.clone().boxed(), start as usize),
                None => (fs.0.objects.read(ino, index, start, length as u64), 0),
            };
            bytes.map(move |bytes| Ok(padded(&bytes?, skip, length))).boxed()
        };
        pieces(range.start, range.end).map(piece).collect()
    }

    fn follow(&mut self, fs: &FileSystem, ino: Ino, range: &Range<u64>, size: u64) {
        self.used = true;
        if range.start.abs_diff(self.reached) > DISORDER {
            self.clear();
            self.reached = range.start;
        }
        // Only bytes past the furthest read so far count, so reading one range again and again starts no read-ahead.
        self.streak += range.end.saturating_sub(self.reached).min(range.end - range.start);
        let earned = self.streak.saturating_sub(range.end - range.start) / STRETCH;
        self.reached = self.reached.max(range.end);
        self.objects.retain(|index, _| (index + 1) * OBJECT_SIZE + DISORDER > range.start);
        let first = range.start / OBJECT_SIZE;
        for index in first..size.div_ceil(OBJECT_SIZE).min(first + earned.min(MAX_WINDOW)) {
            if let Entry::Vacant(slot) = self.objects.entry(index) {
                let Ok(permit) = fs.0.budgets.ahead.clone().try_acquire_owned() else { return };
                slot.insert((fs.0.objects.read(ino, index, 0, OBJECT_SIZE).shared(), permit));
            }
        }
    }
}

fn padded(bytes: &Bytes, skip: usize, length: usize) -> Part {
    if skip + length <= bytes.len() {
        return Part { bytes: bytes.slice(skip..skip + length), padded: false };
    }
    let mut padded = bytes.get(skip..).unwrap_or_default().to_vec();
    padded.resize(length, 0);
    Part { bytes: padded.into(), padded: true }
}
