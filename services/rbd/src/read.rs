//! Reading an image, and finding which parts of it hold data.

use std::ops::Range;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use spirula_client::limits::MAX_REQUEST_DATA;
use spirula_client::{Errno, Error, Op, Output, Result};
use spirula_rbd_class::header::OBJECT_SIZE;

use crate::Image;
use crate::batch::{HEAVY, LIGHT};
use crate::objects::{ObjectSet, Piece, pieces};
use crate::view::{View, unexpected};

/// Offsets within an object and their bytes, in order.
pub(crate) type Extents = Vec<(u64, Bytes)>;

pub(crate) fn bytes_in(extents: &Extents) -> u64 {
    extents.iter().map(|(_, data)| data.len() as u64).sum()
}

impl Image {
    /// Reads at most 128 MiB. A range past the end gives `EINVAL`.
    pub async fn read(&self, offset: u64, length: u64) -> Result<Bytes> {
        if length > MAX_REQUEST_DATA {
            return Err(Error::new(Errno::E2BIG, format!("one read can return {MAX_REQUEST_DATA} bytes")));
        }
        self.qos.admit(length).await;
        self.reading(offset.saturating_add(length), |view, is_locked| async move {
            view.read(view.range(offset, length)?, is_locked).await
        })
        .await
    }

    /// The parts of a range that may hold data; the rest reads as zeros. It looks at no more than
    /// `max_objects` objects, and returns first the offset up to which it got.
    ///
    /// A hole before the last byte written to an object counts as data.
    pub async fn allocation(
        &self,
        offset: u64,
        length: u64,
        max_objects: usize,
    ) -> Result<(u64, Vec<Range<u64>>)> {
        self.reading(offset.saturating_add(length), |view, is_locked| async move {
            let range = view.range(offset, length)?;
            let mut objects = view.populated(&range, is_locked).await?.into_objects();
            let looked_at = objects.by_ref().take(max_objects.max(1));
            let sampled: Vec<_> = looked_at.filter_map(|object| Piece::of(object, &range)).collect();
            let end = objects.next().map_or(range.end, |object| object * OBJECT_SIZE);
            let parts = stream::iter(sampled).map(|piece| view.stored_part(piece, is_locked)).buffered(LIGHT);
            let parts: Vec<_> = parts.try_collect().await?;
            Ok((end, parts.into_iter().flatten().collect()))
        })
        .await
    }
}

impl View {
    async fn read(&self, range: Range<u64>, is_locked: bool) -> Result<Bytes> {
        let length = (range.end - range.start) as usize;
        let mut all = Vec::new();
        if let Some(only) = pieces(range.clone()).next().filter(|first| first.length == length as u64) {
            let data = self.read_piece(only, is_locked).await?;
            if data.len() == length {
                return Ok(data);
            }
            all.extend_from_slice(&data);
        } else {
            all.reserve_exact(length);
            let read =
                |piece| async move { Ok::<_, Error>((piece, self.read_piece(piece, is_locked).await?)) };
            let mut parts = stream::iter(pieces(range.clone()).collect::<Vec<_>>()).map(read).buffered(HEAVY);
            while let Some((piece, data)) = parts.try_next().await? {
                all.resize((piece.range().start - range.start) as usize, 0);
                all.extend_from_slice(&data);
            }
        }
        all.resize(length, 0);
        Ok(all.into())
    }

    /// Reads one piece. The result may be short, and the rest then reads as zeros.
    async fn read_piece(&self, piece: Piece, is_locked: bool) -> Result<Bytes> {
        let op = |Piece { offset, length, .. }| Op::Read { offset, length };
        match self.look_up(0, piece, is_locked, op).await? {
            Some((Output::Data(data), _)) => Ok(data),
            Some(_) => Err(unexpected()),
            None => Ok(Bytes::new()),
        }
    }

    /// What an object shows other than zeros, from layer `first` down.
    pub async fn extents(&self, first: usize, object: u64, is_locked: bool) -> Result<Extents> {
        let op = |Piece { offset, length, .. }| Op::SparseRead { offset, length };
        match self.look_up(first, Piece::whole(object), is_locked, op).await? {
            Some((Output::Extents(extents), _)) => Ok(extents),
            Some(_) => Err(unexpected()),
            None => Ok(Vec::new()),
        }
    }

    /// The objects outside of which a range is all zeros.
    pub async fn populated(&self, range: &Range<u64>, is_locked: bool) -> Result<ObjectSet> {
        let objects = self.candidates(0, range).await?;
        self.confirm(0..self.layers.len(), is_locked).await?;
        Ok(objects)
    }

    async fn stored_part(&self, piece: Piece, is_locked: bool) -> Result<Option<Range<u64>>> {
        match self.look_up(0, piece, is_locked, |_| Op::Stat).await? {
            Some((Output::Stat(stat), shown)) => {
                Ok(shown.below(piece.object * OBJECT_SIZE + stat.size).map(Piece::range))
            }
            Some(_) => Err(unexpected()),
            None => Ok(None),
        }
    }
}
