//! Answers the kernel's requests with calls of the library.

use std::ffi::OsStr;
use std::io::{self, IoSlice};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use fuser::{
    BsdFileFlags, FileHandle, FopenFlags, Generation, INodeNo, InitFlags, KernelConfig, LockOwner,
    OpenAccMode, OpenFlags, Owner, RenameFlags, ReplyAttr, ReplyCreate, ReplyData, ReplyDirectory,
    ReplyEmpty, ReplyEntry, ReplyLock, ReplyOpen, ReplyStatfs, ReplyWrite, ReplyXattr, Request, RequestId,
    TimeOrNow, WriteFlags,
};
use spirula_fs_class::directory::MAX_NAME;
use tokio_util::sync::CancellationToken;

use super::convert::{self, IO_SIZE, errno, template};
use super::data::Route;
use super::handles::{Handles, Opened};
use super::kernel::Kernel;
use super::locks::LockRequest;
use super::sqlite::Database;
use crate::data::CAPABILITY_XATTR;
use crate::errno::ESTALE;
use crate::names::Orphaned;
use crate::{
    Access, Attributes, Errno, Error, Family, File, FileSystem, Ino, Inode, Kind, Listing, Lock, Replace,
    Result,
};

/// The generation is constant, since inode numbers are never used again.
const GENERATION: Generation = Generation(0);
const BLOCK: u32 = 4096;

pub struct Requests {
    fs: FileSystem,
    directory_cache: Duration,
    listings: Handles<tokio::sync::Mutex<Listing>>,
    pub kernel: Arc<Kernel>,
    pub ended: CancellationToken,
}

/// Runs async code on this thread, and replies with its value or its errno.
macro_rules! answer {
    ($self:ident, $reply:ident, $work:expr) => {
        answer!($self, $reply, $work, |_| $reply.ok())
    };
    ($self:ident, $reply:ident, $work:expr, |$value:pat_param| $then:expr) => {
        match $self.fs.0.runtime.block_on(async { $work }) {
            Ok($value) => $then,
            Err(error) => $reply.error(errno(error)),
        }
    };
}

impl Requests {
    pub fn new(fs: FileSystem, directory_cache: Duration) -> Self {
        let (kernel, (listings, ended)) = (Arc::new(Kernel::new(fs.clone())), Default::default());
        Self { fs, directory_cache, listings, kernel, ended }
    }

    /// How long the kernel may cache an answer. `alone` is [`FileSystem::time_alone`] from before the answer was asked
    /// for.
    fn lifetime(&self, alone: Duration, inode: &Inode) -> Duration {
        let alone = alone.min(self.fs.time_alone());
        if inode.is_directory() { alone.max(self.directory_cache) } else { alone }
    }

    fn entry(
        &self,
        reply: ReplyEntry,
        (at, name): (INodeNo, &OsStr),
        work: impl Future<Output = Result<(Ino, Inode)>>,
    ) {
        let alone = self.fs.time_alone();
        answer!(self, reply, work.await, |(ino, inode)| {
            self.kernel.inodes.looked_up(ino, inode.size, Database::with_index(Ino(at.0), name.as_bytes()));
            reply.entry(&self.lifetime(alone, &inode), &convert::attributes(ino, &inode), GENERATION)
        })
    }

    fn attr(&self, reply: ReplyAttr, ino: INodeNo, work: impl Future<Output = Result<Inode>>) {
        let alone = self.fs.time_alone();
        answer!(self, reply, work.await, |inode| {
            self.kernel.inodes.told_size(Ino(ino.0), inode.size);
            reply.attr(&self.lifetime(alone, &inode), &convert::attributes(Ino(ino.0), &inode))
        })
    }

    fn opened(&self, file: File, flags: OpenFlags) -> (FileHandle, FopenFlags) {
        let mut how = FopenFlags::empty();
        // Appends bypass the page cache, since the kernel cannot know at which offset they will be stored.
        how.set(FopenFlags::FOPEN_DIRECT_IO, flags.0 & libc::O_APPEND != 0);
        how.set(FopenFlags::FOPEN_KEEP_CACHE, self.fs.is_undisturbed());
        (self.kernel.files.add(Opened { file, writable: flags.acc_mode() != OpenAccMode::O_RDONLY }), how)
    }

    fn lock_of(
        &self,
        family: Family,
        owner: LockOwner,
        range: (u64, u64),
        kind: i32,
        pid: u32,
    ) -> Result<Lock> {
        let (mount, access) = (self.fs.id(), convert::access(kind)?);
        Ok(Lock { mount, owner: owner.0, family, access, first: range.0, last: range.1, pid })
    }

    fn lock(&self, request: &Request, handle: FileHandle, lock: Result<Lock>, wait: bool, reply: ReplyEmpty) {
        let id = request.request_id();
        match self
            .kernel
            .files
            .get(handle)
            .and_then(|opened| Ok(LockRequest { id, handle, opened, lock: lock?, wait }))
        {
            Ok(request) => self.kernel.set_lock(request, reply),
            Err(error) => reply.error(errno(error)),
        }
    }

    /// Runs the work of closing a file. For a SQLite index that is done in a task, since it waits for the index's
    /// mutex, whose holder may need a FUSE thread for the kernel to read or write pages.
    fn run_close(&self, ino: Ino, work: impl Future<Output = ()> + Send + 'static) {
        match self.kernel.inodes.database(ino) {
            Some(_) => drop(self.fs.0.runtime.spawn(work)),
            None => self.fs.0.runtime.block_on(work),
        }
    }

    fn remove(&self, reply: ReplyEmpty, work: impl Future<Output = Result<Option<Orphaned>>>) {
        answer!(self, reply, work.await, |orphaned| {
            self.kernel.inodes.keep(orphaned);
            reply.ok()
        })
    }
}

fn reply_sized(reply: ReplyXattr, capacity: u32, value: &[u8]) {
    match value.len() as u32 {
        length if capacity == 0 => reply.size(length),
        length if length > capacity => reply.error(fuser::Errno::ERANGE),
        _ => reply.data(value),
    }
}

impl fuser::Filesystem for Requests {
    fn init(&mut self, _: &Request, config: &mut KernelConfig) -> io::Result<()> {
        let wanted = InitFlags::FUSE_POSIX_LOCKS
            | InitFlags::FUSE_FLOCK_LOCKS
            | InitFlags::FUSE_PARALLEL_DIROPS
            | InitFlags::FUSE_CACHE_SYMLINKS
            | InitFlags::FUSE_HANDLE_KILLPRIV_V2
            | InitFlags::FUSE_DIRECT_IO_ALLOW_MMAP;
        let refused = |what| io::Error::other(format!("the kernel refuses {what}"));
        config
            .add_capabilities(wanted & config.capabilities())
            .map_err(|_| refused("its own capabilities"))?;
        config.set_max_write(IO_SIZE).map(drop).map_err(|_| refused("large writes"))
    }

    fn destroy(&self) {
        self.ended.cancel();
    }

    fn interrupt(&self, _: &Request, id: RequestId) -> Result<(), fuser::Errno> {
        // The request may not have reached its handler yet. `EAGAIN` makes the kernel send the interrupt again.
        if self.kernel.locks.interrupt(id) { Ok(()) } else { Err(fuser::Errno::EAGAIN) }
    }

    fn forget(&self, _: &Request, ino: INodeNo, lookups: u64) {
        self.kernel.inodes.forget(Ino(ino.0), lookups);
    }

    fn lookup(&self, _: &Request, parent: INodeNo, name: &OsStr, reply: ReplyEntry) {
        self.entry(reply, (parent, name), self.fs.lookup(Ino(parent.0), name.as_bytes()));
    }

    fn getattr(&self, _: &Request, ino: INodeNo, _: Option<FileHandle>, reply: ReplyAttr) {
        self.attr(reply, ino, self.fs.attributes(Ino(ino.0)));
    }

    fn setattr(
        &self,
        _: &Request,
        ino: INodeNo,
        mode: Option<u32>,
        uid: Option<u32>,
        gid: Option<u32>,
        size: Option<u64>,
        atime: Option<TimeOrNow>,
        mtime: Option<TimeOrNow>,
        _: Option<SystemTime>,
        _: Option<FileHandle>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<SystemTime>,
        _: Option<BsdFileFlags>,
        drop_privileges: bool,
        reply: ReplyAttr,
    ) {
        let (mode, atime, mtime) =
            (mode.map(convert::permissions), atime.map(convert::time), mtime.map(convert::time));
        let wanted = Attributes { mode, uid, gid, size, atime, mtime, drop_privileges };
        self.attr(reply, ino, async {
            let ino = Ino(ino.0);
            let inode = self.fs.set_attributes(ino, wanted).await?;
            if size.is_some() {
                // A truncation removes the file's capability. The kernel has done so already, unless another mount set
                // it while the file was open.
                if inode.xattrs > 0 {
                    let removed = self.fs.remove_xattr(ino, CAPABILITY_XATTR).await;
                    removed
                        .or_else(|error| if error.errno == Errno::ENODATA { Ok(()) } else { Err(error) })?;
                }
                self.kernel.inodes.truncated(ino, inode.size);
            }
            Ok(inode)
        });
    }

    fn readlink(&self, _: &Request, ino: INodeNo, reply: ReplyData) {
        answer!(self, reply, self.fs.attributes(Ino(ino.0)).await, |inode| reply.data(&inode.target))
    }

    fn mknod(
        &self,
        _: &Request,
        at: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        device: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let like = Inode { device, ..template(convert::kind(mode), mode, owner) };
        self.entry(reply, (at, name), self.fs.make(Ino(at.0), name.as_bytes(), like));
    }

    fn mkdir(
        &self,
        _: &Request,
        at: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        self.entry(
            reply,
            (at, name),
            self.fs.make(Ino(at.0), name.as_bytes(), template(Kind::Directory, mode, owner)),
        );
    }

    fn symlink(
        &self,
        _: &Request,
        at: INodeNo,
        name: &OsStr,
        target: &Path,
        owner: Owner,
        reply: ReplyEntry,
    ) {
        let target = Bytes::copy_from_slice(target.as_os_str().as_bytes());
        let like = Inode { target, ..template(Kind::Symlink, 0o777, owner) };
        self.entry(reply, (at, name), self.fs.make(Ino(at.0), name.as_bytes(), like));
    }

    fn link(&self, _: &Request, ino: INodeNo, at: INodeNo, name: &OsStr, reply: ReplyEntry) {
        let ino = Ino(ino.0);
        self.entry(reply, (at, name), async {
            Ok((ino, self.fs.link(ino, Ino(at.0), name.as_bytes()).await?))
        });
    }

    fn unlink(&self, _: &Request, at: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(reply, self.fs.remove_name(Ino(at.0), name.as_bytes(), false));
    }

    fn rmdir(&self, _: &Request, at: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        self.remove(reply, self.fs.remove_name(Ino(at.0), name.as_bytes(), true));
    }

    fn rename(
        &self,
        _: &Request,
        from: INodeNo,
        name: &OsStr,
        to: INodeNo,
        new_name: &OsStr,
        flags: RenameFlags,
        _: Option<Owner>,
        reply: ReplyEmpty,
    ) {
        let replace = match flags {
            RenameFlags::RENAME_NOREPLACE => Replace::Refused,
            RenameFlags::RENAME_EXCHANGE => Replace::Exchange,
            _ if flags.is_empty() => Replace::Allowed,
            _ => return reply.error(fuser::Errno::EINVAL),
        };
        let (from, to) = ((Ino(from.0), name.as_bytes()), (Ino(to.0), new_name.as_bytes()));
        self.remove(reply, self.fs.move_name(from, to, replace));
    }

    fn open(&self, _: &Request, ino: INodeNo, flags: OpenFlags, _: bool, reply: ReplyOpen) {
        answer!(self, reply, self.fs.open(Ino(ino.0)).await, |file| {
            let (handle, how) = self.opened(file, flags);
            reply.opened(handle, how)
        })
    }

    fn create(
        &self,
        _: &Request,
        at: INodeNo,
        name: &OsStr,
        mode: u32,
        _: u32,
        flags: i32,
        _: bool,
        owner: Owner,
        reply: ReplyCreate,
    ) {
        let alone = self.fs.time_alone();
        let made = self.fs.create(Ino(at.0), name.as_bytes(), template(Kind::File, mode, owner));
        // `EEXIST` means that another mount created the file first. `ESTALE` makes the kernel start again, and check
        // that file's permissions.
        let raced = |error: Error| match error.errno {
            Errno::EEXIST if flags & libc::O_EXCL == 0 => Error { errno: ESTALE, ..error },
            _ => error,
        };
        answer!(self, reply, made.await.map_err(raced), |(file, inode)| {
            let attributes = convert::attributes(file.ino(), &inode);
            self.kernel.inodes.looked_up(
                file.ino(),
                inode.size,
                Database::with_index(Ino(at.0), name.as_bytes()),
            );
            let (handle, how) = self.opened(file, OpenFlags(flags));
            reply.created(&self.lifetime(alone, &inode), &attributes, GENERATION, handle, how)
        })
    }

    fn read(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        size: u32,
        _: OpenFlags,
        reader: Option<LockOwner>,
        reply: ReplyData,
    ) {
        answer!(self, reply, self.kernel.read(handle, offset, size, Route::of(reader)).await, |pieces| {
            reply.data_vectored(&Vec::from_iter(pieces.iter().map(|piece| IoSlice::new(piece))))
        })
    }

    fn write(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        how: WriteFlags,
        flags: OpenFlags,
        writer: Option<LockOwner>,
        reply: ReplyWrite,
    ) {
        answer!(
            self,
            reply,
            self.kernel.write(handle, offset, data, (how, flags, Route::of(writer))).await,
            |()| { reply.written(data.len() as u32) }
        )
    }

    fn flush(&self, _: &Request, ino: INodeNo, handle: FileHandle, closer: LockOwner, reply: ReplyEmpty) {
        let kernel = self.kernel.clone();
        self.run_close(Ino(ino.0), async move {
            match kernel.flush(handle, closer.0).await {
                Ok(()) => reply.ok(),
                Err(error) => reply.error(errno(error)),
            }
        });
    }

    fn release(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        _: OpenFlags,
        _: Option<LockOwner>,
        _: bool,
        reply: ReplyEmpty,
    ) {
        let Some(opened) = self.kernel.files.remove(handle) else { return reply.ok() };
        let (kernel, ino) = (self.kernel.clone(), opened.file.ino());
        let database = kernel.inodes.database(ino);
        self.run_close(ino, async move {
            let unlocked = kernel.unlock_as(&opened.file, database, |_, through| through == handle).await;
            if let Err(error) = unlocked.and(opened.file.in_use.ensure_object(&kernel.fs, ino).await) {
                tracing::debug!("closing {ino} failed: {error}");
            }
        });
        // The reply does not wait for the work above. The kernel ignores its result, but writes no pages while many
        // such replies are outstanding.
        reply.ok();
    }

    fn fsync(&self, _: &Request, _: INodeNo, handle: FileHandle, _: bool, reply: ReplyEmpty) {
        answer!(self, reply, self.kernel.files.get(handle)?.file.sync().await)
    }

    fn opendir(&self, _: &Request, ino: INodeNo, _: OpenFlags, reply: ReplyOpen) {
        answer!(self, reply, self.fs.list(Ino(ino.0)).await, |listing| {
            reply.opened(self.listings.add(listing.into()), FopenFlags::empty())
        })
    }

    fn readdir(&self, _: &Request, _: INodeNo, handle: FileHandle, offset: u64, mut reply: ReplyDirectory) {
        answer!(self, reply, {
            self.fs.0.failure.check()?;
            let listing = self.listings.get(handle)?;
            for (next, (name, entry)) in (offset + 1..).zip(listing.lock().await.from(offset).await?) {
                if reply.add(
                    INodeNo(entry.ino.0),
                    next,
                    convert::file_type(entry.kind),
                    OsStr::from_bytes(name),
                ) {
                    break;
                }
            }
            Ok(())
        })
    }

    fn releasedir(&self, _: &Request, _: INodeNo, handle: FileHandle, _: OpenFlags, reply: ReplyEmpty) {
        self.listings.remove(handle);
        reply.ok();
    }

    /// There is nothing to sync, since a change to a directory is durable when it returns.
    fn fsyncdir(&self, _: &Request, _: INodeNo, _: FileHandle, _: bool, reply: ReplyEmpty) {
        reply.ok();
    }

    fn statfs(&self, _: &Request, _: INodeNo, reply: ReplyStatfs) {
        answer!(self, reply, self.fs.space().await, |space| {
            let (used, free) = (space.used.div_ceil(BLOCK.into()), space.available / u64::from(BLOCK));
            reply.statfs(used + free, free, free, space.objects + free, free, BLOCK, MAX_NAME as u32, BLOCK)
        })
    }

    fn setxattr(
        &self,
        _: &Request,
        ino: INodeNo,
        name: &OsStr,
        value: &[u8],
        flags: i32,
        _: u32,
        reply: ReplyEmpty,
    ) {
        let exists = (flags != 0).then_some(flags & libc::XATTR_REPLACE != 0);
        answer!(self, reply, self.fs.set_xattr(Ino(ino.0), name.as_bytes(), value, exists).await)
    }

    fn getxattr(&self, _: &Request, ino: INodeNo, name: &OsStr, capacity: u32, reply: ReplyXattr) {
        answer!(self, reply, self.fs.xattr(Ino(ino.0), name.as_bytes()).await, |value| reply_sized(
            reply, capacity, &value
        ))
    }

    fn listxattr(&self, request: &Request, ino: INodeNo, capacity: u32, reply: ReplyXattr) {
        answer!(self, reply, self.fs.xattr_names(Ino(ino.0)).await, |names| {
            let shown =
                names.iter().filter(|name| request.uid() == Some(0) || !name.starts_with(b"trusted."));
            reply_sized(
                reply,
                capacity,
                &Vec::from_iter(shown.flat_map(|name| name.iter().copied().chain([0]))),
            )
        })
    }

    fn removexattr(&self, _: &Request, ino: INodeNo, name: &OsStr, reply: ReplyEmpty) {
        answer!(self, reply, self.fs.remove_xattr(Ino(ino.0), name.as_bytes()).await)
    }

    fn getlk(
        &self,
        _: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        reply: ReplyLock,
    ) {
        let wanted = self.lock_of(Family::Fcntl, owner, (first, last), kind, pid);
        answer!(
            self,
            reply,
            self.kernel.blocker(&self.kernel.files.get(handle)?.file, wanted?).await,
            |blocker| match blocker {
                None => reply.locked(first, last, libc::F_UNLCK, 0),
                Some(lock) => {
                    let kind = if lock.access == Access::Shared { libc::F_RDLCK } else { libc::F_WRLCK };
                    reply.locked(
                        lock.first,
                        lock.last,
                        kind,
                        if lock.mount == self.fs.id() { lock.pid } else { 0 },
                    )
                }
            }
        )
    }

    fn setlk(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        first: u64,
        last: u64,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        self.lock(request, handle, self.lock_of(Family::Fcntl, owner, (first, last), kind, pid), wait, reply);
    }

    fn flock(
        &self,
        request: &Request,
        _: INodeNo,
        handle: FileHandle,
        owner: LockOwner,
        kind: i32,
        pid: u32,
        wait: bool,
        reply: ReplyEmpty,
    ) {
        self.lock(request, handle, self.lock_of(Family::Flock, owner, (0, u64::MAX), kind, pid), wait, reply);
    }
}
