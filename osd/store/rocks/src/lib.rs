//! The RocksDB implementation of the store.
