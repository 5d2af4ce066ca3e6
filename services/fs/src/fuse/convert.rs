//! Converts between the library's types and FUSE's.

use std::time::{Duration, SystemTime};

use fuser::{FileAttr, FileType, INodeNo, Owner, TimeOrNow};

use crate::backend::pool_deleted;
use crate::{Access, Errno, Error, Ino, Inode, Kind, Result, Time, now};

/// Programs size their buffers by this, and it is the most that the kernel sends in one request.
pub const IO_SIZE: u32 = 1 << 20;

pub fn errno(error: Error) -> fuser::Errno {
    match error.errno {
        // Programs do not expect these numbers from a file, so they become `EIO`.
        Errno::EBLOCKLISTED | Errno::OUTCOME_UNKNOWN | Errno::ETIMEDOUT | Errno::ECANCELED => {
            fuser::Errno::EIO
        }
        // A deleted pool is not logged here, since it has been logged once and now fails every call.
        Errno::EIO if error == pool_deleted() => fuser::Errno::EIO,
        Errno::EIO => {
            tracing::warn!("a call fails with EIO: {error}");
            fuser::Errno::EIO
        }
        Errno(number) => fuser::Errno::from_i32(number),
    }
}

pub fn file_type(kind: Kind) -> FileType {
    match kind {
        Kind::File => FileType::RegularFile,
        Kind::Directory => FileType::Directory,
        Kind::Symlink => FileType::Symlink,
        Kind::Fifo => FileType::NamedPipe,
        Kind::Socket => FileType::Socket,
        Kind::CharDevice => FileType::CharDevice,
        Kind::BlockDevice => FileType::BlockDevice,
    }
}

/// The kind of file in a mode, of those that `mknod` can make.
pub fn kind(mode: u32) -> Kind {
    match mode & libc::S_IFMT {
        libc::S_IFIFO => Kind::Fifo,
        libc::S_IFSOCK => Kind::Socket,
        libc::S_IFCHR => Kind::CharDevice,
        libc::S_IFBLK => Kind::BlockDevice,
        _ => Kind::File,
    }
}

pub fn template(kind: Kind, mode: u32, Owner { uid, gid }: Owner) -> Inode {
    Inode { kind, mode: permissions(mode), uid, gid, ..Inode::default() }
}

pub fn permissions(mode: u32) -> u16 {
    (mode & 0o7777) as u16
}

fn system_time(Time { seconds, nanos }: Time) -> SystemTime {
    let (epoch, whole) = (SystemTime::UNIX_EPOCH, Duration::from_secs(seconds.unsigned_abs()));
    let whole = if seconds < 0 { epoch.checked_sub(whole) } else { epoch.checked_add(whole) };
    whole.and_then(|time| time.checked_add(Duration::from_nanos(nanos.into()))).unwrap_or(epoch)
}

pub fn time(time: TimeOrNow) -> Time {
    let TimeOrNow::SpecificTime(time) = time else { return now() };
    let nanos = match time.duration_since(SystemTime::UNIX_EPOCH) {
        Ok(after) => after.as_nanos() as i128,
        Err(before) => -(before.duration().as_nanos() as i128),
    };
    Time { seconds: nanos.div_euclid(1_000_000_000) as i64, nanos: nanos.rem_euclid(1_000_000_000) as u32 }
}

pub fn attributes(ino: Ino, inode: &Inode) -> FileAttr {
    FileAttr {
        ino: INodeNo(ino.0),
        size: inode.size,
        blocks: inode.stored.div_ceil(512),
        atime: system_time(inode.atime),
        mtime: system_time(inode.mtime),
        ctime: system_time(inode.ctime),
        crtime: SystemTime::UNIX_EPOCH,
        kind: file_type(inode.kind),
        perm: inode.mode,
        nlink: inode.link_count(),
        uid: inode.uid,
        gid: inode.gid,
        rdev: inode.device,
        blksize: IO_SIZE,
        flags: 0,
    }
}

pub fn access(lock_type: i32) -> Result<Access> {
    match lock_type {
        libc::F_RDLCK => Ok(Access::Shared),
        libc::F_WRLCK => Ok(Access::Exclusive),
        libc::F_UNLCK => Ok(Access::Unlocked),
        _ => Err(Error::new(Errno::EINVAL, "there is no such type of lock")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn times_keep_their_nanoseconds_on_both_sides_of_1970() {
        for (seconds, nanos) in [(0, 0), (-1, 1), (-86_400, 999_999_999), (1 << 40, 5), (i64::MIN, 0)] {
            let given = Time { seconds, nanos };
            assert_eq!(time(TimeOrNow::SpecificTime(system_time(given))), given);
        }
    }
}
