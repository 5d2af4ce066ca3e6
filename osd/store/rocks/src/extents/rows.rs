//! The rows of the family `extents`, which say what is live in each extent file. Numbers are big-endian.
//!
//! | Key | Value |
//! |---|---|
//! | `f` file | Its size, the bytes of its extents, and how many of those are live |
//! | `h` file, owner | Nothing. The file holds or held an extent of that owner. The row stays as long as the file |
//! | `l` owner, file | The owner's live bytes in the file, while it has any |
//! | `m` number | [`Marks`]: owners that may have lost pointers |
//! | `n` stream | The last file of that stream, so that no name is used twice |

use std::ops::Range;

use bytes::{Buf, BufMut};

use super::{FileId, Stream};

const FILE: u8 = b'f';
const HOLDS: u8 = b'h';
const LIVE: u8 = b'l';
const MARKS: u8 = b'm';
const LAST: u8 = b'n';

/// The start of a block's key that names its object: the pool, the shard, a hash, and three strings that end with NUL.
/// No owner is a prefix of another. A key that has none never gets an extent.
pub fn owner_of(key: &[u8]) -> Option<&[u8]> {
    const NUMBERS: usize = 9;
    let (last, _) = key.iter().enumerate().skip(NUMBERS).filter(|(_, byte)| **byte == 0).nth(2)?;
    Some(&key[..=last])
}

/// Every key of an owner.
pub fn keys_of(owner: &[u8]) -> Range<Vec<u8>> {
    owner.to_vec()..[&owner[..owner.len().saturating_sub(1)], &[1]].concat()
}

pub fn number_in(bytes: &[u8]) -> Option<u64> {
    Some(u64::from_be_bytes(*bytes.last_chunk()?))
}

fn numbered(kind: u8, number: u64) -> Vec<u8> {
    [&[kind][..], &number.to_be_bytes()].concat()
}

pub fn file_key(file: FileId) -> Vec<u8> {
    numbered(FILE, file.0)
}

pub fn file_keys() -> Range<Vec<u8>> {
    vec![FILE]..vec![FILE + 1]
}

pub fn holds_key(file: FileId, owner: &[u8]) -> Vec<u8> {
    [&numbered(HOLDS, file.0), owner].concat()
}

pub fn holds_keys(file: FileId) -> Range<Vec<u8>> {
    numbered(HOLDS, file.0)..numbered(HOLDS, file.0.saturating_add(1))
}

pub fn owner_in_holds_key(key: &[u8]) -> &[u8] {
    key.get(1 + size_of::<FileId>()..).unwrap_or_default()
}

pub fn live_key(owner: &[u8], file: FileId) -> Vec<u8> {
    [&[LIVE], owner, &file.0.to_be_bytes()].concat()
}

pub fn live_keys(owners: &Range<Vec<u8>>) -> Range<Vec<u8>> {
    [&[LIVE], &owners.start[..]].concat()..[&[LIVE], &owners.end[..]].concat()
}

pub fn parse_live_key(key: &[u8]) -> Option<(&[u8], FileId)> {
    let (owner, file) = key.get(1..)?.split_last_chunk()?;
    Some((owner, FileId(u64::from_be_bytes(*file))))
}

pub fn marks_key(number: u64) -> Vec<u8> {
    numbered(MARKS, number)
}

pub fn last_key(stream: Stream) -> [u8; 2] {
    [LAST, stream as u8]
}

/// Ranges of owners. Each is two strings with their lengths, and an empty second one stands for a single owner.
#[derive(Default)]
pub struct Marks {
    encoded: Vec<u8>,
    last_owner: Vec<u8>,
}

impl Marks {
    pub fn is_empty(&self) -> bool {
        self.encoded.is_empty()
    }

    pub fn as_bytes(&self) -> &[u8] {
        &self.encoded
    }

    /// Marks the owner of a block's key.
    pub fn add_key(&mut self, key: &[u8]) {
        let is_repeated = !self.last_owner.is_empty() && key.starts_with(&self.last_owner);
        if !is_repeated && let Some(owner) = owner_of(key) {
            owner.clone_into(&mut self.last_owner);
            self.add([owner, &[]]);
        }
    }

    /// Marks the owners of all blocks in a range of keys.
    pub fn add_range(&mut self, keys: &Range<Vec<u8>>) {
        let end = owner_of(&keys.end).map_or_else(|| keys.end.clone(), |owner| keys_of(owner).end);
        self.add([owner_of(&keys.start).unwrap_or(&keys.start), &end]);
    }

    fn add(&mut self, bounds: [&[u8]; 2]) {
        for bound in bounds {
            self.encoded.put_u32(bound.len() as u32);
            self.encoded.extend_from_slice(bound);
        }
    }

    pub fn decode(mut encoded: &[u8]) -> impl Iterator<Item = Range<Vec<u8>>> {
        std::iter::from_fn(move || {
            let mut bound = || {
                let len = encoded.try_get_u32().ok()?;
                encoded.split_off(..len as usize)
            };
            let (start, end) = (bound()?, bound()?);
            Some(if end.is_empty() { keys_of(start) } else { start.to_vec()..end.to_vec() })
        })
    }
}
