//! Reads a directory a page at a time.

use std::sync::Arc;

use bytes::Bytes;
use spirula_fs_class::directory::{ENTRY_PREFIX, Slot};
use spirula_fs_class::inode::object_name;

use crate::data::InUse;
use crate::errno::ENOTDIR;
use crate::objects::{decode, still_there};
use crate::{Entry, Error, FileSystem, Ino, Kind, Result};

/// An open directory. A name that stays in it throughout is listed exactly once.
pub struct Listing {
    fs: FileSystem,
    ino: Ino,
    parent: Ino,
    _in_use: Arc<InUse>,
    page: Vec<(Bytes, Entry)>,
    /// The position of the page's first entry.
    start: u64,
    /// The key that the next page follows, unless the end has been read.
    after: Option<Bytes>,
}

impl FileSystem {
    pub async fn list(&self, ino: Ino) -> Result<Listing> {
        let _in_use = self.0.in_use.pin(ino);
        let inode = self.attributes(ino).await?;
        if !inode.is_directory() {
            return Err(Error::new(ENOTDIR, "it is not a directory"));
        }
        Ok(Listing {
            fs: self.clone(),
            ino,
            parent: inode.parent,
            _in_use,
            page: Vec::new(),
            start: 0,
            after: None,
        })
    }
}

impl Listing {
    /// Returns some entries from a position on, or none at the end. `.` and `..` are at 0 and 1. A position before the
    /// current page makes it read the directory again.
    pub async fn from(&mut self, position: u64) -> Result<&[(Bytes, Entry)]> {
        if position == 0 || position < self.start || (self.start == 0 && self.page.is_empty()) {
            let dot = |name: &'static str, ino| (name.into(), Entry { ino, kind: Kind::Directory });
            self.page = vec![dot(".", self.ino), dot("..", self.parent)];
            (self.start, self.after) = (0, Some(Bytes::new()));
        }
        while position - self.start >= self.page.len() as u64 {
            let Some(after) = self.after.clone() else { return Ok(&[]) };
            self.turn_page(after).await?;
        }
        Ok(&self.page[(position - self.start) as usize..])
    }

    async fn turn_page(&mut self, after: Bytes) -> Result<()> {
        let stored =
            still_there(self.fs.0.objects.page(&object_name(self.ino, 0), ENTRY_PREFIX, after).await)?;
        let after = stored.entries.last().filter(|_| stored.more).map(|(key, _)| key.clone());
        let mut page = Vec::new();
        for (key, value) in stored.entries {
            let (name, mut slot) = (key.slice(ENTRY_PREFIX.len()..), decode::<Slot>(value)?);
            if slot.hold.is_some() {
                slot = self.fs.slot(self.ino, &name).await?;
            }
            page.extend(slot.entry.map(|entry| (name, entry)));
        }
        self.start += self.page.len() as u64;
        (self.page, self.after) = (page, after);
        Ok(())
    }
}
