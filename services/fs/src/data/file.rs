//! An open file.

use std::sync::Arc;

use bytes::Bytes;

use super::write_behind::Writer;
use super::{InUse, Revoke};
use crate::errno::EISDIR;
use crate::objects::still_there;
use crate::{Errno, Error, FileSystem, Ino, Inode, Kind, OBJECT_SIZE, Result};

/// An open file. It stays usable when its last name is removed, by any mount. Call [`Self::sync`] before dropping it.
pub struct File {
    pub(crate) fs: FileSystem,
    ino: Ino,
    pub(crate) in_use: Arc<InUse>,
    /// How many writes to the inode had failed before this was opened. It reports only later failures.
    earlier_failures: u64,
}

impl FileSystem {
    /// Opens a file, which then shows all that any mount had synced before this call.
    pub async fn open(&self, ino: Ino) -> Result<File> {
        let in_use = self.0.in_use.pin(ino);
        match still_there(in_use.revalidate(self, ino).await)?.kind {
            Kind::File => Ok(File::new(self, ino, in_use)),
            Kind::Directory => Err(Error::new(EISDIR, "it is a directory")),
            _ => Err(Error::new(Errno::EINVAL, "only a regular file can be opened")),
        }
    }
}

impl File {
    pub(crate) fn new(fs: &FileSystem, ino: Ino, in_use: Arc<InUse>) -> Self {
        Self { fs: fs.clone(), ino, earlier_failures: in_use.failures(), in_use }
    }

    pub fn ino(&self) -> Ino {
        self.ino
    }

    /// The inode as this mount last saw it.
    pub fn inode(&self) -> Inode {
        self.in_use.known()
    }

    /// Reads a range, as one piece for each object that it touches. The pieces fall short only at the end of the file.
    pub async fn read(&self, offset: u64, length: u32) -> Result<Vec<Bytes>> {
        if offset >= self.inode().size && self.fs.time_alone().is_zero() {
            self.fs.attributes(self.ino).await?;
        }
        self.in_use.read(&self.fs, self.ino, offset, length.into()).await
    }

    /// Buffers a write, and returns before the bytes are stored. Once storing has failed for any write, this and
    /// [`Self::sync`] fail.
    pub async fn write(&self, offset: u64, data: &[u8]) -> Result<()> {
        self.write_revoking(offset, data, Revoke::Nothing).await
    }

    pub(crate) async fn write_revoking(&self, offset: u64, data: &[u8], revoke: Revoke) -> Result<()> {
        let earlier_failures = self.earlier_failures;
        self.in_use.failure_since(earlier_failures)?;
        self.in_use.write(&self.fs, self.ino, offset, data, Writer { earlier_failures, revoke }).await
    }

    /// Appends, and returns once the bytes are stored. Each 4 MiB of them stay together, whoever else appends.
    pub async fn append(&self, data: &[u8]) -> Result<()> {
        self.append_revoking(data, Revoke::Nothing).await
    }

    pub(crate) async fn append_revoking(&self, data: &[u8], revoke: Revoke) -> Result<()> {
        for part in data.chunks(OBJECT_SIZE as usize) {
            self.in_use.append(&self.fs, self.ino, Bytes::copy_from_slice(part), revoke).await?;
        }
        Ok(())
    }

    /// Returns once every write so far is durable.
    pub async fn sync(&self) -> Result<()> {
        let drained = self.in_use.drain(&self.fs, self.ino).await;
        self.in_use.failure_since(self.earlier_failures).and(drained)
    }
}

impl Drop for File {
    fn drop(&mut self) {
        self.in_use.send(&self.fs, self.ino);
    }
}
