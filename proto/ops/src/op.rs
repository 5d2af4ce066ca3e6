//! The operations that a request is a list of.

use std::cmp::Ordering;
use std::time::Duration;

use bytes::Bytes;
use spirula_osdmap::SnapId;

/// How the left side of a test must relate to its right side. Bytes compare in lexical order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Comparison {
    /// `==`
    Equal,
    /// `!=`
    NotEqual,
    /// `>`
    Greater,
    /// `>=`
    GreaterOrEqual,
    /// `<`
    Less,
    /// `<=`
    LessOrEqual,
}

impl Comparison {
    #[doc(hidden)]
    pub fn holds(self, ordering: Ordering) -> bool {
        match self {
            Self::Equal => ordering.is_eq(),
            Self::NotEqual => ordering.is_ne(),
            Self::Greater => ordering.is_gt(),
            Self::GreaterOrEqual => ordering.is_ge(),
            Self::Less => ordering.is_lt(),
            Self::LessOrEqual => ordering.is_le(),
        }
    }
}

/// What [`Op::CmpXattr`] compares an xattr with.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Operand {
    /// An absent xattr compares as an empty one.
    Bytes(Bytes),
    /// The xattr is read as decimal text, or else gives `EINVAL`. An absent or empty one is 0.
    Number(u64),
}

/// All that an object holds.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Contents {
    /// Holes are zeros.
    pub data: Bytes,
    /// Names and values.
    pub xattrs: Vec<(Bytes, Bytes)>,
    /// Empty if it has none.
    pub omap_header: Bytes,
    /// Keys and values.
    pub omap: Vec<(Bytes, Bytes)>,
}

/// An operation on an object.
///
/// Each op sees the effect of those before it in its request. Unless it says otherwise, an op that reads or
/// removes fails with `ENOENT` on an absent object, one that adds creates the object, and its output is
/// [`Done`](crate::Output::Done). Offsets and lengths are in bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each variant's comment covers its fields")]
pub enum Op {
    /// Makes an empty object if there is none. If there is one and `exclusive` is set, it fails with
    /// `EEXIST`.
    Create { exclusive: bool },
    /// Puts `data` at `offset`. A gap before it reads as zeros, also if `data` is empty.
    Write { offset: u64, data: Bytes },
    /// Replaces the data, and keeps xattrs and omap.
    WriteFull { data: Bytes },
    /// Puts `data` at the object's end.
    Append { data: Bytes },
    /// Repeats `data` over `length` bytes, which must be a multiple of its size. Length 0 does nothing.
    WriteSame { offset: u64, length: u64, data: Bytes },
    /// Never grows or creates. A range that reaches the end of the object truncates it.
    Zero { offset: u64, length: u64 },
    /// Shrinks the object, or grows it with zeros. It does nothing to an absent one.
    Truncate { size: u64 },
    /// Removes the object with its xattrs and omap, and ends its watches. Snapshots keep what they have.
    Remove,
    /// Replaces data, xattrs, omap and header at once.
    Replace(Box<Contents>),
    /// Makes the object what it was at a snapshot, which may be absent. `ENOENT` if the snapshot was removed.
    Rollback { snap: SnapId },

    /// Returns [`Data`](crate::Output::Data), cut at the object's end. Length 0 reads to the end.
    Read { offset: u64, length: u64 },
    /// Returns the [`Extents`](crate::Output::Extents) that are not all zeros, to a grain of 4 KiB.
    SparseRead { offset: u64, length: u64 },
    /// Returns [`Stat`](crate::Output::Stat).
    Stat,
    /// Fails with [`Errno::mismatch`](crate::Errno::mismatch) unless the object has `data` at `offset`.
    /// Bytes past the end compare as zeros. So does an absent object, but only in a request that writes.
    CmpExt { offset: u64, data: Bytes },
    /// Fails on an absent object, and does nothing else.
    AssertExists,
    /// `ERANGE` if the object is newer than `version`, `EOVERFLOW` if it is older.
    AssertVersion { version: u64 },
    /// Returns [`Clones`](crate::Output::Clones), also when only snapshots still hold the object.
    ListSnaps,

    /// Returns [`Data`](crate::Output::Data), or fails with `ENODATA`.
    GetXattr { name: Bytes },
    /// Returns [`Xattrs`](crate::Output::Xattrs).
    GetXattrs,
    /// Adds or replaces an xattr. `EFBIG` if the object's xattrs would be too large together.
    SetXattr { name: Bytes, value: Bytes },
    /// Succeeds also if the object has no such xattr.
    RemoveXattr { name: Bytes },
    /// `ECANCELED` unless *given* relates so to *stored*, which is Ceph's order for xattrs.
    CmpXattr { name: Bytes, comparison: Comparison, operand: Operand },

    /// Returns [`Omap`](crate::Output::Omap) with empty values. `after` is exclusive, also when it is empty.
    OmapGetKeys { after: Bytes, limit: u32 },
    /// Returns [`Omap`](crate::Output::Omap): up to `limit` entries whose keys follow `after` and start with
    /// `prefix`. The empty key follows no other, so it is in no page.
    OmapGetValues { after: Bytes, prefix: Bytes, limit: u32 },
    /// Returns [`Omap`](crate::Output::Omap) with those of the keys that exist, sorted.
    OmapGetByKeys { keys: Vec<Bytes> },
    /// Returns [`Data`](crate::Output::Data).
    OmapGetHeader,
    /// Adds or replaces keys with their values.
    OmapSet { entries: Vec<(Bytes, Bytes)> },
    /// Replaces the header, which is one value beside the keys.
    OmapSetHeader { header: Bytes },
    /// Removes those of the keys that exist.
    OmapRemoveKeys { keys: Vec<Bytes> },
    /// Removes the keys from `start` up to, but not including, `end`.
    OmapRemoveRange { start: Bytes, end: Bytes },
    /// Removes every key, and the header.
    OmapClear,
    /// `ECANCELED` unless *stored* relates so to *given*. An absent key is the empty string.
    OmapCmp { key: Bytes, comparison: Comparison, value: Bytes },

    /// Runs a class method, and returns its output as [`Data`](crate::Output::Data). `EOPNOTSUPP` if the OSD
    /// has no such method.
    Call { class: String, method: String, input: Bytes },

    /// Registers the client as a watcher, until it unwatches or sends no ping for `timeout`.
    #[doc(hidden)]
    Watch { cookie: u64, timeout: Duration },
    #[doc(hidden)]
    Unwatch { cookie: u64 },
    /// Keeps a watch alive, and has notifies that it still owes an answer sent again. `ENOTCONN` if it is gone.
    #[doc(hidden)]
    WatchPing { cookie: u64 },
    /// Returns [`Watchers`](crate::Output::Watchers).
    ListWatchers,
    /// Returns [`Notified`](crate::Output::Notified) once every watcher has answered or the time is up.
    /// It must be alone in its request. The client picks `id`, and keeps it when it resends.
    #[doc(hidden)]
    Notify { id: u64, payload: Bytes, timeout: Duration },
    #[doc(hidden)]
    NotifyAck { id: u64, cookie: u64, payload: Bytes },
}

/// An op in a request. An [`Op`] converts to a step that must succeed.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Step {
    /// What to do.
    pub op: Op,
    /// If it fails, its output is [`Failed`](crate::Output::Failed) and the request goes on without it.
    pub may_fail: bool,
}

impl From<Op> for Step {
    fn from(op: Op) -> Self {
        Self { op, may_fail: false }
    }
}
