//! The librados C ABI over the Rust client.
