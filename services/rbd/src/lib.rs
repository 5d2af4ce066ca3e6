//! Block images and their NBD server.
