//! Writes a file in RocksDB's block-based table format, with one value in each block.
//!
//! RocksDB's own `SstFileWriter` copies each byte twice, syncs the file that the ingest then syncs again, and drops it
//! from the page cache, so that the first read of anything new would go to the disk. The C interface turns none of
//! that off. RocksDB parses the file as it ingests it, and does all the reading from then on.

use std::fs::File;
use std::io::{self, ErrorKind, IoSlice, Write};
use std::os::unix::fs::FileExt;
use std::sync::Arc;

use bytes::{BufMut, Bytes};
use spirula_store::StoreError;
use spirula_wal::{checksum, checksum_of};

use crate::pointer::ExtentKey as Key;

const MAGIC: u64 = 0x88e2_41b7_85f4_cff7;
const FORMAT_VERSION: u32 = 5;
const CRC32C: u8 = 1;
const UNCOMPRESSED: u8 = 0;
/// What follows a key: the kind "value", and the sequence number 0.
const KEY_SUFFIX: [u8; 8] = 1u64.to_le_bytes();
/// The end of a block with one entry.
const ONE_RESTART_AT_ZERO: &[u8] = &[0, 0, 0, 0, 1, 0, 0, 0];
/// The footer pads the checksum's kind and two handles to this length.
const FOOTER_HANDLES: usize = 41;
const RESTART_INTERVAL: usize = 16;
/// An index with no more entries is one block, which stays in memory while the file is open.
const FLAT_INDEX: usize = 512;
/// The entries in each part of a larger index. A part is read with the block that it leads to.
const INDEX_PART: usize = 128;
/// The bytes that one system call writes.
const WRITE_BYTES: usize = 512 << 10;
/// A large file is synced as it grows, so that the log's syncs never wait behind much of it.
const SYNC_BYTES: u64 = 32 << 20;

fn put_varint(out: &mut Vec<u8>, mut number: u64) {
    while number >= 0x80 {
        out.push(number as u8 | 0x80);
        number >>= 7;
    }
    out.push(number as u8);
}

fn varint(number: u64) -> Vec<u8> {
    let mut bytes = Vec::new();
    put_varint(&mut bytes, number);
    bytes
}

/// Where a block is. Its length leaves out the trailer.
#[derive(Clone, Copy)]
struct Handle {
    offset: u64,
    len: u64,
}

impl Handle {
    fn encode(self) -> Vec<u8> {
        let mut bytes = varint(self.offset);
        put_varint(&mut bytes, self.len);
        bytes
    }
}

/// A block of sorted entries, whose keys share prefixes.
fn block_of<'a>(entries: impl IntoIterator<Item = (&'a [u8], Vec<u8>)>) -> Vec<u8> {
    let (mut block, mut restarts, mut last) = (Vec::new(), Vec::new(), &[][..]);
    for (number, (key, value)) in entries.into_iter().enumerate() {
        if number % RESTART_INTERVAL == 0 {
            restarts.push(block.len() as u32);
            last = &[];
        }
        let shared = key.iter().zip(last).take_while(|(new, old)| new == old).count();
        [shared, key.len() - shared, value.len()]
            .into_iter()
            .for_each(|len| put_varint(&mut block, len as u64));
        block.extend_from_slice(&key[shared..]);
        block.extend(value);
        last = key;
    }
    restarts.iter().for_each(|restart| block.put_u32_le(*restart));
    block.put_u32_le(restarts.len() as u32);
    block
}

pub struct TableWriter {
    file: Arc<File>,
    /// What has not been written yet. The values among it are the caller's own buffers.
    pending: Vec<Bytes>,
    len: u64,
    written: u64,
    synced: u64,
    index: Vec<(Key, Handle)>,
}

impl TableWriter {
    pub fn new(file: File) -> Self {
        Self { file: file.into(), pending: Vec::new(), len: 0, written: 0, synced: 0, index: Vec::new() }
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    /// Keys must rise.
    pub fn add(&mut self, key: Key, value: Bytes) -> io::Result<()> {
        let mut head = Vec::with_capacity(32);
        [0, key.len() + KEY_SUFFIX.len(), value.len()]
            .into_iter()
            .for_each(|len| put_varint(&mut head, len as u64));
        head.extend(key.iter().chain(&KEY_SUFFIX));
        let handle = self.add_block([head.into(), value, Bytes::from_static(ONE_RESTART_AT_ZERO)]);
        self.index.push((key, handle));
        if self.len - self.written >= WRITE_BYTES as u64 {
            self.write_pending()?;
        }
        if self.written - self.synced >= SYNC_BYTES {
            self.synced = self.written;
            self.file.sync_data()?;
        }
        Ok(())
    }

    fn add_block<const PARTS: usize>(&mut self, parts: [Bytes; PARTS]) -> Handle {
        let handle = Handle { offset: self.len, len: parts.iter().map(|part| part.len() as u64).sum() };
        let mut trailer = vec![UNCOMPRESSED];
        trailer.put_u32_le(checksum_of(parts.iter().map(|part| &part[..]).chain([&[UNCOMPRESSED][..]])));
        self.len += handle.len + trailer.len() as u64;
        self.pending.extend(parts.into_iter().chain([trailer.into()]));
        handle
    }

    fn add_index(&mut self, entries: &[(Key, Handle)]) -> Handle {
        self.add_block([block_of(entries.iter().map(|(key, handle)| (&key[..], handle.encode()))).into()])
    }

    fn write_pending(&mut self) -> io::Result<()> {
        let mut slices = Vec::from_iter(self.pending.iter().map(|part| IoSlice::new(part)));
        let mut rest = &mut slices[..];
        while !rest.is_empty() {
            match self.file.write_vectored(rest) {
                Ok(0) => return Err(ErrorKind::WriteZero.into()),
                Ok(written) => IoSlice::advance_slices(&mut rest, written),
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        self.pending.clear();
        self.written = self.len;
        Ok(())
    }

    /// Writes the index and the rest of a file that has at least one value.
    pub fn finish(&mut self) -> io::Result<()> {
        let (mut entries, data_len) = (self.index.clone(), self.len);
        let (count, is_flat) = (entries.len() as u64, entries.len() <= FLAT_INDEX);
        if !is_flat {
            let parts = entries.chunks(INDEX_PART).map(|part| (part[part.len() - 1].0, self.add_index(part)));
            entries = parts.collect();
        }
        let index = self.add_index(&entries);
        let (binary_search, two_levels, any_family) = (0u32, 2u32, i32::MAX as u64);
        let index_type = if is_flat { binary_search } else { two_levels };
        let properties: [(&[u8], Vec<u8>); _] = [
            (b"rocksdb.block.based.table.index.type", index_type.to_le_bytes().into()),
            (b"rocksdb.column.family.id", varint(any_family)),
            (b"rocksdb.comparator", "leveldb.BytewiseComparator".into()),
            (b"rocksdb.compression", "NoCompression".into()),
            (b"rocksdb.data.size", varint(data_len)),
            (b"rocksdb.external_sst_file.global_seqno", 0u64.to_le_bytes().into()),
            (b"rocksdb.external_sst_file.version", 2u32.to_le_bytes().into()),
            (b"rocksdb.format.version", varint(FORMAT_VERSION.into())),
            (b"rocksdb.index.key.is.user.key", varint(1)),
            (b"rocksdb.index.size", varint(self.len - data_len)),
            (b"rocksdb.num.data.blocks", varint(count)),
            (b"rocksdb.num.entries", varint(count)),
            (b"rocksdb.raw.key.size", varint(count * (size_of::<Key>() + KEY_SUFFIX.len()) as u64)),
            (b"rocksdb.raw.value.size", varint(data_len)),
            (b"rocksdb.tail.start.offset", varint(data_len)),
        ];
        let properties = self.add_block([block_of(properties).into()]);
        let meta_index =
            self.add_block([block_of([(&b"rocksdb.properties"[..], properties.encode())]).into()]);

        let mut footer = [vec![CRC32C], meta_index.encode(), index.encode()].concat();
        footer.resize(FOOTER_HANDLES, 0);
        footer.put_u32_le(FORMAT_VERSION);
        footer.put_u64_le(MAGIC);
        self.len += footer.len() as u64;
        self.pending.push(footer.into());
        self.write_pending()
    }

    /// Syncs a finished file.
    pub fn sync(&mut self) -> io::Result<TableReader> {
        self.file.sync_data()?;
        Ok(TableReader {
            file: self.file.clone(),
            blocks: self.index.drain(..).map(|(_, handle)| handle).collect(),
        })
    }
}

/// Reads a file that this process has written, by the places that it noted.
pub struct TableReader {
    file: Arc<File>,
    blocks: Vec<Handle>,
}

impl TableReader {
    /// Gives the value with this number in the file, which has this length.
    pub fn read(&self, index: u32, len: u32) -> Result<Bytes, StoreError> {
        let damaged = || StoreError::Damaged("an extent in a new file fails its checksum".into());
        let handle = self.blocks.get(index as usize).ok_or_else(damaged)?;
        let (summed, end) = (handle.len as usize + 1, handle.len as usize - ONE_RESTART_AT_ZERO.len());
        let mut block = vec![0; summed + size_of::<u32>()];
        self.file.read_exact_at(&mut block, handle.offset).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => StoreError::Damaged("a new extent file is cut short".into()),
            _ => StoreError::Read(error.to_string()),
        })?;
        let is_sound = checksum(&block[..summed]).to_le_bytes() == block[summed..];
        let start = end.checked_sub(len as usize).filter(|_| is_sound).ok_or_else(damaged)?;
        Ok(Bytes::from(block).slice(start..end))
    }
}
