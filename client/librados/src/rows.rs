//! `rados_omap_iter_t` and `rados_xattrs_iter_t`: keys and values that a program steps through.

use std::ptr;
use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use spirula_client::Bytes;

/// The rows are empty until the request has been answered. Pointers into them stay valid for as long as this value
/// lives.
#[derive(Default)]
pub struct Rows {
    table: OnceLock<Table>,
    next: AtomicUsize,
}

struct Table {
    entries: Vec<(Bytes, Bytes)>,
    /// The keys again, each followed by the NUL that C needs.
    keys: Vec<u8>,
    key_offsets: Vec<usize>,
}

/// Both pointers are null after the last row. That of an empty value is null too, as in Ceph.
pub struct Row {
    pub key: *const u8,
    pub key_len: usize,
    pub value: *const u8,
    pub value_len: usize,
}

impl Rows {
    pub fn fill(&self, entries: Vec<(Bytes, Bytes)>) {
        let mut keys = Vec::with_capacity(entries.iter().map(|(key, _)| key.len() + 1).sum());
        let append = |(key, _): &(Bytes, Bytes)| {
            let offset = keys.len();
            keys.extend_from_slice(key);
            keys.push(0);
            offset
        };
        let key_offsets = entries.iter().map(append).collect();
        let _ = self.table.set(Table { entries, keys, key_offsets });
    }

    pub fn count(&self) -> usize {
        self.table.get().map_or(0, |table| table.entries.len())
    }

    pub fn next(&self) -> Row {
        let index = self.next.load(Ordering::Relaxed);
        let Some(table) = self.table.get().filter(|table| index < table.entries.len()) else {
            return Row { key: ptr::null(), key_len: 0, value: ptr::null(), value_len: 0 };
        };
        self.next.store(index + 1, Ordering::Relaxed);
        let (key, value) = &table.entries[index];
        Row {
            key: table.keys[table.key_offsets[index]..].as_ptr(),
            key_len: key.len(),
            value: if value.is_empty() { ptr::null() } else { value.as_ptr() },
            value_len: value.len(),
        }
    }
}
