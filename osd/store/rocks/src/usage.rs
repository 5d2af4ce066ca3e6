//! How full an OSD is.

/// In bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct DiskUsage {
    pub total: u64,
    /// The store's own files. On a shared file system, others' files take up the rest of what is not available.
    pub used: u64,
    pub available: u64,
}

impl DiskUsage {
    /// `taken` and `free` describe the whole file system. Blocks reserved for root are neither, as in `df`.
    pub(crate) fn new(used: u64, taken: u64, free: u64, capacity: Option<u64>) -> Self {
        match capacity {
            None => Self { total: taken + free, used, available: free },
            Some(capacity) => {
                let total = capacity.min(used + free);
                Self { total, used, available: total.saturating_sub(used) }
            }
        }
    }

    /// From 0 to 1.
    pub fn fullness(&self) -> f64 {
        1.0 - self.available as f64 / self.total.max(1) as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tighter_of_the_capacity_and_the_file_system_counts() {
        assert_eq!(DiskUsage::new(10, 750, 250, None).fullness(), 0.75);
        assert_eq!(DiskUsage::new(10, 750, 250, Some(40)), DiskUsage { total: 40, used: 10, available: 30 });
        assert_eq!(DiskUsage::new(10, 990, 10, Some(40)).fullness(), 0.5);
        assert_eq!(DiskUsage::new(50, 750, 250, Some(40)).fullness(), 1.0);
    }
}
