//! One view of a shard's data, as blocks. An absent block, and the end of a short one, are zeros.

use std::collections::BTreeMap;
use std::ops::{ControlFlow, Range};

use bytes::Bytes;
use spirula_store::{Batch, Change, Column, Store, StoreError};

use super::keys::{Rows, block_name};
use crate::change::Edit;
use crate::code::is_zero;
use crate::object_info::Readers;
use crate::version::Version;

pub(crate) const BLOCK: u64 = 16 << 10;
/// From this many blocks on, one scan is cheaper than a lookup for each.
const SCANNED_BLOCKS: u64 = 4;

/// A range of the shard, as a range within each block that it crosses.
pub(super) fn spans(range: Range<u64>) -> impl Iterator<Item = (u64, Range<usize>)> {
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
    pub rows: Rows,
    /// The point of the view, which is zero if it is live. Only live blocks are edited.
    pub until: Version,
    /// Nothing is stored from here on.
    pub len: u64,
}

/// New contents of blocks, by index.
pub(crate) type Edited = BTreeMap<u64, Bytes>;

impl Blocks<'_> {
    pub(super) fn key(&self, index: u64) -> Vec<u8> {
        self.rows.live(&block_name(index))
    }

    pub(super) fn older_key(&self, index: u64, point: Version) -> Vec<u8> {
        self.rows.older(&block_name(index), point)
    }

    pub(super) fn undo_key(&self, index: u64, version: Version) -> Vec<u8> {
        self.rows.undo(&block_name(index), version)
    }

    fn first_key(&self, range: Range<Vec<u8>>) -> Result<Option<Vec<u8>>, StoreError> {
        let mut first = None;
        self.store.scan_keys(Column::Data, &range.start[..]..&range.end[..], &mut |key| {
            first = Some(key.to_vec());
            ControlFlow::Break(())
        })?;
        Ok(first)
    }

    /// Whether a live block is stored. It does not read the block.
    pub(super) fn exists(&self, index: u64) -> Result<bool, StoreError> {
        Ok(self.first_key(self.key(index)..self.key(index + 1))?.is_some())
    }

    /// The point of a block's first history row at or after `from`.
    pub(super) fn first_point(&self, index: u64, from: Version) -> Result<Option<Version>, StoreError> {
        let key = self.first_key(self.rows.older_from(&block_name(index), from))?;
        key.map(|key| Ok(self.rows.parse_older(&key)?.1)).transpose()
    }

    /// The key of the row that the view reads for a block.
    fn key_in_view(&self, index: u64) -> Result<Vec<u8>, StoreError> {
        let point = if self.until == Version::ZERO { None } else { self.first_point(index, self.until)? };
        Ok(point.map_or_else(|| self.key(index), |point| self.older_key(index, point)))
    }

    pub fn keys(&self) -> Range<Vec<u8>> {
        self.key(0)..self.key(self.count())
    }

    fn count(&self) -> u64 {
        self.len.div_ceil(BLOCK)
    }

    pub(super) fn block(&self, index: u64) -> Result<Bytes, StoreError> {
        if index >= self.count() {
            return Ok(Bytes::new());
        }
        Ok(self.store.get(Column::Data, &self.key_in_view(index)?)?.unwrap_or_default())
    }

    pub fn read(&self, range: Range<u64>) -> Result<Bytes, StoreError> {
        let len = range.end.saturating_sub(range.start) as usize;
        let mut bytes = Vec::with_capacity(len);
        // Parts come in order, so what lies between two is a hole.
        let mut take = |at: u64, part: &[u8]| {
            let (start, end) = (range.start.max(at), range.end.min(at + BLOCK.min(part.len() as u64)));
            if start < end {
                bytes.resize((start - range.start) as usize, 0);
                bytes.extend_from_slice(&part[(start - at) as usize..(end - at) as usize]);
            }
        };
        let wanted = range.start / BLOCK..range.end.div_ceil(BLOCK).min(self.count());
        if self.until == Version::ZERO && wanted.end >= wanted.start + SCANNED_BLOCKS {
            self.store.scan(
                Column::Data,
                &self.key(wanted.start)[..]..&self.key(wanted.end)[..],
                &mut |key, block| {
                    if let Some(index) = key.last_chunk() {
                        take(u64::from(u32::from_be_bytes(*index)) * BLOCK, block);
                    }
                    ControlFlow::Continue(())
                },
            )?;
        } else {
            for (index, span) in spans(range.clone()).take_while(|(index, _)| wanted.contains(index)) {
                let at = index * BLOCK + span.start as u64;
                self.store.peek_part(&self.key_in_view(index)?, span, &mut |part| take(at, part))?;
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

    /// Stores one block of a frozen view. `readers` is absent if the copy is being rebuilt, and so has no such block
    /// yet. Otherwise this is a repair, which replaces the row that the view reads unless a newer view reads it too.
    pub fn overwrite_frozen(&self, index: u64, bytes: &Bytes, readers: Option<&Readers>, batch: &mut Batch) {
        let block =
            if is_zero(bytes) { Bytes::new() } else { bytes.slice(..bytes.len().min(BLOCK as usize)) };
        let own = readers.and_then(|readers| match self.first_point(index, self.until).ok()? {
            Some(at) => (readers.point_of(at) == Some(self.until)).then(|| self.older_key(index, at)),
            None => (!readers.is_live && readers.points.last() == Some(&self.until)).then(|| self.key(index)),
        });
        batch.push((
            Column::Data,
            Change::Put(own.unwrap_or_else(|| self.older_key(index, self.until)), block),
        ));
    }

    pub fn destroy(&self, batch: &mut Batch) {
        batch.extend((0..self.count()).map(|index| (Column::Data, Change::Delete(self.key(index)))));
    }
}

/// Applies bytes `part` of an edit to `span` of a block.
pub(super) fn apply(old: Bytes, span: Range<usize>, edit: &Edit, part: Range<usize>) -> Bytes {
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
