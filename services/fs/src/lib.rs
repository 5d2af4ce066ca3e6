//! A shared POSIX file system in one pool, and its FUSE mount.
