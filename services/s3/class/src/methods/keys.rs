//! The omap keys of an index shard. A letter sets each kind apart, so a listing passes over nothing but its rows.

use spirula_cls::{Errno, Error};

use crate::records::{BlobId, Sequence};

/// The latest version of each key, unless that is a delete marker.
pub const CURRENT: u8 = b'c';
/// All other versions.
pub const OLDER: u8 = b'v';
pub const UPLOADS: u8 = b'u';
/// The sequence number of a key's null version, if that is among the older ones.
pub const NULLS: u8 = b'n';
pub const PARTS: u8 = b'p';
pub const LOOSE: u8 = b'g';
const DETAILS: u8 = b'd';
/// UTF-8 has no such byte, so it sorts after every continuation of a text.
pub const BEYOND: u8 = 0xff;

/// The common prefix of the omap keys of all S3 keys that start with this text. A NUL is escaped, so that two NULs can
/// end a key.
pub fn starting(kind: u8, text: &str) -> Vec<u8> {
    let mut key = Vec::with_capacity(text.len() + 11);
    key.push(kind);
    for byte in text.bytes() {
        key.push(byte);
        if byte == 0 {
            key.push(BEYOND);
        }
    }
    key
}

/// Ends the S3 key with two NULs, which sort before any longer one.
pub fn named(kind: u8, name: &str) -> Vec<u8> {
    let mut key = starting(kind, name);
    key.extend([0, 0]);
    key
}

pub fn ranked(kind: u8, name: &str, rank: u64) -> Vec<u8> {
    let mut key = named(kind, name);
    key.extend(rank.to_be_bytes());
    key
}

/// The S3 key in one that [`named`] or [`ranked`] made.
pub fn name_in(key: &[u8]) -> Result<String, Error> {
    let mut name = Vec::with_capacity(key.len());
    let mut bytes = key.iter().copied().skip(1);
    while let Some(byte) = bytes.next() {
        if byte == 0 && bytes.next() != Some(BEYOND) {
            break;
        }
        name.push(byte);
    }
    String::from_utf8(name).map_err(|_| Error::new(Errno::EIO, "a key in the bucket's index is not UTF-8"))
}

pub fn details(sequence: Sequence) -> Vec<u8> {
    [&[DETAILS][..], &sequence.to_be_bytes()].concat()
}

pub fn parts(upload: Sequence) -> Vec<u8> {
    [&[PARTS][..], &upload.to_be_bytes()].concat()
}

pub fn part(upload: Sequence, number: u32) -> Vec<u8> {
    [&parts(upload)[..], &number.to_be_bytes()].concat()
}

pub fn loose((high, low): BlobId) -> Vec<u8> {
    [&[LOOSE][..], &high.to_be_bytes(), &low.to_be_bytes()].concat()
}
