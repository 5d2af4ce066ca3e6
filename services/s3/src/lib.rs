//! An S3 gateway that keeps everything in one pool.
