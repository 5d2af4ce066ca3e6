//! Changes a generation's blocks in place, keeping what it takes to undo that and what clones still read.
//!
//! A block that is replaced whole is moved aside by its key, and is never read. A part of a block is patched.

use std::collections::BTreeMap;
use std::ops::Range;

use bytes::Bytes;
use spirula_store::{Batch, Change, Column, StoreError};

use super::blocks::{BLOCK, Blocks, apply, spans};
use crate::change::Edit;
use crate::code::is_zero;
use crate::version::Version;

/// Where a write left the blocks that it replaced. Each list has runs of blocks, in order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SetAside {
    /// They are under the write's version, until it rolls forward.
    pub for_undo: Vec<Range<u64>>,
    /// They are in the history, at the generation's latest point.
    pub for_clones: Vec<Range<u64>>,
    /// They did not exist.
    pub absent: Vec<Range<u64>>,
}

fn add(runs: &mut Vec<Range<u64>>, index: u64) {
    match runs.last_mut() {
        Some(run) if run.end == index => run.end += 1,
        _ => runs.push(index..index + 1),
    }
}

fn each(runs: &[Range<u64>]) -> impl Iterator<Item = u64> {
    runs.iter().cloned().flatten()
}

/// The part of an edit that falls in one block.
struct Piece<'a> {
    edit: &'a Edit,
    span: Range<usize>,
    /// Which of the edit's bytes.
    part: Range<usize>,
}

impl Piece<'_> {
    fn patch(&self, key: Vec<u8>) -> Change {
        let bytes = match self.edit {
            Edit::Put(_, bytes) | Edit::Xor(_, bytes) => bytes.slice(self.part.clone()),
            Edit::Zero(_) => vec![0; self.span.len()].into(),
        };
        Change::Patch { key, offset: self.span.start as u32, bytes, xor: matches!(self.edit, Edit::Xor(..)) }
    }
}

fn pieces(edits: &[Edit]) -> impl Iterator<Item = (u64, Piece<'_>)> {
    edits.iter().flat_map(|edit| {
        let mut done = 0;
        spans(edit.range()).map(move |(index, span)| {
            let part = done..done + span.len();
            done = part.end;
            (index, Piece { edit, span, part })
        })
    })
}

/// How many of a block's first bytes the pieces replace, whatever those were.
fn replaced(pieces: &[Piece]) -> usize {
    pieces.iter().fold(0, |end, piece| match piece.edit {
        Edit::Put(..) | Edit::Zero(_) if piece.span.start <= end => end.max(piece.span.end),
        Edit::Put(..) | Edit::Zero(_) | Edit::Xor(..) => end,
    })
}

/// One write to the live blocks of a generation.
pub(super) struct Overwrite<'a> {
    /// The blocks before the write.
    pub blocks: Blocks<'a>,
    pub version: Version,
    /// The latest point from which a clone reads the generation.
    pub point: Option<Version>,
}

#[derive(Default)]
pub(super) struct Overwritten {
    pub batch: Batch,
    pub set_aside: SetAside,
    /// The edits that take the patches back.
    pub undo: Vec<Edit>,
}

impl Overwritten {
    fn push(&mut self, change: Change) {
        self.batch.push((Column::Data, change));
    }
}

impl Overwrite<'_> {
    /// `new_len` is the shard's length after the write.
    pub fn apply(&self, edits: &[Edit], new_len: u64) -> Result<Overwritten, StoreError> {
        let mut by_block: BTreeMap<u64, Vec<Piece>> = BTreeMap::new();
        pieces(edits).for_each(|(index, piece)| by_block.entry(index).or_default().push(piece));
        let mut done = Overwritten::default();
        for (index, pieces) in by_block {
            self.block(index, &pieces, index * BLOCK >= new_len, &mut done)?;
        }
        Ok(done)
    }

    /// The point at which a block must be kept, if this is the first write to it since then.
    fn kept_at(&self, index: u64) -> Result<Option<Version>, StoreError> {
        match self.point {
            Some(point) if point == self.version => Ok(Some(point)),
            Some(point) => Ok(self.blocks.first_point(index, point)?.is_none().then_some(point)),
            None => Ok(None),
        }
    }

    fn block(
        &self,
        index: u64,
        pieces: &[Piece],
        is_cut_off: bool,
        done: &mut Overwritten,
    ) -> Result<(), StoreError> {
        let (blocks, key) = (&self.blocks, self.blocks.key(index));
        let stored = blocks.len.saturating_sub(index * BLOCK).min(BLOCK) as usize;
        let is_replaced = replaced(pieces) >= stored;
        let kept_at = self.kept_at(index)?;
        // A patch cannot tell that it leaves only zeros, and such a block must go, to free its space.
        let may_empty = is_cut_off || pieces.iter().any(|piece| matches!(piece.edit, Edit::Zero(_)));
        if !is_replaced && !may_empty {
            match kept_at {
                Some(point) => {
                    let old = blocks.block(index)?;
                    if old.is_empty() {
                        add(&mut done.set_aside.absent, index);
                    }
                    done.push(Change::Put(blocks.older_key(index, point), old));
                    add(&mut done.set_aside.for_clones, index);
                }
                None => {
                    pieces.iter().try_for_each(|piece| self.invert(index, stored, piece, &mut done.undo))?
                }
            }
            pieces.iter().for_each(|piece| done.push(piece.patch(key.clone())));
            return Ok(());
        }
        let old = if is_replaced { Bytes::new() } else { blocks.block(index)? };
        let new =
            pieces.iter().fold(old, |block, it| apply(block, it.span.clone(), it.edit, it.part.clone()));
        match kept_at {
            Some(point) => {
                let to = blocks.older_key(index, point);
                if stored > 0 && blocks.exists(index)? {
                    done.push(Change::Move { from: key.clone(), to });
                } else {
                    done.push(Change::Put(to, Bytes::new()));
                    add(&mut done.set_aside.absent, index);
                }
                add(&mut done.set_aside.for_clones, index);
            }
            None if stored == 0 => add(&mut done.set_aside.absent, index),
            None => {
                done.push(Change::Move { from: key.clone(), to: blocks.undo_key(index, self.version) });
                add(&mut done.set_aside.for_undo, index);
            }
        }
        if !is_zero(&new) {
            done.push(Change::Put(key, new));
        }
        Ok(())
    }

    /// Adds the edits that take a patch back. A delta does that itself, and an append had only zeros under it.
    fn invert(
        &self,
        index: u64,
        stored: usize,
        piece: &Piece,
        undo: &mut Vec<Edit>,
    ) -> Result<(), StoreError> {
        let (span, at) = (piece.span.clone(), index * BLOCK + piece.span.start as u64);
        if let Edit::Xor(_, delta) = piece.edit {
            undo.push(Edit::Xor(at, delta.slice(piece.part.clone())));
            return Ok(());
        }
        let mut was = Bytes::new();
        if span.start < stored {
            let mut keep = |bytes: &[u8]| was = Bytes::copy_from_slice(bytes);
            self.blocks.store.peek_part(&self.blocks.key(index), span.clone(), &mut keep)?;
        }
        undo.extend(
            (was.len() < span.len()).then(|| Edit::Zero(at + was.len() as u64..at + span.len() as u64)),
        );
        undo.extend((!was.is_empty()).then_some(Edit::Put(at, was)));
        Ok(())
    }

    /// Takes the write back. On an error it has added nothing to the batch.
    pub fn undo(&self, set_aside: &SetAside, undo: &[Edit], batch: &mut Batch) -> Result<(), StoreError> {
        let blocks = &self.blocks;
        let mut changes = Vec::new();
        if undo.iter().all(|edit| matches!(edit, Edit::Xor(..))) {
            // The write did not read these blocks, so one may be damaged, and that must not cost the whole copy.
            changes.extend(pieces(undo).map(|(index, piece)| piece.patch(blocks.key(index))));
        } else {
            blocks.save(blocks.edit(undo, None)?, batch);
        }
        let back = |from, index| Change::Move { from, to: blocks.key(index) };
        changes
            .extend(each(&set_aside.for_undo).map(|index| back(blocks.undo_key(index, self.version), index)));
        if let Some(point) = self.point {
            changes
                .extend(each(&set_aside.for_clones).map(|index| back(blocks.older_key(index, point), index)));
        }
        changes.extend(each(&set_aside.absent).map(|index| Change::Delete(blocks.key(index))));
        batch.extend(changes.into_iter().map(|change| (Column::Data, change)));
        Ok(())
    }
}

impl SetAside {
    /// Deletes the blocks that were kept only to undo the write with this version.
    pub(super) fn release(&self, blocks: &Blocks, version: Version, batch: &mut Batch) {
        let keys = each(&self.for_undo).map(|index| blocks.undo_key(index, version));
        batch.extend(keys.map(|key| (Column::Data, Change::Delete(key))));
    }

    pub fn runs(&self) -> impl Iterator<Item = &Range<u64>> {
        self.for_undo.iter().chain(&self.for_clones).chain(&self.absent)
    }
}
