//! The interface that RocksDB and the in-memory store implement.

use std::ops::{ControlFlow, Range};

use bytes::Bytes;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Column {
    /// One small record for each object. Mostly point reads, often of absent keys.
    Objects,
    /// Shard data, in blocks of at most 16 KiB. Point reads and short scans.
    Data,
    /// Omap and xattrs. Point reads and scans.
    Tables,
    /// PG logs, undo data and PG state. Written often, short-lived, and read at start-up.
    Log,
}

impl Column {
    pub const ALL: [Self; 4] = [Self::Objects, Self::Data, Self::Tables, Self::Log];
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum StoreError {
    #[error("cannot read from the store: {0}")]
    Read(String),
    /// The store may have lost the write, so the OSD must stop.
    #[error("cannot write to the store: {0}")]
    Write(String),
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// A write met a damaged copy, and nothing of it was stored. If the PG cannot work around that, the OSD must boot
    /// again, so that the PG peers.
    #[error("a write met a damaged copy of {0}")]
    Skipped(String),
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Change {
    Put(Vec<u8>, Bytes),
    Delete(Vec<u8>),
    DeleteRange(Range<Vec<u8>>),
    /// Gives `to` the value of `from`, or deletes it if `from` has none, and deletes `from`. It reads no bulk bytes, so
    /// a damaged block stays damaged. Only for two blocks of one object in [`Column::Data`], in a store of format 2.
    Move {
        from: Vec<u8>,
        to: Vec<u8>,
    },
    /// Overwrites or XORs a part of a block, which is first extended with zeros. An absent block is empty. It reads
    /// nothing, so a damaged block stays damaged. It must end within 16 KiB. Only for [`Column::Data`], in a store of
    /// format 2.
    Patch {
        key: Vec<u8>,
        offset: u32,
        bytes: Bytes,
        xor: bool,
    },
}

/// What [`Change::Patch`] does to a block.
pub fn apply_patch(block: &mut Vec<u8>, offset: usize, bytes: &[u8], xor: bool) {
    let end = offset + bytes.len();
    block.resize(block.len().max(end), 0);
    let target = &mut block[offset..end];
    if xor {
        target.iter_mut().zip(bytes).for_each(|(byte, delta)| *byte ^= delta);
    } else {
        target.copy_from_slice(bytes);
    }
}

/// The part of a span that a block holds.
pub fn stored_part<'a>(block: &'a [u8], span: &Range<usize>) -> &'a [u8] {
    block.get(span.start..span.end.min(block.len())).unwrap_or_default()
}

/// Changes that apply in order, all or none.
pub type Batch = Vec<(Column, Change)>;

/// Takes a key and its value.
pub type Visitor<'a> = dyn FnMut(&[u8], &[u8]) -> ControlFlow<()> + 'a;

pub type KeyVisitor<'a> = dyn FnMut(&[u8]) -> ControlFlow<()> + 'a;

pub trait Store: Send + Sync {
    fn get(&self, column: Column, key: &[u8]) -> Result<Option<Bytes>, StoreError>;

    /// Shows a value, if there is one, without copying it. The visitor must not call the store.
    fn peek(&self, column: Column, key: &[u8], visit: &mut dyn FnMut(&[u8])) -> Result<(), StoreError> {
        self.get(column, key).map(|value| value.iter().for_each(|value| visit(value)))
    }

    /// Shows the stored part of a span of a block of [`Column::Data`], if the block exists. That is short or empty if
    /// the block ends early. The visitor must not call the store.
    fn peek_part(
        &self,
        key: &[u8],
        span: Range<usize>,
        visit: &mut dyn FnMut(&[u8]),
    ) -> Result<(), StoreError> {
        self.peek(Column::Data, key, &mut |block| visit(stored_part(block, &span)))
    }

    /// Visits the keys of a range in order. The visitor must not call the store.
    fn scan(&self, column: Column, range: Range<&[u8]>, visit: &mut Visitor) -> Result<(), StoreError>;

    /// Like [`Self::scan`], but it reads no extent or blob, and so also visits the keys of blocks that are damaged there.
    /// It still fails at a damaged table, which holds keys, pointers and logged blocks. It may go on failing there after
    /// those keys are written again.
    fn scan_keys(
        &self,
        column: Column,
        range: Range<&[u8]>,
        visit: &mut KeyVisitor,
    ) -> Result<(), StoreError>;

    /// Reads see the batch at once, but it is durable only after the next [`Self::sync`].
    /// A crash keeps a prefix of the batches written since the last one. Two threads must not write blocks of the same
    /// object at once.
    fn write(&self, batch: Batch) -> Result<(), StoreError>;

    /// Makes every batch written before the call durable.
    fn sync(&self) -> Result<(), StoreError>;

    /// The bytes that can be written with no risk of running out of space. Work that can wait checks this before it
    /// writes much.
    fn spare_bytes(&self) -> u64;
}
