//! Where an extent is.

/// A key of the extent database: a file, and an index in it.
pub type ExtentKey = [u8; 12];

/// The number of a column family, and then that of a file in it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct FileId(pub u64);

impl FileId {
    pub fn first_in(family: u32) -> Self {
        Self(u64::from(family) << 32)
    }

    pub fn family(self) -> u32 {
        (self.0 >> 32) as u32
    }

    pub fn key(self, index: u32) -> ExtentKey {
        let mut key = [0; _];
        key[..8].copy_from_slice(&self.0.to_be_bytes());
        key[8..].copy_from_slice(&index.to_be_bytes());
        key
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub file: FileId,
    pub index: u32,
    pub len: u32,
}
