//! Every op in one of four groups, as patterns, so that a match over ops needs no catch-all arm.
//!
//! A match names the ops that it handles, and gives each other group an arm of its own. `Op` is `non_exhaustive`, so
//! the compiler still asks for a last `_` arm, which refuses the op. Clippy fails if an op that is not `doc(hidden)`
//! can reach that arm: first until the op is in a group here, and then until the code for that group handles it.

/// Ops that change an object's data, xattrs or omap. `ops::write` applies them.
macro_rules! write_ops {
    () => {
        Op::Create { .. }
            | Op::Write { .. }
            | Op::WriteFull { .. }
            | Op::Append { .. }
            | Op::WriteSame { .. }
            | Op::Zero { .. }
            | Op::Truncate { .. }
            | Op::Replace { .. }
            | Op::SetXattr { .. }
            | Op::RemoveXattr { .. }
            | Op::OmapSet { .. }
            | Op::OmapSetHeader { .. }
            | Op::OmapRemoveKeys { .. }
            | Op::OmapRemoveRange { .. }
            | Op::OmapClear { .. }
    };
}

/// Ops that read or compare an object's data, xattrs or omap. `ops::read` applies them.
macro_rules! read_ops {
    () => {
        Op::Read { .. }
            | Op::SparseRead { .. }
            | Op::Stat { .. }
            | Op::CmpExt { .. }
            | Op::AssertExists { .. }
            | Op::AssertVersion { .. }
            | Op::GetXattr { .. }
            | Op::GetXattrs { .. }
            | Op::CmpXattr { .. }
            | Op::OmapGetKeys { .. }
            | Op::OmapGetValues { .. }
            | Op::OmapGetByKeys { .. }
            | Op::OmapGetHeader { .. }
            | Op::OmapCmp { .. }
    };
}

/// Ops on an object's watchers. `Run::watch` applies them.
macro_rules! watch_ops {
    () => {
        Op::Watch { .. }
            | Op::Unwatch { .. }
            | Op::WatchPing { .. }
            | Op::ListWatchers { .. }
            | Op::Notify { .. }
            | Op::NotifyAck { .. }
    };
}

/// Ops that need an object's clones, or more than its draft. `Run::dispatch` applies them.
macro_rules! object_ops {
    () => {
        Op::Remove { .. } | Op::Rollback { .. } | Op::ListSnaps { .. } | Op::Call { .. }
    };
}

pub(super) use {object_ops, read_ops, watch_ops, write_ops};
