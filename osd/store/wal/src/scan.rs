//! Finds where the sound records of a log end.
//!
//! A log is a row of 32 KiB blocks. A record is stored as one fragment, or as several that each lie within a block.
//! A fragment's header has a checksum (4 bytes), a length (2) and a type (1). In a log that may be recycled, the
//! log's number (4) follows. The checksum covers all from the type on, and numbers are little-endian.

use std::io::{self, Read};

use crc_fast::{CrcAlgorithm, Digest};

use crate::{Tail, checksum, masked};

const BLOCK: usize = 32 << 10;
const HEADER: usize = 7;
const RECYCLED_HEADER: usize = 11;
const TYPE_AT: usize = 6;
/// A write batch starts with its sequence number (8 bytes) and its count of changes (4).
const BATCH_HEADER: usize = 12;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Kind {
    Whole,
    First,
    Middle,
    Last,
    /// A record that describes the log before this one.
    Predecessor,
}

/// Returns the kind, and whether the log may be a recycled one. Our options make RocksDB write no other types.
fn kind_of(code: u8) -> Option<(Kind, bool)> {
    const FRAGMENTS: [Kind; 4] = [Kind::Whole, Kind::First, Kind::Middle, Kind::Last];
    match code {
        1..=8 => Some((FRAGMENTS[usize::from(code - 1) % 4], code > 4)),
        130 | 131 => Some((Kind::Predecessor, code == 131)),
        _ => None,
    }
}

enum Stop {
    Torn,
    Invalid,
    /// A header of zeros, which is a torn write only if nothing but zeros follows.
    Zeros,
}

#[derive(Default)]
struct Scanner {
    number: u32,
    /// Whether the log has the recycled format. The first header decides, since it is at the start of the file, where
    /// no user's bytes ever are.
    is_recycled: Option<bool>,
    /// The first bytes of a record whose last fragment has not come yet.
    partial: Option<Vec<u8>>,
    next_sequence: Option<u64>,
    valid_len: u64,
}

/// Returns where the last whole record ends, and what follows it.
pub(crate) fn scan(mut file: impl Read, number: u64) -> io::Result<(u64, Tail)> {
    let mut scanner = Scanner { number: number as u32, ..Scanner::default() };
    let (mut block, mut start, mut only_zeros_may_follow) = (Vec::with_capacity(BLOCK), 0, false);
    loop {
        block.clear();
        file.by_ref().take(BLOCK as u64).read_to_end(&mut block)?;
        let stop = match only_zeros_may_follow {
            true => (!is_zero(&block)).then_some(Stop::Invalid),
            false => scanner.read_block(&block, start).err(),
        };
        start += block.len() as u64;
        match stop {
            Some(Stop::Invalid) => return Ok((scanner.valid_len, Tail::Invalid)),
            Some(Stop::Zeros) => only_zeros_may_follow = true,
            Some(Stop::Torn) | None => {}
        }
        if block.len() < BLOCK {
            return Ok((scanner.valid_len, if scanner.valid_len == start { Tail::None } else { Tail::Torn }));
        }
    }
}

impl Scanner {
    fn header_len(&self) -> usize {
        if self.is_recycled == Some(true) { RECYCLED_HEADER } else { HEADER }
    }

    /// Only the file's last block is short, and so only that one can be torn.
    fn read_block(&mut self, block: &[u8], start: u64) -> Result<(), Stop> {
        let mut at = 0;
        while at < block.len() {
            let rest = &block[at..];
            if BLOCK - at < self.header_len() {
                // The end of a block is padding. It must be zeros if it is long enough for a header, since RocksDB
                // would read it as one.
                return if rest.len() < HEADER || is_zero(rest) { Ok(()) } else { Err(Stop::Invalid) };
            }
            at += self.read_fragment(rest, BLOCK - at)?;
            if self.partial.is_none() {
                self.valid_len = start + at as u64;
            }
        }
        Ok(())
    }

    /// Returns the length of the fragment that these bytes start with. The block has `room` left for it.
    fn read_fragment(&mut self, bytes: &[u8], room: usize) -> Result<usize, Stop> {
        let Some(&[a, b, c, d, low, high, code]) = bytes.first_chunk() else { return Err(Stop::Torn) };
        if self.partial.is_none() && is_zero(bytes) {
            return Err(Stop::Zeros);
        }
        let (kind, is_recycled) = kind_of(code).ok_or(Stop::Invalid)?;
        let is_of_this_log = *self.is_recycled.get_or_insert(is_recycled) == is_recycled;
        let stored = u32::from_le_bytes([a, b, c, d]);
        let len = self.header_len() + usize::from(u16::from_le_bytes([low, high]));
        if !is_of_this_log || len > room {
            return Err(Stop::Invalid);
        }
        let Some(fragment) = bytes.get(..len) else {
            return Err(if has_prefix_with(&bytes[TYPE_AT..], stored) { Stop::Invalid } else { Stop::Torn });
        };
        let is_stale = is_recycled && fragment[HEADER..RECYCLED_HEADER] != self.number.to_le_bytes();
        if is_stale || checksum(&fragment[TYPE_AT..]) != stored {
            return Err(Stop::Invalid);
        }
        self.join(kind, &fragment[self.header_len()..]).map(|()| len)
    }

    fn join(&mut self, kind: Kind, payload: &[u8]) -> Result<(), Stop> {
        let mut record = match (kind, self.partial.take()) {
            (Kind::Predecessor, None) if self.valid_len == 0 => return Ok(()),
            (Kind::Whole | Kind::First, None) => Vec::new(),
            (Kind::Middle | Kind::Last, Some(record)) => record,
            _ => return Err(Stop::Invalid),
        };
        record.extend(payload.iter().take(BATCH_HEADER - record.len()));
        match kind {
            Kind::First | Kind::Middle => self.partial = Some(record),
            _ if self.is_recycled == Some(true) => self.check_sequence(&record).ok_or(Stop::Invalid)?,
            _ => {}
        }
        Ok(())
    }

    /// Checks that a batch's sequence number follows the last batch's. The log's number alone does not prove a record
    /// genuine, since a user can guess it and put it in an object's bytes.
    fn check_sequence(&mut self, batch: &[u8]) -> Option<()> {
        let (sequence, rest) = batch.split_first_chunk()?;
        let (sequence, count) = (u64::from_le_bytes(*sequence), u32::from_le_bytes(*rest.first_chunk()?));
        let follows = self.next_sequence.is_none_or(|next| next == sequence);
        // RocksDB writes an empty batch after a recovery, which says nothing about the next sequence number.
        self.next_sequence = sequence.checked_add(count.into()).filter(|_| count > 0);
        follows.then_some(())
    }
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|byte| *byte == 0)
}

/// Whether some prefix of the bytes has this checksum. If so, a fragment that seems to run past the end of the file is
/// whole, and its length is damaged.
fn has_prefix_with(bytes: &[u8], checksum: u32) -> bool {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    bytes.iter().any(|byte| {
        digest.update(&[*byte]);
        masked(&digest) == checksum
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const NUMBER: u32 = 12;

    fn fragment(code: u8, number: Option<u32>, payload: &[u8]) -> Vec<u8> {
        let number = Vec::from_iter(number.into_iter().flat_map(u32::to_le_bytes));
        let covered = [&[code], &number[..], payload].concat();
        [&checksum(&covered).to_le_bytes()[..], &(payload.len() as u16).to_le_bytes(), &covered].concat()
    }

    fn batch(sequence: u64) -> Vec<u8> {
        [&sequence.to_le_bytes()[..], &2u32.to_le_bytes(), b"changes"].concat()
    }

    fn end_of(log: &[u8]) -> (usize, Tail) {
        scan(log, NUMBER.into()).map(|(len, tail)| (len as usize, tail)).unwrap()
    }

    #[test]
    fn only_the_next_batch_of_the_same_log_continues_a_recycled_one() {
        let first = fragment(5, Some(NUMBER), &batch(100));
        let then = |next: Vec<u8>| end_of(&[first.clone(), next].concat());
        assert_eq!(then(fragment(5, Some(NUMBER), &batch(102))), (2 * first.len(), Tail::None));
        for stale in [
            fragment(1, None, &batch(102)),
            fragment(5, Some(NUMBER - 3), &batch(102)),
            fragment(5, Some(NUMBER), &batch(103)),
            fragment(131, Some(NUMBER), &batch(102)),
        ] {
            assert_eq!(then(stale), (first.len(), Tail::Invalid));
        }
    }

    #[test]
    fn every_cut_is_a_torn_write_and_every_flipped_bit_is_damage() {
        let record = fragment(1, None, &batch(1));
        let log = record.repeat(3);
        for at in 0..log.len() {
            let whole = at - at % record.len();
            assert_eq!(end_of(&log[..at]), (whole, if whole == at { Tail::None } else { Tail::Torn }));
            for bit in 0..8 {
                let mut damaged = log.clone();
                damaged[at] ^= 1 << bit;
                assert_eq!(end_of(&damaged), (whole, Tail::Invalid), "bit {bit} of byte {at}");
            }
        }
    }

    #[test]
    fn zeros_are_a_torn_write_only_at_the_end() {
        let record = fragment(1, None, &batch(1));
        let mut log = record.clone();
        log.resize(2 * BLOCK, 0);
        assert_eq!(end_of(&log), (record.len(), Tail::Torn));
        log.extend(&record);
        assert_eq!(end_of(&log), (record.len(), Tail::Invalid));
    }

    #[test]
    fn a_record_counts_only_with_its_last_fragment() {
        let log = [fragment(2, None, &[1; BLOCK - HEADER]), fragment(4, None, b"end")].concat();
        assert_eq!(end_of(&log), (log.len(), Tail::None));
        assert_eq!(end_of(&log[..BLOCK]), (0, Tail::Torn));
        assert_eq!(end_of(&log[BLOCK..]), (0, Tail::Invalid));
    }
}
