//! The extent files and their live bytes, indexed so that no regular question visits them all.

use std::collections::{BTreeMap, BTreeSet};

use bytes::Buf;

use super::FileId;

/// All in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct FileUse {
    pub size: u64,
    /// The sum of its extents, live or dead.
    pub extents: u64,
    pub live: u64,
}

impl FileUse {
    pub fn dead(self) -> u64 {
        self.extents.saturating_sub(self.live)
    }

    /// The live share, in millionths. It is 0 only if nothing is live.
    fn share(self) -> u64 {
        self.live.saturating_mul(1_000_000).div_ceil(self.extents.max(1))
    }

    pub fn encode(self) -> Vec<u8> {
        [self.size, self.extents, self.live].map(u64::to_be_bytes).concat()
    }

    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        const MAX_FILE: u64 = 1 << 40;
        let mut next = || bytes.try_get_u64().ok().filter(|bytes| *bytes < MAX_FILE);
        Some(Self { size: next()?, extents: next()?, live: next()? })
    }
}

#[derive(Default)]
pub struct Files {
    all: BTreeMap<FileId, FileUse>,
    /// Those with dead bytes, by their live share.
    emptiest: BTreeSet<(u64, FileId)>,
    small: BTreeSet<FileId>,
    small_below: u64,
    in_family: BTreeMap<u32, usize>,
    total: FileUse,
}

impl Files {
    pub fn new(small_below: u64) -> Self {
        Self { small_below, ..Self::default() }
    }

    pub fn set(&mut self, id: FileId, file: FileUse) {
        let is_small = self.get(id).map_or(file.extents < self.small_below, |_| self.small.contains(&id));
        self.remove(id);
        self.all.insert(id, file);
        self.emptiest.extend((file.dead() > 0).then(|| (file.share(), id)));
        self.small.extend(is_small.then_some(id));
        *self.in_family.entry(id.family()).or_default() += 1;
        let FileUse { size, extents, live } = self.total;
        self.total =
            FileUse { size: size + file.size, extents: extents + file.extents, live: live + file.live };
    }

    pub fn remove(&mut self, id: FileId) {
        let Some(file) = self.all.remove(&id) else { return };
        self.emptiest.remove(&(file.share(), id));
        self.small.remove(&id);
        *self.in_family.entry(id.family()).or_default() -= 1;
        let FileUse { size, extents, live } = self.total;
        self.total =
            FileUse { size: size - file.size, extents: extents - file.extents, live: live - file.live };
    }

    /// A file that holds as many keys as one can is not small, since merging would only make the same file again.
    pub fn set_full(&mut self, id: FileId) {
        self.small.remove(&id);
    }

    pub fn get(&self, id: FileId) -> Option<FileUse> {
        self.all.get(&id).copied()
    }

    pub fn len(&self) -> usize {
        self.all.len()
    }

    pub fn total(&self) -> FileUse {
        self.total
    }

    pub fn in_family(&self, family: u32) -> usize {
        self.in_family.get(&family).copied().unwrap_or(0)
    }

    /// Whether no file lies between two of one family.
    pub fn are_neighbours(&self, first: FileId, second: FileId) -> bool {
        first.family() == second.family()
            && self.all.range(first..).nth(1).is_some_and(|(id, _)| *id == second)
    }

    /// The files with nothing live, in order.
    pub fn dead(&self) -> impl Iterator<Item = FileId> {
        self.emptiest.iter().take_while(|(share, _)| *share == 0).map(|(_, id)| *id)
    }

    /// The files that are partly dead, emptiest first.
    pub fn emptiest(&self) -> impl Iterator<Item = FileId> {
        self.emptiest.range((1, FileId(0))..).map(|(_, id)| *id)
    }

    /// Within each stream, the oldest comes first.
    pub fn small(&self) -> impl ExactSizeIterator<Item = FileId> {
        self.small.iter().copied()
    }
}
