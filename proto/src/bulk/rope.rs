//! Bytes that lie in several buffers.

use std::collections::VecDeque;

use bytes::{Buf, BufMut, Bytes, BytesMut};

/// Reading a run of bytes that lies in one of its buffers copies nothing.
#[derive(Clone, Debug, Default)]
pub struct Rope {
    /// Empty only if the whole rope is. Most ropes are this alone, and allocate nothing.
    first: Bytes,
    rest: VecDeque<Bytes>,
    len: usize,
}

impl Rope {
    /// Moves the next `len` bytes out of a source that has so many.
    pub fn take_from(source: &mut impl Buf, len: usize) -> Self {
        let mut rope = Self::default();
        while rope.len < len {
            rope.push(source.copy_to_bytes(source.chunk().len().min(len - rope.len)));
        }
        rope
    }

    pub fn push(&mut self, part: Bytes) {
        self.len += part.len();
        if self.first.is_empty() {
            self.first = part;
        } else if !part.is_empty() {
            self.rest.push_back(part);
        }
    }

    pub fn parts(&self) -> impl Iterator<Item = &[u8]> {
        [&self.first].into_iter().chain(&self.rest).map(|part| &part[..])
    }

    pub fn part_count(&self) -> usize {
        1 + self.rest.len()
    }

    fn refill(&mut self) {
        if self.first.is_empty() {
            self.first = self.rest.pop_front().unwrap_or_default();
        }
    }
}

impl Buf for Rope {
    fn remaining(&self) -> usize {
        self.len
    }

    fn chunk(&self) -> &[u8] {
        &self.first
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        self.len = self.len.checked_sub(count).expect("a rope is not read past its end");
        while count > 0 {
            let step = count.min(self.first.len());
            self.first.advance(step);
            self.refill();
            count -= step;
        }
    }

    fn copy_to_bytes(&mut self, len: usize) -> Bytes {
        if len > self.first.len() {
            let mut joined = BytesMut::with_capacity(len);
            joined.put(self.take(len));
            return joined.freeze();
        }
        let bytes = self.first.split_to(len);
        self.len -= len;
        self.refill();
        bytes
    }
}
