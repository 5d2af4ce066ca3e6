//! Copies of the cached pages in which one of this mount's locks begins or ends.
//!
//! The kernel writes a mapped page back whole, though another mount may have locked and changed the rest of it.
//! Comparing the page with a copy of what the kernel was given shows the bytes that were changed here.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Range;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{Ino, Lock};

/// The copies, by the offsets of their pages. A page has no copy until the kernel reads it.
type Copies = BTreeMap<u64, Option<Vec<u8>>>;

/// The copies of all files. There are at most two pages for each lock that is held or asked for.
#[derive(Default)]
pub struct Pages(Mutex<HashMap<Ino, Copies>>);

pub fn page_size() -> u64 {
    page_size::get() as u64
}

/// The offsets of the pages that the lock covers only in part.
pub fn split_by(lock: &Lock) -> impl Iterator<Item = u64> + use<> {
    let edges = [lock.first, lock.last.wrapping_add(1)].into_iter();
    edges.filter(|edge| !edge.is_multiple_of(page_size())).map(|edge| edge - edge % page_size())
}

impl Pages {
    /// From now on, keeps copies of these pages of the file and of no others.
    pub fn watch(&self, ino: Ino, pages: BTreeSet<u64>) {
        let mut files = self.0.lock();
        let mut before = files.remove(&ino).unwrap_or_default();
        if !pages.is_empty() {
            files.insert(ino, pages.into_iter().map(|page| (page, before.remove(&page).flatten())).collect());
        }
    }

    /// Copies the watched pages out of a read's answer. The kernel fills the range with the pieces, and with zeros
    /// where they fall short.
    pub fn note_read(&self, ino: Ino, range: Range<u64>, pieces: &[Bytes]) {
        let mut files = self.0.lock();
        let Some(copies) = files.get_mut(&ino) else { return };
        for (page, copy) in copies.range_mut(range.clone()) {
            let bytes = pieces.iter().flatten().skip((page - range.start) as usize);
            *copy = Some(bytes.copied().chain(std::iter::repeat(0)).take(page_size() as usize).collect());
        }
    }

    /// Takes in bytes that the kernel's pages hold. Returns the parts of them that are not known to be unchanged.
    pub fn note_write(&self, ino: Ino, offset: u64, data: &[u8]) -> Vec<Range<usize>> {
        let (mut files, end) = (self.0.lock(), offset + data.len() as u64);
        let (mut changed, mut start) = (Vec::new(), 0);
        let touched = files.get_mut(&ino).map(|copies| copies.range_mut(offset - offset % page_size()..end));
        for (page, copy) in touched.into_iter().flatten() {
            let Some(copy) = copy else { continue };
            for position in offset.max(*page)..end.min(page + page_size()) {
                let (index, known) = ((position - offset) as usize, &mut copy[(position - page) as usize]);
                if std::mem::replace(known, data[index]) == data[index] {
                    changed.extend((start < index).then_some(start..index));
                    start = index + 1;
                }
            }
        }
        changed.extend((start < data.len()).then_some(start..data.len()));
        changed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_changed_bytes_of_a_watched_page_are_written() {
        let (pages, ino, size) = (Pages::default(), Ino(2), page_size() as usize);
        let mut data = [vec![7; size + 10], vec![0; 2 * size - 10]].concat();
        pages.watch(ino, [page_size()].into());
        pages.note_read(ino, 0..3 * page_size(), &[vec![7; size + 4].into(), vec![7; 6].into()]);
        (data[size + 5], data[size + 20], data[size + 21]) = (0, 1, 1);
        let expected = [0..size, size + 5..size + 6, size + 20..size + 22, 2 * size..3 * size];
        assert_eq!(pages.note_write(ino, 0, &data), expected);
        assert_eq!(pages.note_write(ino, 0, &data), [0..size, 2 * size..3 * size]);
    }
}
