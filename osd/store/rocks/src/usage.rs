//! How full an OSD is.

const MIB: u64 = 1 << 20;

/// The size and the use of an OSD's disk, in bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskUsage {
    pub total: u64,
    /// The store's own files. On a shared file system, others' files take up the rest of what is not available.
    pub used: u64,
    /// What clients can still fill. It leaves out the space that is reserved for flushes and compaction.
    pub available: u64,
    /// What the file system can take in an emergency, which includes half of the reserved space.
    pub spare: u64,
}

/// Blocks that are reserved for root are neither taken nor free, as in `df`.
#[derive(Clone, Copy)]
pub(crate) struct FileSystem {
    pub taken: u64,
    pub free: u64,
}

impl FileSystem {
    pub fn measure(path: &std::path::Path) -> std::io::Result<Self> {
        let disk = rustix::fs::statvfs(path)?;
        let taken = disk.f_blocks.saturating_sub(disk.f_bfree) * disk.f_frsize;
        Ok(Self { taken, free: disk.f_bavail * disk.f_frsize })
    }

    pub fn size(self) -> u64 {
        self.taken + self.free
    }

    /// The space that is kept free. Reclaiming needs it to copy what is live, and other OSDs on the file system may
    /// flush meanwhile. On a large disk, the space above the full ratio is far more than this.
    pub fn reserve(self) -> u64 {
        (self.size() / 8).clamp((self.size() / 4).min(64 * MIB), 512 * MIB)
    }
}

impl DiskUsage {
    /// `due` is what the store's files will grow by with no further write.
    pub(crate) fn new(used: u64, due: u64, disk: FileSystem, capacity: Option<u64>) -> Self {
        let free_beyond = |reserve| disk.free.saturating_sub(due + reserve);
        let total = capacity.map_or(disk.size(), |capacity| capacity.min(used + disk.free));
        let available = total.saturating_sub(used + due).min(free_beyond(disk.reserve()));
        Self { total, used, available, spare: free_beyond(disk.reserve() / 2) }
    }

    /// From 0 to 1.
    pub fn fullness(&self) -> f64 {
        1.0 - self.available as f64 / self.total.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// In MiB, for a store of 10 that is due to grow by 2.
    fn total_and_available(taken: u64, free: u64, capacity: Option<u64>) -> [u64; 2] {
        let disk = FileSystem { taken: taken * MIB, free: free * MIB };
        let usage = DiskUsage::new(10 * MIB, 2 * MIB, disk, capacity.map(|capacity| capacity * MIB));
        [usage.total / MIB, usage.available / MIB]
    }

    #[test]
    fn the_tighter_of_the_capacity_and_the_file_system_counts() {
        assert_eq!(total_and_available(500, 300, None), [800, 198]);
        assert_eq!(total_and_available(500, 300, Some(40)), [40, 28]);
        assert_eq!(total_and_available(690, 110, Some(40)), [40, 8]);
        assert_eq!(total_and_available(500, 300, Some(5)), [5, 0]);
    }

    #[test]
    fn the_reserve_is_a_quarter_of_a_tiny_disk_and_little_of_a_large_one() {
        let reserve = |size| FileSystem { taken: 0, free: size * MIB }.reserve() / MIB;
        assert_eq!([64, 400, 1024, 1 << 20].map(reserve), [16, 64, 128, 512]);
    }
}
