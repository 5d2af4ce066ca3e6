//! The inodes that the kernel has, each from its first lookup until the kernel forgets it.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;

use super::sqlite::Database;
use crate::Ino;
use crate::names::Orphaned;

/// The table needs no limit of its own: it is no larger than the kernel's cache of inodes, which shrinks when memory is
/// short.
#[derive(Default)]
pub struct Inodes(Mutex<HashMap<Ino, KernelInode>>);

struct KernelInode {
    lookups: u64,
    /// The size that the kernel has for the file lies between these two. It is not known exactly, since the kernel
    /// drops some answers without saying so.
    least_size: u64,
    greatest_size: u64,
    /// The SQLite database whose index this file is, judging by the name that it was first looked up with.
    database: Option<Box<Database>>,
    orphaned: Option<Orphaned>,
}

impl KernelInode {
    fn told_size(&mut self, size: u64) {
        (self.least_size, self.greatest_size) = (self.least_size.min(size), self.greatest_size.max(size));
    }
}

/// Callers update this table before they send the kernel the answer.
impl Inodes {
    pub fn looked_up(&self, ino: Ino, size: u64, database: Option<Database>) {
        let (mut inodes, database) = (self.0.lock(), database.map(Box::new));
        let new = KernelInode { lookups: 0, least_size: size, greatest_size: size, database, orphaned: None };
        let known = inodes.entry(ino).or_insert(new);
        known.lookups += 1;
        known.told_size(size);
    }

    pub fn forget(&self, ino: Ino, lookups: u64) {
        if let Entry::Occupied(mut known) = self.0.lock().entry(ino) {
            known.get_mut().lookups = known.get().lookups.saturating_sub(lookups);
            if known.get().lookups == 0 {
                known.remove();
            }
        }
    }

    pub fn forget_all(&self) {
        self.0.lock().clear();
    }

    pub fn all(&self) -> Vec<Ino> {
        self.0.lock().keys().copied().collect()
    }

    /// Keeps a removed inode until the kernel forgets it. No request tells us of a working directory, an open FIFO
    /// or a descriptor that was opened with `O_PATH`.
    pub fn keep(&self, orphaned: Option<Orphaned>) {
        if let Some(orphaned) = orphaned {
            self.update(orphaned.ino, |known| known.orphaned = Some(orphaned));
        }
    }

    pub fn database(&self, ino: Ino) -> Option<Database> {
        self.0.lock().get(&ino)?.database.as_deref().cloned()
    }

    /// Notes a size in an answer, which the kernel may or may not take.
    pub fn told_size(&self, ino: Ino, size: u64) {
        self.update(ino, |known| known.told_size(size));
    }

    /// Notes the size after a truncation, which the kernel always takes.
    pub fn truncated(&self, ino: Ino, size: u64) {
        self.update(ino, |known| (known.least_size, known.greatest_size) = (size, size));
    }

    /// The kernel's size is at least the end of a write that has succeeded.
    pub fn wrote_to(&self, ino: Ino, end: u64) {
        self.update(ino, |known| {
            (known.least_size, known.greatest_size) =
                (known.least_size.max(end), known.greatest_size.max(end));
        });
    }

    pub fn may_believe_size(&self, ino: Ino, size: u64) -> bool {
        self.0.lock().get(&ino).is_none_or(|known| (known.least_size..=known.greatest_size).contains(&size))
    }

    fn update(&self, ino: Ino, change: impl FnOnce(&mut KernelInode)) {
        if let Some(known) = self.0.lock().get_mut(&ino) {
            change(known);
        }
    }
}
