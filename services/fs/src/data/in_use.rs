//! One inode that a mount is using, however many times it is open: its attributes as this mount sees them,
//! and the order of its reads and writes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::future::{join_all, try_join_all};
use parking_lot::Mutex;
use spirula_fs_class::inode::{self, checked_end};

use super::read_ahead::ReadAhead;
use super::write_behind::{self, Run, WriteBehind, WriteDone, Writer};
use super::{MAX_GATHERED, MAX_IN_FLIGHT, Revoke, pieces};
use crate::objects::{removed, still_there};
use crate::{Errno, Error, FileSystem, IfFull, Ino, Inode, Result, Time, now};

const WHOLE: Range<u64> = 0..u64::MAX;
/// How often a read that met a hole starts again because the file has changed. It is limited, since a file that is
/// written all the time may never be seen unchanged.
const MAX_REREADS: u32 = 2;

#[derive(Default)]
pub(crate) struct InUse(pub(super) Mutex<State>);

#[derive(Default)]
pub(super) struct State {
    pub inode: Inode,
    /// Set while an inode that this mount created may exist only in its directory entry, with no object.
    pub embedded: Option<EmbeddedInode>,
    /// Whether the inode has had a link while it was in use here, and so cannot have been purged.
    protected: bool,
    /// A counter that orders this mount's writes and its requests for the attributes.
    clock: u64,
    written_at: u64,
    observed_at: u64,
    pub behind: WriteBehind,
    ahead: ReadAhead,
}

pub(super) struct EmbeddedInode {
    pub directory: Ino,
    pub name: Bytes,
    pub inode: Inode,
}

impl State {
    fn tick(&mut self) -> u64 {
        self.clock += 1;
        self.clock
    }

    pub fn wrote(&mut self, end: u64, length: u64, time: Time) {
        let inode = &mut self.inode;
        inode.size = inode.size.max(end);
        inode.stored = inode.size.min(inode.stored.saturating_add(length));
        (inode.mtime, inode.ctime) = (time, time);
        self.written_at = self.tick();
        self.ahead.clear();
    }
}

impl InUse {
    pub fn note_created(&self, directory: Ino, name: Bytes, inode: Inode) {
        let mut state = self.0.lock();
        (state.inode, state.protected) = (inode.clone(), true);
        state.embedded = Some(EmbeddedInode { directory, name, inode });
    }

    /// Makes sure that the inode has its object.
    pub async fn ensure_object(&self, fs: &FileSystem, ino: Ino) -> Result<()> {
        let embedded = self.0.lock().embedded.as_ref().map(|embedded| embedded.inode.clone());
        if let Some(embedded) = embedded {
            fs.change(ino, inode::CREATE_OBJECT, &embedded, IfFull::Try).await?;
            self.note_object_created(fs, ino);
        }
        Ok(())
    }

    pub(super) fn note_object_created(&self, fs: &FileSystem, ino: Ino) {
        let embedded = self.0.lock().embedded.take();
        if let Some(EmbeddedInode { directory, name, .. }) = embedded {
            fs.queue_drop_embedded(directory, name, ino);
        }
    }

    pub async fn refresh(&self, fs: &FileSystem, ino: Ino) -> Result<Inode> {
        self.observe(async {
            if let Some(inode) = fs.0.cache.inode(ino) {
                return Ok(inode);
            }
            self.ensure_object(fs, ino).await?;
            fs.0.objects.inode(ino).await
        })
        .await
    }

    /// Fetches the stored inode and merges it into ours. It keeps the size and times of this mount's writes that the
    /// stored one may not show yet.
    pub async fn observe(&self, fetch: impl Future<Output = Result<Inode>>) -> Result<Inode> {
        let (asked, was_clean) = {
            let mut state = self.0.lock();
            (state.tick(), state.behind.is_empty())
        };
        let mut inode = fetch.await?;
        let mut state = self.0.lock();
        state.protected |= inode.links > 0;
        if asked > state.observed_at {
            state.behind.stored_size = inode.size;
            let known = &state.inode;
            if !was_clean || state.written_at > asked {
                (inode.size, inode.stored) = (inode.size.max(known.size), inode.stored.max(known.stored));
                (inode.mtime, inode.ctime) = (known.mtime, inode.ctime.max(known.ctime));
            }
            if (inode.size, inode.ctime) != (known.size, known.ctime) {
                state.ahead.clear();
            }
            (state.inode, state.observed_at) = (inode, asked);
        }
        Ok(state.inode.clone())
    }

    /// Runs a change of size and takes its inode as ours. The answers to earlier requests for the attributes are then
    /// out of date, and are ignored.
    pub async fn resize(&self, change: impl Future<Output = Result<Inode>>) -> Result<Inode> {
        let inode = change.await?;
        let mut state = self.0.lock();
        state.observed_at = state.tick();
        (state.inode, state.behind.stored_size) = (inode.clone(), inode.size);
        state.ahead.clear();
        Ok(inode)
    }

    /// Forgets what has been read, so that what other mounts have stored shows.
    pub async fn revalidate(&self, fs: &FileSystem, ino: Ino) -> Result<Inode> {
        let inode = self.refresh(fs, ino).await?;
        self.forget_reads();
        if self.0.lock().protected { Ok(inode) } else { Err(removed()) }
    }

    /// Records that the inode has had a link since this was pinned.
    pub fn protect(&self) {
        self.0.lock().protected = true;
    }

    pub fn forget_reads(&self) {
        self.0.lock().ahead.clear();
    }

    pub fn known(&self) -> Inode {
        self.0.lock().inode.clone()
    }

    pub async fn read(
        self: &Arc<Self>,
        fs: &FileSystem,
        ino: Ino,
        offset: u64,
        length: u64,
    ) -> Result<Vec<Bytes>> {
        let mut rereads = 0;
        loop {
            fs.0.failure.check()?;
            let before = self.known();
            // A write that is made during this wait may not be stored yet, so the read ends at the earlier size.
            let wanted = offset..offset.saturating_add(length).min(before.size);
            self.flush_range(fs, ino, wanted.clone()).await;
            let reads = {
                let mut state = self.0.lock();
                let (size, settled) = (state.inode.size, state.behind.is_empty());
                state.ahead.read(fs, ino, offset..wanted.end.min(size), settled.then_some(size))
            };
            let parts = try_join_all(reads).await.inspect_err(|_| self.forget_reads())?;
            // What an object lacks is a hole, unless another mount has cut the file or a write to it has failed.
            if parts.iter().any(|part| part.padded) && !fs.is_undisturbed() && rereads < MAX_REREADS {
                let after = still_there(self.refresh(fs, ino).await)?;
                if (after.size, after.ctime) != (before.size, before.ctime) {
                    rereads += 1;
                    continue;
                }
            }
            return Ok(parts.into_iter().map(|part| part.bytes).collect());
        }
    }

    pub async fn write(
        self: &Arc<Self>,
        fs: &FileSystem,
        ino: Ino,
        offset: u64,
        mut data: &[u8],
        writer: Writer,
    ) -> Result<()> {
        let (end, budgets) = (checked_end(offset, data.len() as u64)?, &fs.0.budgets);
        for (offset, length) in pieces(offset, end) {
            budgets.in_flight.fall_below(MAX_IN_FLIGHT).await;
            let mut state = self.0.lock();
            require_open(fs)?;
            if let Some(run) = state.behind.run.take_if(|run| run.range().end != offset) {
                write_behind::start_write(self, &mut state, fs, ino, run);
            }
            state
                .behind
                .run
                .get_or_insert_with(|| Run::new(offset, budgets, writer))
                .extend(&data[..length], writer);
            data = &data[length..];
            state.wrote(offset + length as u64, length as u64, now());
            let crowded = budgets.gathered.exceeds(MAX_GATHERED);
            if let Some(run) = state.behind.run.take_if(|run| crowded || run.ends_its_object()) {
                write_behind::start_write(self, &mut state, fs, ino, run);
            }
        }
        Ok(())
    }

    /// Stores bytes at the end of the file as the pool has it, and returns their offset.
    pub async fn append(
        self: &Arc<Self>,
        fs: &FileSystem,
        ino: Ino,
        data: Bytes,
        revoke: Revoke,
    ) -> Result<u64> {
        self.drain(fs, ino).await?;
        let appended = {
            let mut state = self.0.lock();
            require_open(fs)?;
            write_behind::append((self, &mut state), fs, ino, data, revoke)
        };
        appended.await
    }

    /// Waits until every write so far that touches the range is stored or has failed.
    pub async fn flush_range(self: &Arc<Self>, fs: &FileSystem, ino: Ino, range: Range<u64>) {
        let writes_in: Vec<WriteDone> = {
            let mut state = self.0.lock();
            if let Some(run) = state.behind.run.take_if(|run| write_behind::overlap(&run.range(), &range)) {
                write_behind::start_write(self, &mut state, fs, ino, run);
            }
            state.behind.writes_in(&range)
        };
        join_all(writes_in).await;
    }

    /// Waits until every write so far is stored or has failed. Failures are left for [`Self::failure_since`] to report.
    pub async fn drain(self: &Arc<Self>, fs: &FileSystem, ino: Ino) -> Result<()> {
        self.flush_range(fs, ino, WHOLE).await;
        self.ensure_object(fs, ino).await
    }

    /// Sends buffered bytes that have waited long, and drops read-ahead that nobody is using.
    pub fn expire(self: &Arc<Self>, fs: &FileSystem, ino: Ino) {
        let mut state = self.0.lock();
        state.ahead.expire();
        if let Some(run) = state.behind.run.take_if(|run| run.is_old()) {
            write_behind::start_write(self, &mut state, fs, ino, run);
        }
    }

    /// Sends the buffered bytes, without waiting for them to be stored.
    pub fn send(self: &Arc<Self>, fs: &FileSystem, ino: Ino) {
        let mut state = self.0.lock();
        if let Some(run) = state.behind.run.take() {
            write_behind::start_write(self, &mut state, fs, ino, run);
        }
    }

    pub fn failures(&self) -> u64 {
        self.0.lock().behind.failures
    }

    pub fn failure_since(&self, failures: u64) -> Result<()> {
        let behind = &self.0.lock().behind;
        behind.failure.clone().filter(|_| behind.failures > failures).map_or(Ok(()), Err)
    }
}

fn require_open(fs: &FileSystem) -> Result<()> {
    fs.0.failure.check()?;
    if fs.0.closing.is_cancelled() { Err(Error::new(Errno::ENOTCONN, "the mount is ending")) } else { Ok(()) }
}
