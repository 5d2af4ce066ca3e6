//! The four binaries live in `src/bin`.
