//! The largest of everything that a request may ask for. A later release may raise any of these.

pub use spirula_osdmap::MAX_NAME;

/// Bytes of data in an object.
pub const MAX_OBJECT_SIZE: u64 = 128 << 20;
/// The bytes that one request may carry or write, and also the bytes that its reply may return.
pub const MAX_REQUEST_DATA: u64 = 128 << 20;
/// The bytes that a request may read and write in all, with those of its class methods.
pub const MAX_REQUEST_WORK: u64 = 512 << 20;
/// Ops in a request.
pub const MAX_OPS: usize = 1024;
/// Entries in one page of omap or of an object listing.
pub const MAX_PAGE_ENTRIES: usize = 1024;
/// A page of omap ends early, with its "more" flag set, once it holds this much.
pub const MAX_PAGE_BYTES: usize = 8 << 20;
/// Bytes in an omap key.
pub const MAX_OMAP_KEY: usize = 4096;
/// Bytes in an omap value or header.
pub const MAX_OMAP_VALUE: usize = 16 << 20;
/// Omap keys and xattrs that one request may name.
pub const MAX_KEYS: usize = 1 << 20;
/// Bytes in an xattr's name.
pub const MAX_XATTR_NAME: usize = 255;
/// The names and values of all of an object's xattrs together.
pub const MAX_XATTR_BYTES: u64 = 4 << 20;
/// What the ops of a request that writes may return. It is logged, to answer a resend.
pub const MAX_WRITE_OUTPUT: usize = 16 << 10;
/// Snapshots in a snap context, and so clones of an object.
pub const MAX_SNAPS: usize = 4096;
/// The name of a class or of a method.
pub const MAX_CLASS_NAME: usize = 255;
/// Watchers of an object.
pub const MAX_WATCHERS: usize = 1024;
/// The payload of a notify or of its acknowledgement.
pub const MAX_NOTIFY_PAYLOAD: usize = 1 << 20;
/// The longest timeout of a watch or a notify, in seconds.
pub const MAX_TIMEOUT_SECONDS: u64 = 3600;
/// What a request with `full_try` may write at a full disk or quota.
pub const MAX_FULL_TRY_BYTES: u64 = 1 << 20;
