//! Writes a body and then its index entry. Until that one step, nothing of it can be seen.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use bytes::{Bytes, BytesMut};
use spirula_client::internal::Internals;
use spirula_client::wire::Wire;
use spirula_client::{Errno, Error, Pending, Result};
use spirula_s3_class::Refusal;
use spirula_s3_class::index::{self, Commit, Intent, NewVersion};
use spirula_s3_class::records::{Algorithm, Blob, Extent, PIECE, Sequence, Summary, Usage};
use tokio::sync::OwnedSemaphorePermit;

use super::lease::Lease;
use super::{Address, Shard, Store, WINDOW, piece_name};

/// How long small bodies go straight to blobs once a shard had no room for one.
const INLINE_FULL_FOR: Duration = Duration::from_secs(10);
/// How often a write reserves more because what it replaces has changed.
const TRIES: usize = 8;

/// A blob that is being written. If it is dropped before an entry can refer to it, it is removed.
pub(crate) struct Staged {
    pub(super) shard: Shard,
    pub blob: Blob,
    /// The checksum that its upload wants, if it is a part.
    pub algorithm: Option<Algorithm>,
    buffer: BytesMut,
    pieces: u64,
    in_flight: VecDeque<(Pending<Result<()>>, OwnedSemaphorePermit)>,
    may_be_linked: bool,
    _lease: Lease,
}

impl Staged {
    pub async fn write(&mut self, mut data: Bytes) -> Result<()> {
        while !data.is_empty() {
            let piece = PIECE.min(self.blob.size.saturating_sub(self.pieces * PIECE)) as usize;
            if piece == 0 {
                return Err(Error::new(Errno::EINVAL, "the body is longer than announced"));
            }
            let room = piece - self.buffer.len();
            self.buffer.reserve(room);
            self.buffer.extend_from_slice(&data.split_to(room.min(data.len())));
            if self.buffer.len() == piece {
                self.send_piece().await?;
            }
        }
        Ok(())
    }

    /// Ends a blob that was begun with the most that its body could have.
    pub async fn end_early(&mut self) -> Result<()> {
        self.blob.size = self.blob.size.min(self.pieces * PIECE + self.buffer.len() as u64);
        if self.buffer.is_empty() { Ok(()) } else { self.send_piece().await }
    }

    async fn send_piece(&mut self) -> Result<()> {
        let (store, name) = (&self.shard.store, piece_name(self.blob.id, self.pieces));
        let write = store.0.pool.write_full(name, std::mem::take(&mut self.buffer).freeze());
        self.pieces += 1;
        let spare = if self.in_flight.len() < WINDOW - 1 { store.spare_piece() } else { None };
        let permit = match spare {
            Some(permit) => permit,
            None => {
                let Some((oldest, permit)) = self.in_flight.pop_front() else { return write.await };
                oldest.await?;
                permit
            }
        };
        self.in_flight.push_back((write, permit));
        Ok(())
    }

    /// Returns once all of the blob is durable.
    async fn finish(&mut self) -> Result<()> {
        while let Some((write, _permit)) = self.in_flight.pop_front() {
            write.await?;
        }
        if self.pieces != self.blob.size.div_ceil(PIECE) {
            return Err(Error::new(Errno::EINVAL, "the body is shorter than announced"));
        }
        Ok(())
    }

    pub fn extent(&self) -> Extent {
        Extent { number: 1, blob: self.blob, digest: Bytes::new() }
    }
}

impl Drop for Staged {
    fn drop(&mut self) {
        if self.may_be_linked {
            return;
        }
        let (shard, blob) = (self.shard.clone(), Blob { size: self.pieces * PIECE, ..self.blob });
        // One client's writes to an object apply in order, so each removal follows the write of its piece.
        tokio::spawn(async move {
            let removal = async {
                shard.store.remove_pieces(&[blob]).await?;
                shard.call_for_blobs(&index::FORGET, &vec![blob.id]).await
            };
            if let Err(error) = removal.await {
                tracing::debug!(
                    "left an abandoned blob of the bucket {:?} to the collector: {error}",
                    shard.bucket.name
                );
            }
        });
    }
}

impl Store {
    /// Begins the body of an object or of a part, if the caller may write and the quotas have room.
    pub(crate) async fn stage(
        &self,
        address: &Address,
        size: u64,
        part: Option<(Sequence, u32)>,
    ) -> Result<Staged> {
        self.begin(address, size, part, None).await
    }

    async fn begin(
        &self,
        address: &Address,
        size: u64,
        part: Option<(Sequence, u32)>,
        growth: Option<Usage>,
    ) -> Result<Staged> {
        let blob = Blob { id: uuid::Uuid::new_v4().as_u64_pair(), size };
        let input = (address.target.clone(), Intent { blob, part, growth });
        let (shard, begun) = self.call(address, &index::BEGIN, &input).await?;
        let staged = Staged {
            _lease: Lease::new(shard.clone(), vec![blob.id]),
            shard,
            blob,
            algorithm: begun.algorithm,
            buffer: BytesMut::new(),
            pieces: 0,
            in_flight: VecDeque::new(),
            may_be_linked: false,
        };
        self.admit(&staged, begun.reserved).await?;
        Ok(staged)
    }

    /// Makes the write to the index that links a staged blob into an entry, or one that has no blob.
    pub(crate) async fn commit<T: Wire>(
        &self,
        address: &Address,
        mut staged: Option<Staged>,
        method: &Commit<T>,
        change: T,
    ) -> Result<Summary> {
        let mut input = (address.target.clone(), None, change);
        for _ in 0..TRIES {
            if let Some(staged) = &mut staged {
                staged.finish().await?;
                input.1 = Some(staged.blob.id);
                // From here on the blob must not be removed on drop, unless a refusal proves that the entry was not
                // written.
                staged.may_be_linked = true;
            }
            let outcome = self.call(address, method, &input).await.map(|(_, outcome)| outcome);
            if let Some(staged) = &mut staged {
                staged.may_be_linked = match &outcome {
                    Ok(outcome) => outcome.written.is_some(),
                    Err(error) => Refusal::of(error).is_none(),
                };
            }
            let outcome = outcome?;
            match (outcome.written, &staged) {
                (Some(written), _) => return Ok(written),
                (None, Some(staged)) => {
                    staged.shard.call_for_blobs(&index::RESERVE, &(staged.blob.id, outcome.needs)).await?;
                    self.admit(staged, outcome.needs).await?;
                }
                (None, None) => staged = Some(self.begin(address, 0, None, Some(outcome.needs)).await?),
            }
        }
        Err(Error::new(Errno::EAGAIN, "the key changes too often for its quota to be checked"))
    }

    /// Stores a version whose body is in its details: in the index if that has room, and else in a blob.
    pub(crate) async fn put_small(&self, address: &Address, mut new: NewVersion) -> Result<Summary> {
        let bucket = self.cached(&address.bucket).await?;
        let inline_full = bucket.inline_full.lock().is_some_and(|since| since.elapsed() < INLINE_FULL_FOR);
        // If the pool has a quota on objects, the body gets a blob, since that quota would not count a body in the
        // index.
        let map = self.0.pool.cluster().map();
        let counts_objects = map.pool(self.0.pool.id()).is_some_and(|pool| pool.quota.max_objects > 0);
        if !(inline_full || counts_objects) || new.details.inline.is_empty() {
            match self.commit(address, None, &index::PUT, new.clone()).await {
                Err(error) if Refusal::of(&error) == Some(Refusal::NoRoomInline) => {
                    *bucket.inline_full.lock() = Some(Instant::now());
                }
                outcome => return outcome,
            }
        }
        let body = std::mem::take(&mut new.details.inline);
        let mut staged = self.stage(address, body.len() as u64, None).await?;
        staged.write(body).await?;
        new.details.extents = vec![staged.extent()];
        self.commit(address, Some(staged), &index::PUT, new).await
    }
}
