//! One generation of a shard's data, as blocks. An absent block, and the end of a short one, are zeros.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use spirula_store::{Batch, Change, Column, Store, StoreError};

use crate::change::Edit;
use crate::code::is_zero;

pub(crate) const BLOCK: u64 = 16 << 10;
/// From this many blocks on, one scan is cheaper than a lookup for each.
const SCANNED_BLOCKS: u64 = 4;

/// A range of the shard, as a range within each block that it crosses.
fn spans(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
    let blocks = if range.is_empty() { 0..0 } else { range.start / BLOCK..range.end.div_ceil(BLOCK) };
    blocks.map(move |index| {
        let base = index * BLOCK;
        (index, range.start.saturating_sub(base) as usize..(range.end - base).min(BLOCK) as usize)
    })
}

/// The stored part of a range of a block.
fn stored(block: &Bytes, span: &Range<usize>) -> Bytes {
    block.slice(span.start.min(block.len())..span.end.min(block.len()))
}

pub(crate) struct Blocks<'a> {
    pub store: &'a dyn Store,
    pub prefix: Vec<u8>,
    /// Nothing is stored from here on.
    pub len: u64,
}

/// New contents of blocks, by index.
pub(crate) type Edited = BTreeMap<u64, Bytes>;

impl Blocks<'_> {
    fn key(&self, index: u64) -> Vec<u8> {
        [&self.prefix[..], &(index as u32).to_be_bytes()].concat()
    }

    pub fn keys(&self) -> Range<Vec<u8>> {
        self.key(0)..self.key(self.count())
    }

    fn count(&self) -> u64 {
        self.len.div_ceil(BLOCK)
    }

    fn block(&self, index: u64) -> Result<Bytes, StoreError> {
        if index >= self.count() {
            return Ok(Bytes::new());
        }
        Ok(self.store.get(Column::Data, &self.key(index))?.unwrap_or_default())
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let len = range.end.saturating_sub(range.start) as usize;
        let mut bytes = Vec::with_capacity(len);
        // Blocks come in order, so what lies between two is a hole.
        let mut take = |index: u64, block: &[u8]| {
            let base = index * BLOCK;
            let (start, end) = (range.start.max(base), range.end.min(base + BLOCK.min(block.len() as u64)));
            if start < end {
                bytes.resize((start - range.start) as usize, 0);
                bytes.extend_from_slice(&block[(start - base) as usize..(end - base) as usize]);
            }
        };
        let wanted = range.start / BLOCK..range.end.div_ceil(BLOCK).min(self.count());
        if wanted.end >= wanted.start + SCANNED_BLOCKS {
            self.store.scan(
                Column::Data,
                &self.key(wanted.start)[..]..&self.key(wanted.end)[..],
                &mut |key, block| {
                    if let Some(index) = key.last_chunk() {
                        take(u32::from_be_bytes(*index).into(), block);
                    }
                    ControlFlow::Continue(())
                },
            )?;
        } else {
            for index in wanted {
                self.store.peek(Column::Data, &self.key(index), &mut |block| take(index, block))?;
            }
        }
        bytes.resize(len, 0);
        Ok(bytes.into())
    }

    /// Works out the blocks that edits lead to, and adds the edits that would take them back to `undo`.
    pub fn edit(&self, edits: &[Edit], mut undo: Option<&mut Vec<Edit>>) -> Result<Edited, StoreError> {
        let mut edited = Edited::new();
        for edit in edits {
            let mut done = 0;
            for (index, span) in spans(edit.range()) {
                let at = index * BLOCK + span.start as u64;
                let replaces = span.len() as u64 == BLOCK && !matches!(edit, Edit::Xor(..));
                let old = match edited.remove(&index) {
                    Some(block) => block,
                    None if replaces && undo.is_none() => Bytes::new(),
                    None => self.block(index)?,
                };
                if let Some(undo) = &mut undo {
                    let was = stored(&old, &span);
                    undo.extend(
                        (was.len() < span.len())
                            .then(|| Edit::Zero(at + was.len() as u64..at + span.len() as u64)),
                    );
                    undo.extend((!was.is_empty()).then(|| Edit::Put(at, Bytes::copy_from_slice(&was))));
                }
                let part = done..done + span.len();
                done = part.end;
                edited.insert(index, apply(old, span, edit, part));
            }
        }
        Ok(edited)
    }

    /// Adds the blocks that were not edited, so that all can be saved as another generation.
    pub fn fill_in(&self, edited: &mut Edited) -> Result<(), StoreError> {
        for index in 0..self.count() {
            if let std::collections::btree_map::Entry::Vacant(slot) = edited.entry(index) {
                slot.insert(self.block(index)?);
            }
        }
        Ok(())
    }

    pub fn save(&self, edited: Edited, batch: &mut Batch) {
        for (index, block) in edited {
            if !is_zero(&block) {
                batch.push((Column::Data, Change::Put(self.key(index), block)));
            } else if index < self.count() {
                batch.push((Column::Data, Change::Delete(self.key(index))));
            }
        }
    }

    /// Replaces whole blocks without reading them. `offset` is a block's start.
    pub fn overwrite(&self, offset: u64, bytes: &Bytes, batch: &mut Batch) {
        let block = |at: usize| bytes.slice(at..bytes.len().min(at + BLOCK as usize));
        self.save(
            (offset / BLOCK..).zip((0..bytes.len()).step_by(BLOCK as usize).map(block)).collect(),
            batch,
        );
    }

    pub fn destroy(&self, batch: &mut Batch) {
        batch.extend((0..self.count()).map(|index| (Column::Data, Change::Delete(self.key(index)))));
    }
}

/// Applies bytes `part` of an edit to `span` of a block.
fn apply(old: Bytes, span: Range<usize>, edit: &Edit, part: Range<usize>) -> Bytes {
    match edit {
        Edit::Put(_, bytes) if span.start == 0 && span.end >= old.len() => return bytes.slice(part),
        Edit::Zero(_) if span.end >= old.len() => return old.slice(..span.start.min(old.len())),
        Edit::Put(..) | Edit::Xor(..) | Edit::Zero(_) => {}
    }
    let mut block = Vec::from(old);
    block.resize(block.len().max(span.end), 0);
    let target = &mut block[span];
    match edit {
        Edit::Put(_, bytes) => target.copy_from_slice(&bytes[part]),
        Edit::Xor(_, delta) => target.iter_mut().zip(&delta[part]).for_each(|(byte, delta)| *byte ^= delta),
        Edit::Zero(_) => target.fill(0),
    }
    block.into()
}
