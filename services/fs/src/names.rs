//! Operations on names: looking up, making, linking, removing and renaming.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::try_join;
use spirula_fs_class::directory::{self, EntryChange, Slot, entry_key};
use spirula_fs_class::inode::{self, InodeChange, object_name};

use crate::backoff::{Backoff, retry_while_busy};
use crate::data::InUse;
use crate::errno::{EISDIR, ENOTDIR};
use crate::objects::{decode, present, removed};
use crate::{Entry, Errno, Error, File, FileSystem, IfFull, Ino, Inode, Kind, Result, now};

/// Linux's `PATH_MAX`, less its NUL.
const MAX_TARGET: usize = 4095;
/// The most names in one call of a method, which may do 16,384 ops.
const BATCH: usize = 1000;

/// What a rename does with a file that has the new name.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replace {
    Allowed,
    Refused,
    /// A file must have the new name, and it gets the old one.
    Exchange,
}

/// An inode that has lost its last name. It is not purged until this is dropped.
pub(crate) struct Orphaned {
    pub ino: Ino,
    in_use: Arc<InUse>,
}

impl Orphaned {
    /// Call this once the removal has succeeded. That shows that the inode had a link while it was pinned, so it has
    /// not been purged and may be opened again.
    fn confirm(&self) {
        self.in_use.protect();
    }
}

fn absent(name: &[u8]) -> Error {
    Error::new(Errno::ENOENT, format!("there is no \"{}\"", name.escape_ascii()))
}

fn taken(name: &[u8]) -> Error {
    Error::new(Errno::EEXIST, format!("\"{}\" exists", name.escape_ascii()))
}

fn require_kind(entry: Entry, directory: bool) -> Result<()> {
    match (entry.kind == Kind::Directory, directory) {
        (true, false) => Err(Error::new(EISDIR, "it is a directory")),
        (false, true) => Err(Error::new(ENOTDIR, "it is not a directory")),
        _ => Ok(()),
    }
}

fn entry_change(directory: Ino, name: &[u8], from: Option<Entry>, to: Option<Entry>) -> EntryChange {
    EntryChange { directory, name: Bytes::copy_from_slice(name), from, to }
}

fn link_change(entry: Entry, links: i32) -> InodeChange {
    InodeChange { ino: entry.ino, links, ..InodeChange::default() }
}

impl FileSystem {
    pub async fn lookup(&self, directory: Ino, name: &[u8]) -> Result<(Ino, Inode)> {
        let found = self.find(directory, name).await?;
        found.map(|(entry, inode)| (entry.ino, inode)).ok_or_else(|| absent(name))
    }

    /// Reads a name's slot, and waits while an intent holds the name.
    pub(crate) async fn slot(&self, directory: Ino, name: &[u8]) -> Result<Slot> {
        let (key, mut backoff) = (entry_key(name)?, Backoff::new());
        loop {
            let stored = self.0.objects.value(directory, key.clone()).await?;
            let slot: Slot = stored.map(decode).transpose()?.unwrap_or_default();
            if slot.hold.is_none() {
                return Ok(slot);
            }
            backoff.pause().await;
        }
    }

    /// Looks a name up. If the inode is only embedded in its entry, this creates its object.
    async fn find(&self, directory: Ino, name: &[u8]) -> Result<Option<(Entry, Inode)>> {
        let mut slot = self.slot(directory, name).await?;
        while let Some(entry) = slot.entry {
            // From here on the inode is not purged, unless it has lost its names already.
            let file = self.0.in_use.pin(entry.ino);
            if let Some(inode) = present(file.refresh(self, entry.ino).await)?.filter(|inode| inode.links > 0)
            {
                if slot.embedded.is_some() {
                    self.queue_drop_embedded(directory, Bytes::copy_from_slice(name), entry.ino);
                }
                return Ok(Some((entry, inode)));
            }
            let earlier = std::mem::replace(&mut slot, self.slot(directory, name).await?);
            match &slot.embedded {
                _ if slot != earlier => {}
                Some(embedded)
                    if present(self.0.objects.inode(entry.ino).await)?.is_none_or(|it| it.links > 0) =>
                {
                    self.change(entry.ino, inode::CREATE_OBJECT, embedded, IfFull::Try).await?;
                }
                _ => {
                    let message = format!("{} has a name but is lost; run `spirula fs check`", entry.ino);
                    return Err(Error::new(Errno::EIO, message));
                }
            }
        }
        Ok(None)
    }

    /// Pins an inode that is about to lose its last name. Call it before the removal, so that no purge can come
    /// between.
    fn orphaned_by_removal(&self, (entry, inode): &(Entry, Inode)) -> Option<Orphaned> {
        (inode.links == 1).then(|| Orphaned { ino: entry.ino, in_use: self.0.in_use.pin(entry.ino) })
    }

    /// Makes a file of any kind, with the kind, mode, owner, device and target of `like`.
    pub async fn make(&self, directory: Ino, name: &[u8], like: Inode) -> Result<(Ino, Inode)> {
        let (file, inode) = self.create(directory, name, like).await?;
        file.sync().await.map(|()| (file.ino(), inode))
    }

    /// Makes a file and opens it. Only its entry is written; its own object comes with its first data.
    pub async fn create(&self, directory: Ino, name: &[u8], like: Inode) -> Result<(File, Inode)> {
        let (ino, name) = (self.0.session.new_ino().await?, Bytes::copy_from_slice(name));
        let (file, inode) = (self.0.in_use.pin(ino), new_inode(directory, like)?);
        let (stamp, ()) = self.0.cache.changing(ino, || ());
        let parent = self.add_entries(directory, vec![(name.clone(), ino, inode.clone())]).await?;
        let inode = inode.created_in(&parent);
        self.0.cache.remember(ino, stamp, inode.clone());
        file.note_created(directory, name, inode.clone());
        Ok((File::new(self, ino, file), inode))
    }

    /// Makes many empty files, a thousand in each write. Each gets its object when it is first looked up.
    pub async fn make_many(&self, directory: Ino, names: &[Bytes], like: Inode) -> Result<()> {
        let inode = new_inode(directory, like)?;
        for batch in names.chunks(BATCH) {
            let mut children = Vec::new();
            for name in batch {
                children.push((name.clone(), self.0.session.new_ino().await?, inode.clone()));
            }
            self.add_entries(directory, children).await?;
        }
        Ok(())
    }

    async fn add_entries(&self, directory: Ino, children: Vec<(Bytes, Ino, Inode)>) -> Result<Inode> {
        let (object, cache) = (object_name(directory, 0), &self.0.cache);
        retry_while_busy(|| async {
            let submit = || self.0.objects.call(&object, directory::MAKE, &children, IfFull::Fail);
            let (stamp, answer) = cache.changing(directory, submit);
            answer.await.inspect(|parent| cache.remember(directory, stamp, parent.clone()))
        })
        .await
    }

    /// Queues the dropping of the inode that is embedded in an entry, now that it has its object. If the copy stayed, a
    /// later loss of the object would look like a new and empty file.
    pub(crate) fn queue_drop_embedded(&self, directory: Ino, name: Bytes, ino: Ino) {
        let mut entries_to_drop = self.0.entries_to_drop.lock();
        // The queue is bounded. An entry that does not fit is queued again by its next lookup.
        if entries_to_drop.len() < 4 * BATCH
            && entries_to_drop.get(&directory).is_none_or(|names| names.len() < 16 * BATCH)
        {
            entries_to_drop.entry(directory).or_default().insert(ino, name);
        }
    }

    pub(crate) async fn drop_embedded(&self) -> Result<()> {
        let entries_to_drop = std::mem::take(&mut *self.0.entries_to_drop.lock());
        for (ino, names) in entries_to_drop {
            let (object, names) =
                (object_name(ino, 0), Vec::from_iter(names.into_iter().map(|(a, b)| (b, a))));
            for batch in names.chunks(BATCH) {
                let forgotten =
                    self.0.objects.call(&object, directory::DROP_EMBEDDED, &batch.to_vec(), IfFull::Try);
                present(forgotten.await)?;
            }
        }
        Ok(())
    }

    pub async fn link(&self, ino: Ino, directory: Ino, name: &[u8]) -> Result<Inode> {
        let file = self.0.in_use.pin(ino);
        file.ensure_object(self, ino).await?;
        retry_while_busy(|| async {
            let (inode, slot) = try_join(self.attributes(ino), self.slot(directory, name)).await?;
            if slot.entry.is_some() {
                return Err(taken(name));
            } else if inode.is_directory() {
                return Err(Error::new(Errno::EPERM, "a directory cannot have a second name"));
            } else if inode.links == 0 {
                return Err(removed());
            }
            let entry = Entry { ino, kind: inode.kind };
            let entries = vec![entry_change(directory, name, None, Some(entry))];
            self.0.intents.run(self, entries, vec![link_change(entry, 1)]).await
        })
        .await?;
        self.attributes(ino).await
    }

    pub async fn unlink(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove_name(directory, name, false).await.map(drop)
    }

    pub async fn remove_directory(&self, directory: Ino, name: &[u8]) -> Result<()> {
        self.remove_name(directory, name, true).await.map(drop)
    }

    pub(crate) async fn remove_name(
        &self,
        directory: Ino,
        name: &[u8],
        is_directory: bool,
    ) -> Result<Option<Orphaned>> {
        retry_while_busy(|| async {
            let found = self.find(directory, name).await?.ok_or_else(|| absent(name))?;
            let (entry, orphaned) = (found.0, self.orphaned_by_removal(&found));
            require_kind(entry, is_directory)?;
            let entries = vec![entry_change(directory, name, Some(entry), None)];
            self.0.intents.run(self, entries, vec![link_change(entry, -1)]).await?;
            Ok(orphaned.inspect(Orphaned::confirm))
        })
        .await
    }

    pub async fn rename(&self, from: (Ino, &[u8]), to: (Ino, &[u8]), replace: Replace) -> Result<()> {
        self.move_name(from, to, replace).await.map(drop)
    }

    pub(crate) async fn move_name(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        replace: Replace,
    ) -> Result<Option<Orphaned>> {
        retry_while_busy(|| self.try_rename(from, to, replace)).await
    }

    async fn try_rename(
        &self,
        from: (Ino, &[u8]),
        to: (Ino, &[u8]),
        replace: Replace,
    ) -> Result<Option<Orphaned>> {
        let (source, target) = try_join(self.find(from.0, from.1), self.find(to.0, to.1)).await?;
        let replaced = target.as_ref().filter(|_| replace == Replace::Allowed);
        let orphaned = replaced.and_then(|found| self.orphaned_by_removal(found));
        let (source, target) = (source.ok_or_else(|| absent(from.1))?.0, target.map(|(entry, _)| entry));
        let moved = |entry: Entry, parent| InodeChange {
            parent: (entry.kind == Kind::Directory && from.0 != to.0).then_some(parent),
            ..link_change(entry, 0)
        };
        let mut inodes = vec![moved(source, to.0)];
        match (target, replace) {
            (None, Replace::Exchange) => return Err(absent(to.1)),
            (None, _) => {}
            (Some(target), _) if target == source && self.moved_meanwhile(source, from, to).await? => {
                return Err(Error::new(Errno::EAGAIN, "the file was renamed meanwhile"));
            }
            (Some(_), Replace::Refused) => return Err(taken(to.1)),
            (Some(target), _) if target == source => return Ok(None),
            (Some(target), Replace::Exchange) => inodes.push(moved(target, from.0)),
            (Some(target), Replace::Allowed) => {
                require_kind(target, source.kind == Kind::Directory)?;
                inodes.push(link_change(target, -1));
            }
        }
        let left_behind = target.filter(|_| replace == Replace::Exchange);
        let entries = vec![
            entry_change(from.0, from.1, Some(source), left_behind),
            entry_change(to.0, to.1, target, Some(source)),
        ];
        self.0.intents.run(self, entries, inodes).await?;
        Ok(orphaned.inspect(Orphaned::confirm))
    }

    /// Whether two lookups found the same file only because another rename fell between them, and not because the file
    /// has both names.
    async fn moved_meanwhile(&self, entry: Entry, from: (Ino, &[u8]), to: (Ino, &[u8])) -> Result<bool> {
        let (source, target) = try_join(self.slot(from.0, from.1), self.slot(to.0, to.1)).await?;
        Ok(source.entry != Some(entry) || target.entry != Some(entry))
    }
}

fn new_inode(parent: Ino, like: Inode) -> Result<Inode> {
    let (Inode { kind, mode, uid, gid, device, target, .. }, time) = (like, now());
    if target.len() > MAX_TARGET {
        return Err(Error::new(
            Errno::ENAMETOOLONG,
            format!("a link's target has at most {MAX_TARGET} bytes"),
        ));
    }
    Ok(Inode {
        kind,
        mode: mode & 0o7777,
        uid,
        gid,
        links: 1,
        size: target.len() as u64,
        atime: time,
        mtime: time,
        ctime: time,
        parent: if kind == Kind::Directory { parent } else { Ino::default() },
        device,
        target,
        ..Inode::default()
    })
}
