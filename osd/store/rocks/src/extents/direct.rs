//! Writes a new file past the page cache, where the file system allows that.
//!
//! Finding, clearing and later freeing pages of the cache took a quarter of the processor time of large writes. The
//! bytes are synced at once anyway, so the cache would save only their first read.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;

use bytes::Bytes;
use rustix::fs::{OFlags, fcntl_setfl};

/// Offsets, lengths and addresses are multiples of this.
pub const ALIGNMENT: usize = 4096;
/// The most that one system call writes.
pub const WRITE_BYTES: usize = 2 << 20;

thread_local! {
    static BUFFER: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

pub struct DirectFile {
    file: File,
    is_direct: bool,
    written: u64,
}

impl DirectFile {
    pub fn new(file: File) -> Self {
        Self { is_direct: fcntl_setfl(&file, OFlags::DIRECT).is_ok(), file, written: 0 }
    }

    pub fn written(&self) -> u64 {
        self.written
    }

    /// Writes as much of these parts as ends at a multiple of [`ALIGNMENT`], and leaves the rest in their place.
    pub fn append(&mut self, parts: &mut Vec<Bytes>) -> io::Result<()> {
        BUFFER.with_borrow_mut(|buffer| {
            buffer.resize(WRITE_BYTES + ALIGNMENT, 0);
            let start = buffer.as_ptr().addr().wrapping_neg() % ALIGNMENT;
            let (buffer, mut filled) = (&mut buffer[start..][..WRITE_BYTES], 0);
            for part in parts.drain(..) {
                let mut rest = &part[..];
                while !rest.is_empty() {
                    let (now, later) = rest.split_at(rest.len().min(WRITE_BYTES - filled));
                    buffer[filled..][..now.len()].copy_from_slice(now);
                    (filled, rest) = (filled + now.len(), later);
                    if filled == WRITE_BYTES {
                        self.write(&buffer[..std::mem::take(&mut filled)])?;
                    }
                }
            }
            let (whole, rest) = buffer[..filled].split_at(filled - filled % ALIGNMENT);
            parts.push(Bytes::copy_from_slice(rest));
            self.write(whole)
        })
    }

    fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        match self.file.write_all_at(bytes, self.written) {
            // The device needs a larger alignment, or a nearly full disk has taken only a part.
            Err(error) if self.is_direct && error.kind() == ErrorKind::InvalidInput => {
                self.use_cache()?;
                self.write(bytes)
            }
            written => written.map(|()| self.written += bytes.len() as u64),
        }
    }

    fn use_cache(&mut self) -> io::Result<()> {
        self.is_direct = false;
        Ok(fcntl_setfl(&self.file, OFlags::empty())?)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    /// The same file, for reads of any range.
    pub fn reader(&mut self) -> io::Result<File> {
        self.use_cache().and_then(|()| self.file.try_clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn parts_of_any_size_arrive_whole_and_in_order() {
        let mut rng = fastrand::Rng::with_seed(1);
        let mut file = DirectFile::new(tempfile::tempfile().unwrap());
        let (mut expected, mut parts) = (Vec::new(), Vec::new());
        for len in [1, ALIGNMENT - 1, 0, 5000, WRITE_BYTES, 2 * WRITE_BYTES + 7, 100] {
            let mut part = vec![0; len];
            rng.fill(&mut part);
            expected.extend_from_slice(&part);
            parts.push(part.into());
            file.append(&mut parts).unwrap();
        }
        let mut found = vec![0; file.written() as usize];
        file.reader().unwrap().read_exact_at(&mut found, 0).unwrap();
        assert_eq!(parts.concat().len(), expected.len() % ALIGNMENT);
        assert!([found, parts.concat()].concat() == expected);
    }
}
