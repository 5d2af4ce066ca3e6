//! The settings of the C library's allocator, which RocksDB uses.

/// By default each flushed memtable goes back to the kernel, and the next one faults its pages in again.
/// That took a tenth of the processor time of large writes.
pub fn keep_freed_memtables() {
    #[cfg(target_env = "gnu")]
    for (parameter, bytes) in [(libc::M_MMAP_THRESHOLD, 4 << 20), (libc::M_TRIM_THRESHOLD, 32 << 20)] {
        #[allow(unsafe_code)]
        // SAFETY: `mallopt` takes two integers, and refuses those that it cannot use.
        unsafe {
            libc::mallopt(parameter, bytes)
        };
    }
}
