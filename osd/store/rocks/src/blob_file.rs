//! RocksDB's blob files, which hold the blocks of format 1: how much of each is garbage, and the records in one.
//!
//! A file has a header, records and a footer. A record starts with the lengths of its key and its value and a time
//! of expiry (8 bytes each, little-endian), a checksum of those, and a checksum of the key and value that follow.

use std::fs::File;
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use rocksdb::AsColumnFamilyRef;
use spirula_wal::checksum;

use crate::family::Db;

const FILE_HEADER: u64 = 30;
const FILE_FOOTER: u64 = 32;
/// A header starts with a magic number, the version and the id of the data column. The rest is zeros.
const HEADER_WORDS: [u32; 3] = [2_395_959, 1, 2];
const RECORD_HEADER: usize = 32;
const READ_AHEAD: usize = 256 << 10;
/// After a read error, the search for the next record skips this many bytes.
const SECTOR: u64 = 4096;

#[derive(Clone, Copy, Debug)]
pub struct BlobFile {
    pub number: u64,
    pub bytes: u64,
    pub garbage: u64,
}

impl BlobFile {
    /// Lists the blob files of a column, oldest first. RocksDB gives them only as text, so a line in an unexpected
    /// format is an error.
    pub fn list(db: &Db, family: &impl AsColumnFamilyRef) -> Result<Vec<Self>, String> {
        let text = db.property_value_cf(family, "rocksdb.sstables")?.ok_or("RocksDB lists no files")?;
        let lines = text.lines().skip_while(|line| !line.starts_with("--- blob files")).skip(1);
        let files = lines.map(|line| Self::parse(line).ok_or_else(|| format!("cannot parse {line:?}")));
        files.collect()
    }

    fn parse(line: &str) -> Option<Self> {
        let field = |name| line.split(' ').skip_while(|word| *word != name).nth(1)?.parse().ok();
        Some(Self {
            number: field("blob_file_number:")?,
            bytes: field("total_blob_bytes:")?,
            garbage: field("garbage_blob_bytes:")?,
        })
    }

    pub fn live(&self) -> u64 {
        self.bytes.saturating_sub(self.garbage)
    }

    fn path(&self, database: &Path) -> PathBuf {
        database.join(format!("{:06}.blob", self.number))
    }

    /// Reads the whole file, and says whether RocksDB could read every record of it.
    pub fn is_sound(&self, database: &Path) -> bool {
        let check = || {
            let file = File::open(self.path(database))?;
            let (mut header, mut footer) = ([0; FILE_HEADER as usize], [0; FILE_FOOTER as usize]);
            file.read_exact_at(&mut header, 0)?;
            file.read_exact_at(&mut footer, FILE_HEADER + self.bytes)?;
            let mut expected = HEADER_WORDS.map(u32::to_le_bytes).concat();
            expected.resize(header.len(), 0);
            let (covered, sum) = footer.split_at(footer.len() - 4);
            io::Result::Ok(
                file.metadata()?.len() == FILE_HEADER + self.bytes + FILE_FOOTER
                    && header[..] == expected
                    && checksum(covered).to_le_bytes() == sum
                    && self.records(database)?.all(|record| matches!(record, Record::Sound { .. })),
            )
        };
        check().unwrap_or(false)
    }

    pub fn records(&self, database: &Path) -> io::Result<Records> {
        let file = File::open(self.path(database))?;
        let end = file.metadata()?.len().saturating_sub(FILE_FOOTER);
        let mut file = BufReader::with_capacity(READ_AHEAD, file);
        file.seek(SeekFrom::Start(FILE_HEADER))?;
        Ok(Records { file, position: Some(FILE_HEADER), at: FILE_HEADER, end })
    }
}

pub enum Record {
    Sound {
        key: Vec<u8>,
        value: Vec<u8>,
    },
    /// All the bytes up to the next sound record. The key is `None` if the header is damaged, and may itself be wrong
    /// otherwise.
    Damaged {
        key: Option<Vec<u8>>,
    },
}

/// Reads the records of a blob file. After damage it may mistake a user's bytes for a record, so the caller must
/// confirm each one with the database.
pub struct Records {
    file: BufReader<File>,
    /// The file's read position, or `None` after a failed read.
    position: Option<u64>,
    /// Where the next record starts.
    at: u64,
    end: u64,
}

impl Records {
    fn read(&mut self, at: u64, bytes: &mut [u8]) -> io::Result<()> {
        match self.position.take() {
            Some(position) => self.file.seek_relative(at as i64 - position as i64)?,
            None => drop(self.file.seek(SeekFrom::Start(at))?),
        }
        self.file.read_exact(bytes)?;
        self.position = Some(at + bytes.len() as u64);
        Ok(())
    }

    fn record_at(&mut self, at: u64) -> io::Result<Record> {
        let mut header = [0; RECORD_HEADER];
        self.read(at, &mut header)?;
        let word = |index: usize| u64::from_le_bytes(header.as_chunks().0[index]);
        let (key_len, len, sums) = (word(0), word(0).saturating_add(word(1)), word(3));
        let body_at = at + RECORD_HEADER as u64;
        if len == 0 || len > self.end.saturating_sub(body_at) || checksum(&header[..24]) != sums as u32 {
            return Ok(Record::Damaged { key: None });
        }
        let mut body = vec![0; len as usize];
        self.read(body_at, &mut body)?;
        let key = body[..key_len as usize].to_vec();
        if checksum(&body) != (sums >> 32) as u32 {
            return Ok(Record::Damaged { key: Some(key) });
        }
        body.drain(..key.len());
        Ok(Record::Sound { key, value: body })
    }

    /// Moves to the next place where a record has a sound header.
    fn skip_damage(&mut self) {
        self.at += 1;
        while self.at < self.end {
            self.at += match self.record_at(self.at) {
                Ok(Record::Damaged { key: None }) => 1,
                Ok(_) => return,
                Err(_) => SECTOR,
            };
        }
    }
}

impl Iterator for Records {
    type Item = Record;

    fn next(&mut self) -> Option<Record> {
        if self.at >= self.end {
            return None;
        }
        let record = self.record_at(self.at).unwrap_or(Record::Damaged { key: None });
        match &record {
            Record::Sound { key, value } => self.at += (RECORD_HEADER + key.len() + value.len()) as u64,
            Record::Damaged { .. } => self.skip_damage(),
        }
        Some(record)
    }
}
