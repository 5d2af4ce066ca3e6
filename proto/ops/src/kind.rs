//! Sorts ops by what they do and by how many bytes they involve.
//!
//! Other crates cannot match on [`Op`] without a catch-all arm, so they match on the kinds here. Every match in this
//! file names every op, and so a new op does not compile until it has been sorted.

use bytes::Bytes;

use crate::{Op, Operand};

/// What an op does to its object.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum OpKind<'a> {
    /// It may store something new.
    Add,
    /// It only takes away, or goes back to a snapshot.
    Discard,
    /// It begins or ends a watch, which is stored in the object.
    Watch,
    /// It keeps a watch alive, and stores nothing.
    WatchPing,
    /// It changes nothing.
    Read,
    /// Only the class knows whether its method writes.
    Call { class: &'a str, method: &'a str },
}

/// The memory that an op makes an OSD use beyond its payload: for what it returns, or for a pattern that it repeats.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ExtraBytes {
    /// Too few to count.
    None,
    UpTo(u64),
    /// It reads to the end of the object.
    RestOfObject,
    /// It returns omap, xattrs or a method's output, of a size that only running it shows.
    Unknown,
}

impl Op {
    #[doc(hidden)]
    pub fn kind(&self) -> OpKind<'_> {
        use Op::*;
        match self {
            Create { .. }
            | Write { .. }
            | WriteFull { .. }
            | Append { .. }
            | WriteSame { .. }
            | Replace(_)
            | SetXattr { .. }
            | OmapSet { .. }
            | OmapSetHeader { .. } => OpKind::Add,
            Zero { .. }
            | Truncate { .. }
            | Remove
            | Rollback { .. }
            | RemoveXattr { .. }
            | OmapRemoveKeys { .. }
            | OmapRemoveRange { .. }
            | OmapClear => OpKind::Discard,
            Watch { .. } | Unwatch { .. } => OpKind::Watch,
            WatchPing { .. } => OpKind::WatchPing,
            Call { class, method, .. } => OpKind::Call { class, method },
            Read { .. }
            | SparseRead { .. }
            | Stat
            | CmpExt { .. }
            | AssertExists
            | AssertVersion { .. }
            | ListSnaps
            | GetXattr { .. }
            | GetXattrs
            | CmpXattr { .. }
            | OmapGetKeys { .. }
            | OmapGetValues { .. }
            | OmapGetByKeys { .. }
            | OmapGetHeader
            | OmapCmp { .. }
            | ListWatchers
            | Notify { .. }
            | NotifyAck { .. } => OpKind::Read,
        }
    }

    /// Whether it may change the object. Only its class knows that of a call, for which this is false.
    #[doc(hidden)]
    pub fn writes(&self) -> bool {
        match self.kind() {
            OpKind::Add | OpKind::Discard | OpKind::Watch => true,
            OpKind::WatchPing | OpKind::Read | OpKind::Call { .. } => false,
        }
    }

    /// Whether it may store something new. Other writes only take away, or keep a watch.
    #[doc(hidden)]
    pub fn adds(&self) -> bool {
        self.kind() == OpKind::Add
    }

    #[doc(hidden)]
    pub fn extra_bytes(&self) -> ExtraBytes {
        use Op::*;
        match self {
            Read { length: 0, .. } | SparseRead { length: 0, .. } => ExtraBytes::RestOfObject,
            Read { length, .. } | SparseRead { length, .. } | WriteSame { length, .. } => {
                ExtraBytes::UpTo(*length)
            }
            OmapGetKeys { .. }
            | OmapGetValues { .. }
            | OmapGetByKeys { .. }
            | OmapGetHeader
            | GetXattr { .. }
            | GetXattrs
            | Call { .. } => ExtraBytes::Unknown,
            Create { .. }
            | Write { .. }
            | WriteFull { .. }
            | Append { .. }
            | Zero { .. }
            | Truncate { .. }
            | Remove
            | Replace(_)
            | Rollback { .. }
            | Stat
            | CmpExt { .. }
            | AssertExists
            | AssertVersion { .. }
            | ListSnaps
            | SetXattr { .. }
            | RemoveXattr { .. }
            | CmpXattr { .. }
            | OmapSet { .. }
            | OmapSetHeader { .. }
            | OmapRemoveKeys { .. }
            | OmapRemoveRange { .. }
            | OmapClear
            | OmapCmp { .. }
            | Watch { .. }
            | Unwatch { .. }
            | WatchPing { .. }
            | ListWatchers
            | Notify { .. }
            | NotifyAck { .. } => ExtraBytes::None,
        }
    }

    #[doc(hidden)]
    pub fn uses_omap(&self) -> bool {
        use Op::*;
        match self {
            Replace(contents) => !contents.omap.is_empty() || !contents.omap_header.is_empty(),
            OmapGetKeys { .. }
            | OmapGetValues { .. }
            | OmapGetByKeys { .. }
            | OmapGetHeader
            | OmapSet { .. }
            | OmapSetHeader { .. }
            | OmapRemoveKeys { .. }
            | OmapRemoveRange { .. }
            | OmapClear
            | OmapCmp { .. } => true,
            Create { .. }
            | Write { .. }
            | WriteFull { .. }
            | Append { .. }
            | WriteSame { .. }
            | Zero { .. }
            | Truncate { .. }
            | Remove
            | Rollback { .. }
            | Read { .. }
            | SparseRead { .. }
            | Stat
            | CmpExt { .. }
            | AssertExists
            | AssertVersion { .. }
            | ListSnaps
            | GetXattr { .. }
            | GetXattrs
            | SetXattr { .. }
            | RemoveXattr { .. }
            | CmpXattr { .. }
            | Call { .. }
            | Watch { .. }
            | Unwatch { .. }
            | WatchPing { .. }
            | ListWatchers
            | Notify { .. }
            | NotifyAck { .. } => false,
        }
    }

    /// The bytes of data, keys and values that it carries.
    #[doc(hidden)]
    pub fn payload_len(&self) -> usize {
        use Op::*;
        let pairs = |pairs: &[(Bytes, Bytes)]| {
            pairs.iter().map(|(key, value)| key.len() + value.len()).sum::<usize>()
        };
        match self {
            Write { data, .. }
            | WriteFull { data }
            | Append { data }
            | WriteSame { data, .. }
            | CmpExt { data, .. }
            | GetXattr { name: data }
            | RemoveXattr { name: data }
            | OmapGetKeys { after: data, .. }
            | OmapSetHeader { header: data }
            | Call { input: data, .. }
            | Notify { payload: data, .. }
            | NotifyAck { payload: data, .. }
            | CmpXattr { name: data, operand: Operand::Number(_), .. } => data.len(),
            SetXattr { name: a, value: b }
            | CmpXattr { name: a, operand: Operand::Bytes(b), .. }
            | OmapGetValues { after: a, prefix: b, .. }
            | OmapRemoveRange { start: a, end: b }
            | OmapCmp { key: a, value: b, .. } => a.len() + b.len(),
            OmapGetByKeys { keys } | OmapRemoveKeys { keys } => keys.iter().map(Bytes::len).sum(),
            OmapSet { entries } => pairs(entries),
            Replace(all) => all.data.len() + all.omap_header.len() + pairs(&all.xattrs) + pairs(&all.omap),
            Create { .. }
            | Zero { .. }
            | Truncate { .. }
            | Remove
            | Rollback { .. }
            | Read { .. }
            | SparseRead { .. }
            | Stat
            | AssertExists
            | AssertVersion { .. }
            | ListSnaps
            | GetXattrs
            | OmapGetHeader
            | OmapClear
            | Watch { .. }
            | Unwatch { .. }
            | WatchPing { .. }
            | ListWatchers => 0,
        }
    }

    /// The omap keys and xattrs that it lists, which are limited for a whole request.
    pub(crate) fn key_count(&self) -> usize {
        use Op::*;
        match self {
            OmapGetByKeys { keys } | OmapRemoveKeys { keys } => keys.len(),
            OmapSet { entries } => entries.len(),
            Replace(contents) => contents.omap.len() + contents.xattrs.len(),
            Create { .. }
            | Write { .. }
            | WriteFull { .. }
            | Append { .. }
            | WriteSame { .. }
            | Zero { .. }
            | Truncate { .. }
            | Remove
            | Rollback { .. }
            | Read { .. }
            | SparseRead { .. }
            | Stat
            | CmpExt { .. }
            | AssertExists
            | AssertVersion { .. }
            | ListSnaps
            | GetXattr { .. }
            | GetXattrs
            | SetXattr { .. }
            | RemoveXattr { .. }
            | CmpXattr { .. }
            | OmapGetKeys { .. }
            | OmapGetValues { .. }
            | OmapGetHeader
            | OmapSetHeader { .. }
            | OmapRemoveRange { .. }
            | OmapClear
            | OmapCmp { .. }
            | Call { .. }
            | Watch { .. }
            | Unwatch { .. }
            | WatchPing { .. }
            | ListWatchers
            | Notify { .. }
            | NotifyAck { .. } => 0,
        }
    }
}
