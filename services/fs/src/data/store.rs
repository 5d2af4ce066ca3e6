//! Stores a file's bytes, so that its size never shows before its data.
//!
//! The inode lists an object before it is written, so none is ever unknown to it. Bytes in the inode's own object
//! are stored in one request with the size. Others that lengthen the file are reserved, stored and then published,
//! and whoever finds the reservation of a mount that has died cuts its bytes off.

use bytes::Bytes;
use futures::future::join_all;
use spirula_client::Op;
use spirula_fs_class::growth::{self, Placement, RESERVATION_KEY, Reservation};
use spirula_fs_class::inode::{self, Write, object_name};
use spirula_fs_class::journal::IntentId;

use super::{InUse, Revoke, pieces};
use crate::backoff::{is_transient, retry_while_busy};
use crate::objects::{Answer, decode, present};
use crate::{Errno, Error, FileSystem, IfFull, Ino, OBJECT_SIZE, Result, Time};

/// Bytes, and their offset in the file.
pub(super) type Piece = (u64, Bytes);

pub(super) struct Store<'a> {
    pub fs: &'a FileSystem,
    pub file: &'a InUse,
    pub ino: Ino,
    pub revoke: Revoke,
    /// The time of an append. Other writes have `None`, and take the time of the mount's last write to the file.
    pub time: Option<Time>,
}

impl Store<'_> {
    /// Stores pieces, which must be in ascending order and each lie in one object.
    pub async fn write(&self, pieces: &[Piece]) -> Result<()> {
        let (own, others) = pieces.split_at(pieces.partition_point(|(offset, _)| *offset < OBJECT_SIZE));
        if !own.is_empty() {
            let ops = |time| {
                let both = |(offset, data): &Piece| {
                    let write = Write { offset: Some(*offset), length: data.len() as u64, time };
                    [inode::ANNOUNCE.op(&write), Op::Write { offset: *offset, data: data.clone() }]
                };
                own.iter().flat_map(both).collect()
            };
            retry_while_busy(|| self.submit(ops, IfFull::Fail)).await?;
        }
        if !others.is_empty() {
            let writes = Vec::from_iter(others.iter().map(|(offset, data)| (Some(*offset), data.clone())));
            self.write_beyond(&writes).await?;
        }
        Ok(())
    }

    /// Appends at most 4 MiB. The OSD picks the offset, so appends from several mounts never overlap.
    pub async fn append(&self, data: Bytes, known_size: u64) -> Result<u64> {
        if known_size + data.len() as u64 <= OBJECT_SIZE {
            let ops = |time| vec![inode::APPEND.op(&(data.clone(), time))];
            if let Some(offset) =
                inode::APPEND.output(retry_while_busy(|| self.submit(ops, IfFull::Fail)).await?)?
            {
                return Ok(offset);
            }
        }
        self.write_beyond(&[(None, data)]).await
    }

    /// Sends ops to the inode's object, and gives what the last one returned.
    async fn submit(&self, ops: impl Fn(Time) -> Vec<Op>, if_full: IfFull) -> Result<Bytes> {
        let (fs, ino) = (self.fs, self.ino);
        let answer = {
            // The request is submitted under the lock, so that the last one to be sent has the time of the last write.
            let state = self.file.0.lock();
            let time = self.time.unwrap_or(state.inode.mtime);
            let embedded = state.embedded.as_ref().map(|embedded| inode::CREATE_OBJECT.op(&embedded.inode));
            fs.change_with(
                ino,
                embedded.into_iter().chain(self.revoke.ops(time)).chain(ops(time)).collect(),
                if_full,
            )
        };
        answer.await.inspect(|_| self.file.note_object_created(fs, ino))
    }

    /// Stores writes that may lie outside the inode's object, and returns the offset of the first.
    async fn write_beyond(&self, writes: &[(Option<u64>, Bytes)]) -> Result<u64> {
        if !self.fs.0.objects.0.allows_reservations() {
            return self.announce_and_put(writes).await;
        }
        retry_while_busy(|| async {
            let (id, running) = self.fs.0.intents.new_id(self.fs);
            let outcome = self.reserve_and_publish(id, writes).await;
            drop(running);
            match &outcome {
                Err(error) if error.errno == Errno::EBUSY => {
                    self.fs.end_abandoned_reservation(self.ino).await?
                }
                Err(error) if !is_transient(error.errno) => self.fs.abandon_reservation(self.ino).await,
                _ => {}
            }
            outcome
        })
        .await
    }

    async fn reserve_and_publish(&self, id: IntentId, writes: &[(Option<u64>, Bytes)]) -> Result<u64> {
        let reserve = |time| {
            let write =
                |(offset, data): &(_, Bytes)| Write { offset: *offset, length: data.len() as u64, time };
            vec![growth::RESERVE.op(&(id, writes.iter().map(write).collect()))]
        };
        let Placement { offset, reserved } =
            growth::RESERVE.output(self.submit(reserve, IfFull::Fail).await?)?;
        // The start of an append may lie in the inode's object. That part is sent with the publishing, since no byte is
        // stored there without the size that covers it.
        let (own, others): (Vec<Piece>, Vec<Piece>) = writes
            .iter()
            .flat_map(|(start, data)| split(start.unwrap_or(offset), data.clone()))
            .partition(|(offset, _)| *offset < OBJECT_SIZE);
        self.put(others).await?;
        if !reserved {
            return Ok(offset);
        }
        let publish = |time| {
            let own = own.iter().map(|(offset, data)| Op::Write { offset: *offset, data: data.clone() });
            own.chain([growth::PUBLISH.op(&(id, time))]).collect()
        };
        match retry_while_busy(|| self.submit(publish, IfFull::Try)).await {
            // The data may have been cut off, so the writes start again.
            Err(error) if error.errno == Errno::ECANCELED => Err(Error { errno: Errno::EAGAIN, ..error }),
            published => published.map(|_| offset),
        }
    }

    /// Stores writes the way that release 1 does, with the size before the data. It is used while an OSD of that
    /// release, which knows no reservations, may be the inode's primary.
    async fn announce_and_put(&self, writes: &[(Option<u64>, Bytes)]) -> Result<u64> {
        let mut first = None;
        for (offset, data) in writes {
            let announce =
                |time| vec![inode::ANNOUNCE.op(&Write { offset: *offset, length: data.len() as u64, time })];
            let offset =
                inode::ANNOUNCE.output(retry_while_busy(|| self.submit(announce, IfFull::Fail)).await?)?;
            self.put(split(offset, data.clone()).collect()).await?;
            first.get_or_insert(offset);
        }
        Ok(first.unwrap_or(0))
    }

    /// Waits for every piece even if one fails, so that none can arrive after the cut that follows a failure.
    async fn put(&self, pieces: Vec<Piece>) -> Result<()> {
        let put = |(offset, data): Piece| -> Answer<_> {
            let write = Op::Write { offset: offset % OBJECT_SIZE, data };
            self.fs.0.objects.run(&object_name(self.ino, offset / OBJECT_SIZE), vec![write], IfFull::Fail)
        };
        join_all(pieces.into_iter().map(put)).await.into_iter().try_for_each(|stored| stored.map(drop))
    }
}

fn split(offset: u64, mut data: Bytes) -> impl Iterator<Item = Piece> {
    pieces(offset, offset + data.len() as u64).map(move |(offset, length)| (offset, data.split_to(length)))
}

impl FileSystem {
    /// Cuts off the bytes of a reservation that nobody will publish. `EBUSY` if the file has one in use.
    pub(crate) async fn end_abandoned_reservation(&self, ino: Ino) -> Result<()> {
        let Some(stored) = self.0.objects.value(ino, RESERVATION_KEY.into()).await? else { return Ok(()) };
        let Reservation { id, .. } = decode(stored)?;
        let in_use = if id.author == self.id() {
            self.0.intents.is_running(id)
        } else {
            self.0.session.mounts().await?.contains(&id.author)
        };
        if in_use {
            return Err(Error::new(Errno::EBUSY, format!("{} is lengthening the file", id.author)));
        }
        if id.author != self.id() {
            self.0.objects.0.learn_of_fences().await?;
        }
        let size = self.0.objects.inode(ino).await?.size;
        self.0.intents.cut(self, ino, size, Some(growth::EXPECT.op(&(Some(id), Some(size))))).await
    }

    /// Ends the reservation that a failed write may have left, or queues it for a retry. It must not stay, since other
    /// mounts wait for any reservation of a live mount.
    async fn abandon_reservation(&self, ino: Ino) {
        if present(self.end_abandoned_reservation(ino).await).is_err() {
            self.0.abandoned.lock().insert(ino);
        }
    }

    pub(crate) async fn retry_abandoned_reservations(&self) {
        let inos = std::mem::take(&mut *self.0.abandoned.lock());
        for ino in inos {
            self.abandon_reservation(ino).await;
        }
    }
}
