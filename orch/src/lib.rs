//! The local cluster launcher.
