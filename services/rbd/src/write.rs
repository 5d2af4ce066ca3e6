//! Writing and discarding, and the copy-up that must come first in a clone.
//!
//! A copy-up is written with no snap context, so it shows in every snapshot that the clone has. That is right
//! because an object that was never created looks the same in all of them: before a shrink makes the clone see
//! less of its parent than a snapshot does, it copies up what is cut off. And it is why, once every object is
//! copied up, the snapshots can lose the parent too.

use std::ops::Range;

use bytes::Bytes;
use spirula_client::{Errno, Op, Result, SnapContext};
use spirula_rbd_class::header::{self, OBJECT_SIZE, WORD};

use crate::Image;
use crate::batch::{HEAVY, LIGHT, except, run_all};
use crate::lock::HeldLock;
use crate::objects::{ObjectSet, Piece, objects_in, pieces, word_of};
use crate::read::{Extents, bytes_in};
use crate::view::View;

/// A sequential writer marks this many objects in the object map at once, which saves most requests to the header.
const MARK_AHEAD: u64 = 16;

static ZEROS: [u8; OBJECT_SIZE as usize] = [0; _];

pub(crate) fn zeros(length: u64) -> Bytes {
    Bytes::from_static(&ZEROS[..length.min(OBJECT_SIZE) as usize])
}

fn writes(extents: Extents) -> impl Iterator<Item = Op> {
    extents.into_iter().map(|(offset, data)| Op::Write { offset, data })
}

impl Image {
    /// Writes data, atomically within each object. A range past the end gives `EINVAL`.
    pub async fn write(&self, offset: u64, data: Bytes) -> Result<()> {
        self.fill(offset, data.len() as u64, |part| data.slice(part.start as usize..part.end as usize)).await
    }

    /// Writes zeros as data. [`Self::discard`] reads the same afterwards, and frees the space.
    pub async fn write_zeros(&self, offset: u64, length: u64) -> Result<()> {
        self.fill(offset, length, |part| zeros(part.end - part.start)).await
    }

    async fn fill(&self, offset: u64, length: u64, bytes: impl Fn(Range<u64>) -> Bytes) -> Result<()> {
        // A request past the end must not leave a debt larger than the image.
        self.qos.admit(length.min(self.size())).await;
        let held = self.permit().await?;
        let view = self.view();
        let mut jobs = pieces(view.range(offset, length)?).map(|piece| {
            let Range { start, end } = piece.range();
            self.write_piece(&held, &view, piece, bytes(start - offset..end - offset))
        });
        if offset % OBJECT_SIZE + length <= OBJECT_SIZE {
            return if let Some(only) = jobs.next() { only.await } else { Ok(()) };
        }
        run_all(HEAVY, jobs, || ()).await
    }

    async fn write_piece(&self, held: &HeldLock, view: &View, piece: Piece, data: Bytes) -> Result<()> {
        self.prepare(held, view, piece.object, piece.length == OBJECT_SIZE).await?;
        self.lock.change(&view.top().data, piece.object, [Op::Write { offset: piece.offset, data }]).await
    }

    /// Writes the parts of one object in a single request.
    pub(crate) async fn write_extents(&self, object: u64, extents: Extents) -> Result<()> {
        self.qos.admit(bytes_in(&extents)).await;
        let held = self.permit().await?;
        let view = self.view();
        view.range(
            object * OBJECT_SIZE,
            extents.last().map_or(0, |(offset, data)| offset + data.len() as u64),
        )?;
        self.prepare(&held, &view, object, false).await?;
        self.lock.change(&view.top().data, object, writes(extents)).await
    }

    /// Makes a range read as zeros, and frees what no snapshot holds of it.
    pub async fn discard(&self, offset: u64, length: u64) -> Result<()> {
        self.qos.admit(0).await;
        let held = &self.permit().await?;
        let view = &self.view();
        let range = &view.range(offset, length)?;
        let (mut objects, inherited) = if length < OBJECT_SIZE {
            // For so small a range, asking the object maps would cost more than it could save.
            (ObjectSet::from(objects_in(range)), ObjectSet::from(objects_in(range)))
        } else {
            // The range is widened to whole objects, since removing an object would expose all of the parent's data for
            // it.
            let outer = &(offset - offset % OBJECT_SIZE..range.end.next_multiple_of(OBJECT_SIZE));
            let inherited = self.with_view(|view| async move { view.candidates(1, outer).await }).await?;
            (self.lock.header.marked(objects_in(range)).await?, inherited)
        };
        objects.merge(&inherited);
        let width = if view.layers.len() > 1 { HEAVY } else { LIGHT };
        let pieces = objects.into_objects().filter_map(|object| Piece::of(object, range));
        let jobs =
            pieces.map(|piece| self.discard_piece(held, view, piece, inherited.contains(piece.object)));
        Box::pin(run_all(width, jobs, || ())).await
    }

    async fn discard_piece(
        &self,
        held: &HeldLock,
        view: &View,
        piece: Piece,
        may_inherit: bool,
    ) -> Result<()> {
        let Piece { object, offset, mut length } = piece;
        if piece.range().end == view.size() {
            length = OBJECT_SIZE - offset;
        }
        let op = match (length == OBJECT_SIZE, may_inherit && view.inherits(object)) {
            (true, false) => Op::Remove,
            (true, true) => {
                // An empty object stays, to hide the parent's.
                self.prepare(held, view, object, true).await?;
                Op::WriteFull { data: Bytes::new() }
            }
            (false, inherits) => {
                if inherits {
                    self.copy_up(held, object).await?;
                }
                Op::Zero { offset, length }
            }
        };
        except(Errno::ENOENT, self.lock.change(&view.top().data, object, [op]).await).map(drop)
    }

    /// Does the copy-up and marks the object map, as needed before a request that may create the object.
    async fn prepare(&self, held: &HeldLock, view: &View, object: u64, replaces_all: bool) -> Result<()> {
        let is_old_data_needed = !replaces_all || !view.header.snapshots.is_empty();
        if is_old_data_needed && view.inherits(object) && !held.copied_up.lock().contains(object) {
            Box::pin(self.copy_up(held, object)).await?;
        }
        if !held.marked.lock().contains(object) {
            Box::pin(self.mark(held, object)).await?;
        }
        Ok(())
    }

    async fn mark(&self, held: &HeldLock, object: u64) -> Result<()> {
        let is_sequential = object.checked_sub(1).is_some_and(|before| held.marked.lock().contains(before));
        let end =
            (object + if is_sequential { MARK_AHEAD } else { 1 }).min(self.size().div_ceil(OBJECT_SIZE));
        let word =
            self.lock.header.call(header::MARK, (held.grant, word_of(object / WORD, &(object..end)))).await?;
        held.marked.lock().add(word);
        Ok(())
    }

    /// Gives an absent object its parent's data, unless that is all zeros. No reader sees a change.
    pub(crate) async fn copy_up(&self, held: &HeldLock, object: u64) -> Result<()> {
        let _turn = self.copy_ups[object as usize % self.copy_ups.len()].lock().await;
        let view = self.view();
        if !view.inherits(object) || held.copied_up.lock().contains(object) {
            return Ok(());
        }
        let without_snaps = view.top().data.with_snap_context(SnapContext::default());
        if except(Errno::ENOENT, without_snaps.stat(self.lock.header.data_name(object)).await)?.is_none() {
            let extents = self.with_view(|view| async move { view.extents(1, object, true).await }).await?;
            if !extents.is_empty() {
                if !held.marked.lock().contains(object) {
                    self.mark(held, object).await?;
                }
                // The creation is exclusive, since a write of the whole object skips the copy-up, and may have come
                // first.
                let ops: Vec<_> =
                    [Op::Create { exclusive: true }].into_iter().chain(writes(extents)).collect();
                except(Errno::EEXIST, self.lock.change(&without_snaps, object, ops).await)?;
            }
        }
        held.copied_up.lock().insert(object);
        Ok(())
    }
}
