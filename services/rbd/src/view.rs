//! What an image or a snapshot shows: its own objects and, where one is absent, its ancestors'.

use std::ops::Range;

use spirula_client::internal::Internals;
use spirula_client::{Errno, Error, Op, Output, Pool, Result, SnapContext, SnapId};
use spirula_rbd_class::header::{self, Header, SnapState, Snapshot, Task};

use crate::batch::except;
use crate::header_object::{HeaderObject, removed};
use crate::objects::{ObjectSet, Piece, objects_in};

/// The depth of clones is limited because a read of an unwritten block asks every ancestor in turn.
pub(crate) const MAX_ANCESTORS: usize = 16;
/// The view is out of date: load it again and retry.
pub(crate) const STALE: Errno = Errno(116);

pub(crate) struct Layer {
    pub header: HeaderObject,
    /// The data pool: at the snapshot, or else with the image's snap context.
    pub data: Pool,
    /// Nothing of this layer shows at or past this offset.
    pub limit: u64,
}

pub(crate) struct View {
    pub header: Header,
    /// The image or snapshot itself, then its parent, and so on.
    pub layers: Vec<Layer>,
}

fn stale() -> Error {
    Error::new(STALE, "the image or its parent keeps changing, or the parent is gone")
}

/// Treats a missing ancestor as a stale view. The image may have been flattened, after which its former parent can be
/// removed.
fn stale_if_gone(error: Error) -> Error {
    if matches!(error.errno, Errno::ENOENT | Errno::ECANCELED) { stale() } else { error }
}

pub(crate) fn live_snapshot(header: &Header, id: SnapId) -> Result<&Snapshot> {
    let found =
        header.snapshots.iter().find(|snapshot| snapshot.id == id && snapshot.state != SnapState::Removing);
    found.ok_or_else(|| {
        Error::new(Errno::ENOENT, "the snapshot is removed, or partly so; `rbd snap rm` finishes that")
    })
}

/// Whether the snapshot is gone from the pool, in the newest map that has arrived. `ENOENT` if the pool is.
pub(crate) fn is_removed(data: &Pool, snap: Option<SnapId>) -> Result<bool> {
    match data.cluster().map().pool(data.id()) {
        Some(pool) => Ok(snap.is_some_and(|snap| pool.snaps.is_removed(snap))),
        None => Err(Error::new(Errno::ENOENT, format!("pool {} has been deleted", data.id()))),
    }
}

/// The error for a snapshot that its header still records and its pool does not.
pub(crate) fn lost(consequence: &str) -> Error {
    let cause = "the snapshot's data was removed from its pool, and not by `rbd snap rm`";
    Error::new(Errno::EIO, format!("{cause}; {consequence}"))
}

impl Layer {
    /// Loads a layer. It also returns the layer's header, and its overlap with its parent.
    async fn load(object: HeaderObject, snap: Option<SnapId>, limit: u64) -> Result<(Self, Header, u64)> {
        let header = object.load().await?;
        if header.meta.task == Task::Remove {
            return Err(removed());
        }
        let mut data =
            object.cluster().pool_by_id(header.meta.data_pool).await?.at_snap(snap).with_balanced_reads();
        let (size, overlap) = match snap {
            Some(id) => live_snapshot(&header, id).map(|snapshot| (snapshot.size, snapshot.overlap))?,
            None => {
                let snaps = header.snapshots.iter().rev().map(|snapshot| snapshot.id).collect();
                data.snap_context = SnapContext { seq: header.meta.snap_seq, snaps };
                (header.meta.size, header.meta.overlap)
            }
        };
        Ok((Self { header: object, data, limit: limit.min(size) }, header, limit.min(overlap)))
    }
}

impl View {
    pub async fn load(object: &HeaderObject, snap: Option<SnapId>) -> Result<Self> {
        for _ in 0..MAX_ANCESTORS {
            if let Some(view) = except(STALE, Self::try_load(object, snap).await)? {
                return Ok(view);
            }
        }
        Err(stale())
    }

    async fn try_load(object: &HeaderObject, snap: Option<SnapId>) -> Result<Self> {
        let (top, header, mut overlap) = Layer::load(object.clone(), snap, u64::MAX).await?;
        let (mut layers, mut next) = (vec![top], header.meta.parent.clone());
        while let Some(parent) = next {
            if layers.len() > MAX_ANCESTORS {
                return Err(Error::new(
                    Errno::EIO,
                    format!("the image has more than {MAX_ANCESTORS} ancestors"),
                ));
            }
            let found = HeaderObject::locate(object.cluster(), parent.pool, &parent.id).await;
            let (layer, header, below) =
                Layer::load(found.map_err(stale_if_gone)?, Some(parent.snap), overlap)
                    .await
                    .map_err(stale_if_gone)?;
            layers.push(layer);
            (next, overlap) = (header.meta.parent, below);
        }
        Ok(Self { header, layers })
    }

    pub fn top(&self) -> &Layer {
        &self.layers[0]
    }

    pub fn size(&self) -> u64 {
        self.top().limit
    }

    /// Whether the parent would show through if this object were absent.
    pub fn inherits(&self, object: u64) -> bool {
        self.layers.get(1).is_some_and(|parent| Piece::whole(object).below(parent.limit).is_some())
    }

    pub fn range(&self, offset: u64, length: u64) -> Result<Range<u64>> {
        match offset.checked_add(length) {
            Some(end) if end <= self.size() => Ok(offset..end),
            _ => Err(Error::new(
                Errno::EINVAL,
                format!("the range reaches past the image's {} bytes", self.size()),
            )),
        }
    }

    /// The objects that may give a range some data, from layer `first` down.
    pub async fn candidates(&self, first: usize, range: &Range<u64>) -> Result<ObjectSet> {
        let mut set = ObjectSet::default();
        // The layers are read from the top down. If a flatten runs meanwhile, the parent is then either still whole, or
        // gone, which shows as a stale view.
        for layer in &self.layers[first..] {
            let objects = objects_in(&(range.start..range.end.min(layer.limit)));
            set.merge(&layer.header.marked(objects).await.map_err(stale_if_gone)?);
        }
        Ok(set)
    }

    /// Applies a reading op to the first layer, from `first` down, that has the piece's object. Returns its
    /// output, and as much of the piece as that layer shows.
    pub async fn look_up(
        &self,
        first: usize,
        piece: Piece,
        is_locked: bool,
        op: fn(Piece) -> Op,
    ) -> Result<Option<(Output, Piece)>> {
        let (mut depth, mut found) = (first, None);
        while let Some(layer) = self.layers.get(depth)
            && let Some(piece) = piece.below(layer.limit)
        {
            let reply = layer.data.operate(layer.header.data_name(piece.object), [op(piece)]).await;
            if let Some(mut reply) = except(Errno::ENOENT, reply)? {
                found = Some((reply.outputs.pop().ok_or_else(unexpected)?, piece));
                break;
            }
            depth += 1;
        }
        self.confirm(first..depth, is_locked).await?;
        Ok(found)
    }

    /// Confirms that the absence of an object from these layers can be trusted. An object also looks absent when its
    /// snapshot or its pool has been removed, and what an absent object of a clone means depends on the header. So the
    /// layers must still be as we know them after the read.
    pub async fn confirm(&self, depths: Range<usize>, is_locked: bool) -> Result<()> {
        for depth in depths {
            let Layer { header, data, limit } = &self.layers[depth];
            // The pool is checked before the header, since `snap rm` changes the header first. So a snapshot that is
            // gone from the pool and still in the header was lost in another way.
            let is_lost = is_removed(data, data.read_snap)? && *limit > 0;
            let meta = &self.header.meta;
            let checked = match data.read_snap {
                // Under the lock nobody else changes the image, and its parent cannot go.
                _ if is_locked && depth <= 1 => Ok(()),
                Some(snap) => header.call(header::ASSERT_SNAP, snap).await,
                None if meta.parent.is_some() => {
                    header.call(header::ASSERT_GENERATION, meta.generation).await
                }
                None => Ok(()),
            };
            checked.map_err(stale_if_gone)?;
            if is_lost {
                return Err(lost("it cannot be read, nor can what a clone shares with it"));
            }
        }
        Ok(())
    }

    /// [`Self::confirm`] for every layer, for a copy that will be kept. It fetches the latest map first, since an OSD
    /// can know of a removed snapshot before this client does.
    pub async fn confirm_all(&self, is_locked: bool) -> Result<()> {
        self.top().data.cluster().refresh().await?;
        self.confirm(0..self.layers.len(), is_locked).await
    }
}

pub(crate) fn unexpected() -> Error {
    Error::new(Errno::EIO, "the OSD's reply does not match the request")
}
