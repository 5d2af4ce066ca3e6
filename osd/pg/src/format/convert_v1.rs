//! Which layout of version 1 stands for each working type. This file follows the working types, and `v1` does not.
//!
//! Every working value can be written in version 1. So a field that a working type gains must keep its default
//! until the map requires a later release, and is listed here as `later`.

use bytes::Bytes;
use spirula_ops::{
    CloneInfo, Errno, Error, FirstSent, Inconsistency, NotifyResult, OmapPage, Output, Reply, RequestId,
    ScrubError, Stat, Tid, Usage, Watcher, WatcherId,
};
use spirula_osdmap::{ObjectId, PgId, PgShard};

use super::convert::{Convert, size_is_in_range, structs, tuples, versions_rise};
use super::{ClientRow, EncodedReply, Format, FormatError, JournalHead, JournalRow, RepairRow, ShardRow, v1};
use crate::change::{Edit, ShardChange, TableChange};
use crate::holding::{Holding, Holdings, NewHistory, ObjectAt, Shortfall};
use crate::log::{ClientReplies, DupOps, Entry, LoggedReply, Tail, Totals};
use crate::message::{
    Activation, Call, CallId, Content, History, Info, ListId, ListPage, LogCopy, Part, PeerMessage, Progress,
    Push, PushEnd, Read, Returned, Start, ToPrimary, ToReplica, Verdict, Write,
};
use crate::object_info::{Body, CloneBody, ObjectInfo, ObjectSummary, Table, TableKind, Tally};
use crate::overlay::{Overlay, PageQuery};
use crate::shard::{Damage, LastBackfill, Pass, Pending, ScrubRecord, State};
use crate::version::{Generation, ShardSet, Version, View};
use crate::{Attempt, FreeSpace, Scrub};

structs! {
    Version = v1::Version { epoch, counter }
    PgId = v1::PgId { pool, seed }
    PgShard = v1::PgShard { osd, shard }

    ObjectInfo = v1::Meta { version, snap_seq, head, clones, watchers, stamps }
    Body = v1::Body { size, mtime, user_version, data, tables, xattr_bytes, omap_tally }, check size_is_in_range
    Tally = v1::Tally { counted, is_large, changes }
    CloneBody = v1::CloneBody { id, snaps, body }
    Watcher = v1::Watcher { id, timeout }
    WatcherId = v1::WatcherId { client, cookie }
    ObjectSummary = v1::Standing { version, usage, large_omap }
    Usage = v1::Usage { objects, clones, bytes }
    ObjectAt = v1::ObjectAt { as_of, summary as standing }

    Entry = v1::Entry { version, object, touched, before, after, logged_reply as receipt; later: changed }
    LoggedReply = v1::Receipt { id, lowest_unanswered, first_sent, reply }
    RequestId = v1::RequestId { client, tid }
    FirstSent = v1::FirstSent { epoch, at }
    ClientReplies = v1::ClientReplies { lowest_unanswered, last_write, latest, replies }
    State = v1::State {
        started, pg_started, served_in, clean, committed_to, last_backfill as fill; later: complete_as_of
    }
    Tail = v1::Tail { version, touched, eras, totals, forgotten }
    Totals = v1::Totals { usage, large_omaps }
    Pending = v1::Pending { object, before, after, tables; later: set_aside }
    TableChange = v1::TableChange { table, source, updates }
    Table = v1::Table { kind, view as generation }

    ScrubRecord = v1::ScrubRecord { written, stamp, deep_stamp, pass, findings, overflow, unlistable }
    Pass = v1::Pass { scrub, is_requested, after }
    Scrub = v1::Scrub { deep, repair, distrust }
    Inconsistency = v1::Inconsistency { object, version, disputes, shards }

    Reply = v1::Reply { version, outputs, error }
    Stat = v1::Stat { size, mtime }
    OmapPage = v1::OmapPage { entries, more }
    CloneInfo = v1::CloneInfo { id, snaps, size }
    NotifyResult = v1::NotifyResult { acks, missed }
    Error = v1::Error { errno, message }

    PeerMessage = v1::PeerMessage { pg, epoch, from, to, content }
    Info = v1::Info { exists, state, tail, chain, lease; later: has_missing }
    LogCopy = v1::LogCopy { tail, dups as remembered, entries }, check versions_rise
    DupOps = v1::Remembered { clients }
    Activation = v1::Activation { history, entries, head, committed_to, pg_started, start }
    Damage = v1::Damage { suspects, record }
    Progress = v1::Progress { committed_to, trim_to, clean }
    Write = v1::Write { entry, previous, change, progress }
    ShardChange = v1::ShardChange { object_info as meta, source, edits, tables }
    CallId = v1::CallId { job, index }
    Read = v1::Read { object, stamp, part }
    PageQuery = v1::PageQuery { from, prefix, max_entries, max_bytes, with_values }
    Push = v1::Push { object, begin, data, tables, end; later: base, prunes, clears, absent }
    Attempt = v1::Attempt { interval, serial }
    FreeSpace = v1::Room { until_full, on_disk }
    ListPage = v1::Survey { objects, end }
    Holdings = v1::Holdings { objects, end }
    Holding = v1::Holding { committed, uncommitted, record, earlier, is_missing }
    NewHistory = v1::NewHistory { tail, dups as remembered, missing }
    Shortfall = v1::Shortfall { object, need, keep }
}

/// Converts enums, as `Working = Encoded { Variant = Variant FIELDS, … }`. The working name is on the left.
///
/// `; later: A, B` ends the list with the variants that came after version 1. `, else VALUE;` after the braces is for
/// an enum that is `non_exhaustive`.
macro_rules! enums {
    ($($working:ident = v1::$encoded:ident {$(
        $variant:ident = $encoded_variant:ident
            $(($($item:ident),+))? $({ $($field:ident $(as $field_as:ident)?),+ })?,
    )+ $(; later: $($later:ident),+)?} $(, else $other:expr;)?)*) => {$(
        impl Convert<$working> for v1::$encoded {
            fn from_working(working: &$working) -> Self {
                match working {
                    $($working::$variant $(($($item),+))? $({ $($field),+ })? => {
                        $($(let $item = Convert::from_working($item);)+)?
                        $($(let $field = Convert::from_working($field);)+)?
                        Self::$encoded_variant $(($($item),+))? $({ $($($field_as:)? $field),+ })?
                    })+
                    $($($working::$later { .. } => {
                        unreachable!("{} is sent before the map allows it", stringify!($later))
                    })+)?
                    $(_ => Self::from_working(&$other),)?
                }
            }

            fn into_working(self) -> Result<$working, FormatError> {
                Ok(match self {$(
                    Self::$encoded_variant $(($($item),+))? $({ $($($field_as:)? $field),+ })? => {
                        $($(let $item = Convert::into_working($item)?;)+)?
                        $($(let $field = Convert::into_working($field)?;)+)?
                        $working::$variant $(($($item),+))? $({ $($field),+ })?
                    }
                )+})
            }
        }
    )*};
}

enums! {
    LastBackfill = v1::Fill { UpTo = UpTo(object), Scanned = Scanned, Complete = Complete, }
    TableKind = v1::TableKind { Xattrs = Xattrs, Header = Header, Omap = Omap, }
    Edit = v1::Edit { Put = Put(offset, bytes), Xor = Xor(offset, bytes), Zero = Zero(range), }
    ScrubError = v1::Flaw {
        Missing = Missing,
        Stale = Stale,
        Unexpected = Unexpected,
        ReadError = ReadError,
        SizeMismatch = SizeMismatch,
        SnapsetInconsistency = SnapsetInconsistency,
        ObjectInfoInconsistency = ObjectInfoInconsistency,
        AttrValueMismatch = AttrValueMismatch,
        OmapDigestMismatch = OmapDigestMismatch,
        DataDigestMismatch = DataDigestMismatch,
    }
    Output = v1::Output {
        Done = Done,
        Data = Data(bytes),
        Extents = Extents(extents),
        Stat = Stat(stat),
        Xattrs = Xattrs(xattrs),
        Omap = Omap(page),
        Clones = Clones(clones),
        Watchers = Watchers(watchers),
        Notified = Notified(result),
        Objects = Objects { objects, next },
        Failed = Failed(error),
    }, else super::records::unlisted_output();

    Content = v1::Content { ToReplica = Order(message), ToPrimary = Report(message), }
    ToReplica = v1::Order {
        Query = Query,
        GetLog = GetLog,
        Activate = Activate(activation),
        Start = Start(progress),
        Write = Write(write),
        Commit = Commit(progress),
        Lease = Lease { asked_at, duration },
        Call = Call { id, call },
        Scan = Scan { after, limit },
        Advance = Advance { last_backfill as fill, missing },
        Reserve = Reserve { attempt, priority, backfill },
        Release = Release,
        Remove = Remove,
        List = Survey { id, after, limit },
        Scrubbed = Scrubbed(record),
        Repaired = Repaired,
        DegradedWrites = DegradedWrites(writes),
        ListHoldings = ListHoldings { salvage, after, limit },
        TakeHistory = TakeHistory(history),
        ; later: ShardLease
    }
    ToPrimary = v1::Report {
        Info = Info(info),
        Log = Log(log),
        Activated = Activated { missing, last_backfill as fill, damage },
        Started = Started,
        Written = Written { version },
        Leased = Leased { until },
        Return = Return { id, returned },
        Scanned = Scanned { objects, more },
        Backfilled = Backfilled,
        FreeSpace = Room(space),
        Reservation = Reservation { attempt, verdict },
        Listed = Surveyed { id, page as survey },
        Suspect = Suspect(object),
        Noted = Noted,
        Holdings = Holdings { salvage, after, page },
        CannotWrite = CannotWrite,
        ; later: WantLease
    }
    History = v1::History { Shared = Shared { base }, Replaced = Replaced { valid, tail, dups as remembered }, }
    Start = v1::Start { Serving = Serving { acting }, Peered = Peered { started }, }
    Call = v1::Call { Read = Read(read), Push = Push(push), }
    Part = v1::Part {
        Record = Record,
        Probe = Probe,
        Data = Data { view as generation, ranges },
        Page = Page { table, query },
        Values = Values { table, keys },
        ; later: Changes
    }
    PushEnd = v1::PushEnd { More = More, Keep = Keep, Record = Record(record), }
    Returned = v1::Returned {
        Record = Record(record),
        Probed = Probed { record, is_suspect },
        Data = Data(parts),
        Page = Page(page),
        Pushed = Pushed,
        Stale = Stale,
        Failed = Failed,
        Gone = Gone,
        ; later: Changes
    }
    Verdict = v1::Verdict { Granted = Granted, Preempted = Preempted, TooFull = TooFull, }
    ListId = v1::SurveyId { Scrub = Scrub(id), Listing = Listing(id), }
}

#[cfg(test)]
pub(super) use enums;

/// Converts a working type to a layout that wraps another, as `Working = Wrapper(Wrapped)`.
macro_rules! wrappers {
    ($($working:ident = v1::$wrapper:ident($wrapped:ty),)+) => {$(
        impl Convert<$working> for v1::$wrapper {
            fn from_working(working: &$working) -> Self {
                Self(<$wrapped>::from_working(working))
            }

            fn into_working(self) -> Result<$working, FormatError> {
                Convert::into_working(self.0)
            }
        }
    )+};
}

wrappers! {
    ObjectId = v1::ObjectId(Bytes),
    ShardSet = v1::ShardSet(u32),
    Tid = v1::Tid(u64),
    Errno = v1::Errno(i32),
}

tuples! {
    [(a, b)]: (X, Y) = (a: A, b: B) for <A: X, B: Y>;
    [(a, b, c)]: (X, Y, Z) = (a: A, b: B, c: C) for <A: X, B: Y, C: Z>;
    [ShardRow { state, tail }]: ShardRow<'a> = (state: v1::State, tail: v1::Tail) for <'a>;
    [ClientRow { client, replies }]: ClientRow<'a> = (client: u64, replies: v1::ClientReplies) for <'a>;
    [JournalRow { counter, pending, undo }]: JournalRow<'a> =
        (counter: u64, pending: v1::Pending, undo: Vec<v1::Edit>) for <'a>;
    [JournalHead { counter, pending }]: JournalHead = (counter: u64, pending: v1::Pending);
    [RepairRow { pg, count }]: RepairRow = (pg: v1::PgId, count: u64);
}

impl Convert<View> for v1::Generation {
    fn from_working(view @ View { generation: Generation(version), .. }: &View) -> Self {
        debug_assert!(view.is_live(), "a view is frozen before the map allows it");
        Self(Convert::from_working(version))
    }

    fn into_working(self) -> Result<View, FormatError> {
        self.0.into_working().map(Generation).map(View::live)
    }
}

impl Convert<[View; 3]> for [v1::Generation; 3] {
    fn from_working(tables: &[View; 3]) -> Self {
        tables.each_ref().map(Convert::from_working)
    }

    fn into_working(self) -> Result<[View; 3], FormatError> {
        let [xattrs, header, omap] = self;
        Ok([xattrs.into_working()?, header.into_working()?, omap.into_working()?])
    }
}

impl Convert<Overlay> for v1::Overlay {
    fn from_working(overlay: &Overlay) -> Self {
        let Overlay { removed, entries } = overlay.clone();
        Self { removed, entries }
    }

    fn into_working(self) -> Result<Overlay, FormatError> {
        Ok(Overlay { removed: self.removed, entries: self.entries })
    }
}

impl Convert<EncodedReply> for v1::EncodedReply {
    /// A reply of a later version is encoded again. One that cannot be decoded becomes empty, which cannot be
    /// decoded either, so a resend is still told that its outcome is unknown.
    fn from_working(reply: &EncodedReply) -> Self {
        Self(match Format::of(&reply.0) {
            Ok(Format::V1) => reply.0.clone(),
            Ok(Format::V2) | Err(_) => {
                reply.decode().map(|reply| EncodedReply::new(Format::V1, &reply).0).unwrap_or_default()
            }
        })
    }

    fn into_working(self) -> Result<EncodedReply, FormatError> {
        Ok(EncodedReply(self.0))
    }
}
