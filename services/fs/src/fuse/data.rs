//! The kernel's reads and writes: which are appends, which bytes they store, and which privileges they revoke.

use bytes::Bytes;
use fuser::{FileHandle, LockOwner, OpenFlags, WriteFlags};

use super::kernel::Kernel;
use crate::data::Revoke;
use crate::{Attributes, File, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Route {
    ThroughCache,
    Direct,
}

impl Route {
    /// The kernel names a lock owner in just those requests that skip its cache.
    pub fn of(owner: Option<LockOwner>) -> Self {
        if owner.is_some() { Self::Direct } else { Self::ThroughCache }
    }
}

impl Kernel {
    pub async fn read(&self, handle: FileHandle, offset: u64, size: u32, route: Route) -> Result<Vec<Bytes>> {
        let opened = self.files.get(handle)?;
        let (file, ino, wanted) = (&opened.file, opened.file.ino(), offset..offset + u64::from(size));
        if route == Route::Direct {
            return file.read(offset, size).await;
        }
        loop {
            let pieces = file.read(offset, size).await?;
            let end = offset + pieces.iter().map(|piece| piece.len() as u64).sum::<u64>();
            if end < wanted.end {
                // The kernel fills the rest of a short read with zeros, and shows them if an append or a `stat` raises
                // its size meanwhile. So the read starts again if the file has grown. Each of those calls then waits
                // for the page, so this repeats only a few times.
                file.in_use.flush_range(&self.fs, ino, end..wanted.end).await;
                if file.inode().size > end {
                    continue;
                }
                // The kernel takes a short read for the end of the file.
                self.inodes.told_size(ino, end);
            }
            self.pages.note_read(ino, wanted, &pieces);
            return Ok(pieces);
        }
    }

    pub async fn write(
        &self,
        handle: FileHandle,
        offset: u64,
        data: &[u8],
        (how, flags, route): (WriteFlags, OpenFlags, Route),
    ) -> Result<()> {
        let opened = self.files.get(handle)?;
        let (file, ino) = (&opened.file, opened.file.ino());
        if how.contains(WriteFlags::FUSE_WRITE_CACHE) {
            // These are mapped pages. As on a local file system, changing one revokes no privilege.
            for changed in self.pages.note_write(ino, offset, data) {
                file.write(offset + changed.start as u64, &data[changed]).await?;
            }
            return Ok(());
        }
        let revoke = self.revoke_known_set_ids(file, how).await?;
        if route == Route::ThroughCache {
            self.pages.note_write(ino, offset, data);
        }
        // The flags are the descriptor's, also under `RWF_NOAPPEND`. But an append always comes with the size that
        // the kernel believes, so a write at any other offset is not one.
        if flags.0 & libc::O_APPEND != 0 && self.inodes.may_believe_size(ino, offset) {
            file.append_revoking(data, revoke).await?;
        } else {
            file.write_revoking(offset, data, revoke).await?;
            // The kernel follows other synchronous writes with `fsync`, but not those that skip its cache.
            if flags.0 & libc::O_DSYNC != 0 {
                file.sync().await?;
            }
        }
        self.inodes.wrote_to(ino, offset + data.len() as u64);
        Ok(())
    }

    /// Clears at once the bits that this mount knows of. Returns what the write itself must revoke.
    async fn revoke_known_set_ids(&self, file: &File, how: WriteFlags) -> Result<Revoke> {
        if !how.contains(WriteFlags::FUSE_WRITE_KILL_SUIDGID) {
            return Ok(Revoke::Capability);
        }
        let inode = file.inode();
        if inode.unprivileged_mode() != inode.mode {
            self.fs
                .set_attributes(file.ino(), Attributes { drop_privileges: true, ..Default::default() })
                .await?;
            self.drop_attributes(file.ino());
        }
        Ok(Revoke::CapabilityAndSetIds)
    }
}
