//! A value of every stored kind and of every message. Neighbouring fields differ, so that swapping two shows.
//!
//! The golden bytes were made from these values. Add samples, and leave the present ones as they are.

use std::borrow::Cow;
use std::fmt::Debug;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{
    CloneInfo, Errno, Error, FirstSent, Inconsistency, NotifyResult, OmapPage, Output, Reply, RequestId,
    ScrubError, Stat, Tid, Usage, Watcher, WatcherId,
};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, PgId, PgShard, PoolId, Shard, SnapId, Timestamp};

use crate::change::{Edit, ShardChange, TableChange};
use crate::format::{
    self, ClientRow, EncodedReply, Format, FormatError, JournalHead, JournalRow, Record, RepairRow, ShardRow,
};
use crate::holding::{Holding, Holdings, NewHistory, ObjectAt, Shortfall};
use crate::log::{ClientReplies, DupOps, Entry, LoggedReply, Tail, Totals};
use crate::message::{
    Activation, Call, CallId, Content, History, Info, ListId, ListPage, LogCopy, Part, PeerMessage, Progress,
    Push, PushEnd, Read, Returned, Start, ToPrimary, ToReplica, Verdict, Write,
};
use crate::object_info::{Body, CloneBody, ObjectInfo, ObjectSummary, Table, TableKind, Tally};
use crate::overlay::{Overlay, PageQuery};
use crate::shard::{Damage, LastBackfill, Pass, Pending, ScrubRecord, SetAside, State};
use crate::version::{Generation, Version, View};
use crate::{Attempt, FreeSpace, Scrub};

/// The header of a message or the whole of a record, and a message's payloads.
pub type Encoded = (Bytes, Vec<Bytes>);

/// Decodes a value of one kind, and shows it.
pub type Decode = fn(&Encoded) -> Result<String, FormatError>;

pub struct Sample {
    pub name: String,
    /// The working value, as `Debug` shows it.
    pub shown: String,
    pub v1: Encoded,
    pub v2: Encoded,
    pub decode: Decode,
}

impl Sample {
    pub fn encodings(&self) -> [(Format, &Encoded); 2] {
        [(Format::V1, &self.v1), (Format::V2, &self.v2)]
    }
}

pub fn decode_record<R: Record + Debug>((bytes, _): &Encoded) -> Result<String, FormatError> {
    format::decode::<R>(bytes).map(|record| format!("{record:?}"))
}

pub fn decode_message((header, payloads): &Encoded) -> Result<String, FormatError> {
    PeerMessage::decode(header, payloads.clone()).map(|message| format!("{message:?}"))
}

fn of_record<R: Record + Debug>(name: &str, record: R) -> Sample {
    Sample {
        name: name.to_owned(),
        shown: format!("{record:?}"),
        v1: (format::encode(Format::V1, &record), Vec::new()),
        v2: (format::encode(Format::V2, &record), Vec::new()),
        decode: decode_record::<R>,
    }
}

fn of_message((name, content): (&str, Content)) -> Sample {
    let message = message(content);
    Sample {
        name: format!("message.{name}"),
        shown: format!("{message:?}"),
        v1: message.encode(Format::V1),
        v2: message.encode(Format::V2),
        decode: decode_message,
    }
}

pub fn all() -> Vec<Sample> {
    let undo = vec![Edit::Zero(5..9), Edit::Put(3, "old".into())];
    let records = [
        of_record("object_info", object_info()),
        of_record("object_info.default", ObjectInfo::default()),
        of_record("shard", ShardRow { state: Cow::Owned(state()), tail: Cow::Owned(tail()) }),
        of_record("shard.default", ShardRow { state: Cow::default(), tail: Cow::default() }),
        of_record("entry", entry(300)),
        of_record("journal", JournalRow { counter: 300, pending: Cow::Owned(pending()), undo }),
        of_record("journal_head", JournalHead { counter: 300, pending: pending() }),
        of_record("missing", summary(130)),
        of_record("client", ClientRow { client: CLIENT, replies: Cow::Owned(client_replies()) }),
        of_record("scrub", scrub_record()),
        of_record("degraded_write", object_at()),
        of_record("repairs", RepairRow { pg: PG, count: 3 }),
        of_record("reply", reply()),
    ];
    let to_replica = to_replica().into_iter().map(|(name, message)| (name, message.into()));
    let to_primary = to_primary().into_iter().map(|(name, message)| (name, message.into()));
    records.into_iter().chain(to_replica.chain(to_primary).map(of_message)).collect()
}

pub const PG: PgId = PgId { pool: PoolId(130), seed: 0x1f };
const CLIENT: ClientId = ClientId(0xfedc_ba98_7654_3210);
const WATCHER: Watcher =
    Watcher { id: WatcherId { client: CLIENT, cookie: 2 }, timeout: Duration::new(30, 5) };
const ATTEMPT: Attempt = Attempt { interval: Epoch(12), serial: 13 };
pub const CALL: CallId = CallId { job: 14, index: 15 };

pub fn message(content: impl Into<Content>) -> PeerMessage {
    PeerMessage { pg: PG, epoch: Epoch(140), from: Shard(1), to: Shard(4), content: content.into() }
}

pub fn version(counter: u64) -> Version {
    Version { epoch: Epoch(counter as u32 / 2 + 7), counter }
}

fn generation(counter: u64) -> View {
    View::live(Generation(version(counter)))
}

pub fn object(name: &str) -> ObjectId {
    ObjectId::with_locator(b"n", b"l", name.as_bytes()).unwrap()
}

fn first_sent(at: u64) -> FirstSent {
    FirstSent { epoch: Epoch(at as u32 + 1), at: Timestamp(1_700_000_000_000_000_000 + at) }
}

fn table(kind: TableKind) -> Table {
    Table { kind, view: generation(40) }
}

pub fn object_info() -> ObjectInfo {
    let head = Body {
        size: 70_000,
        mtime: Timestamp(1_700_000_000_000_000_001),
        user_version: 299,
        data: generation(20),
        tables: [generation(22), generation(24), generation(26)],
        xattr_bytes: 31,
        omap_tally: Tally { counted: 32, is_large: true, changes: 33 },
    };
    let clone = CloneBody { id: SnapId(4), snaps: vec![SnapId(2), SnapId(3)], body: Body::default() };
    ObjectInfo {
        version: version(300),
        snap_seq: SnapId(5),
        head: Some(head),
        clones: vec![clone],
        watchers: vec![WATCHER],
        stamps: [(Shard(0), Version::ZERO), (Shard(2), version(28))].into(),
    }
}

fn small_info(counter: u64) -> Arc<ObjectInfo> {
    Arc::new(ObjectInfo { version: version(counter), ..ObjectInfo::default() })
}

fn summary(counter: u64) -> ObjectSummary {
    let usage = Usage { objects: 1, clones: 2, bytes: counter + 3 };
    ObjectSummary { version: version(counter), usage, large_omap: true }
}

fn object_at() -> ObjectAt {
    ObjectAt { as_of: version(50), summary: summary(48) }
}

pub fn reply() -> Reply {
    let (error, pairs) = (Error::new(Errno(-2), "é"), vec![(Bytes::from("k"), Bytes::from("v"))]);
    let clones = [Some(SnapId(0)), None].map(|id| CloneInfo { id, snaps: vec![SnapId(6)], size: 7 });
    let missed = vec![WatcherId { client: ClientId(8), cookie: 9 }];
    let outputs = vec![
        Output::Done,
        Output::Data(Bytes::new()),
        Output::Extents(vec![(3, "data".into())]),
        Output::Stat(Stat { size: 4, mtime: Timestamp(5) }),
        Output::Xattrs(pairs.clone()),
        Output::Omap(OmapPage { entries: pairs, more: true }),
        Output::Clones(clones.into()),
        Output::Watchers(vec![WATCHER]),
        Output::Notified(NotifyResult { acks: vec![(WATCHER.id, "ack".into())], missed }),
        Output::Objects { objects: vec![object("a")], next: Some(object("b")) },
        Output::Failed(error),
    ];
    Reply { version: 130, outputs, error: Some(Error::new(Errno(28), "full")) }
}

fn encoded_reply() -> EncodedReply {
    EncodedReply::new(Format::V1, &Reply { version: 9, outputs: vec![Output::Done], error: None })
}

pub fn entry(counter: u64) -> Entry {
    let id = RequestId { client: CLIENT, tid: Tid(61) };
    let logged =
        LoggedReply { id, lowest_unanswered: Tid(60), first_sent: first_sent(62), reply: encoded_reply() };
    Entry {
        version: version(counter),
        object: object("a"),
        touched: [0, 4, 31].map(Shard).into_iter().collect(),
        before: summary(10),
        after: summary(counter),
        logged_reply: Some(logged),
        changed: None,
    }
}

fn client_replies() -> ClientReplies {
    let replies = [(Tid(71), (first_sent(72), encoded_reply()))].into();
    ClientReplies { lowest_unanswered: Tid(70), last_write: version(74), latest: first_sent(76), replies }
}

fn dups() -> DupOps {
    DupOps { clients: [(CLIENT, client_replies())].into() }
}

pub fn state() -> State {
    State {
        started: Epoch(130),
        pg_started: Epoch(81),
        served_in: Epoch(82),
        clean: Epoch(83),
        committed_to: version(90),
        last_backfill: LastBackfill::UpTo(Some(object("c"))),
        complete_as_of: Version::ZERO,
    }
}

pub fn tail() -> Tail {
    Tail {
        version: version(88),
        touched: [(Shard(3), version(86))].into(),
        eras: [(Epoch(5), 6), (Epoch(51), 88)].into(),
        totals: Totals { usage: Usage { objects: 91, clones: 92, bytes: 1 << 40 }, large_omaps: 93 },
        forgotten: first_sent(94),
    }
}

fn table_change() -> TableChange {
    let entries = [("empty", Some("")), ("gone", None), ("key", Some("value"))];
    let entries = entries.map(|(key, value)| (key.into(), value.map(Bytes::from))).into();
    let updates = Overlay { removed: [("a".into(), "b".into())].into(), entries };
    TableChange { table: table(TableKind::Omap), source: generation(38), updates }
}

pub fn pending() -> Pending {
    let (before, after) = (Some(small_info(10)), Some(small_info(300)));
    Pending {
        object: object("a"),
        before,
        after,
        tables: vec![table_change()],
        set_aside: SetAside::default(),
    }
}

fn scrub_record() -> ScrubRecord {
    let member = PgShard { osd: OsdId(6), shard: Shard(2) };
    let disputes =
        [ScrubError::AttrValueMismatch, ScrubError::OmapDigestMismatch, ScrubError::DataDigestMismatch]
            .into();
    let errors = [
        ScrubError::Missing,
        ScrubError::Stale,
        ScrubError::Unexpected,
        ScrubError::ReadError,
        ScrubError::SizeMismatch,
        ScrubError::SnapsetInconsistency,
        ScrubError::ObjectInfoInconsistency,
    ];
    let shards = Vec::from(errors.map(|error| (member, [error].into())));
    let scrub = Scrub { deep: true, repair: false, distrust: Some(OsdId(0)) };
    ScrubRecord {
        written: version(300),
        stamp: Timestamp(101),
        deep_stamp: Timestamp(102),
        pass: Some(Pass { scrub, is_requested: true, after: Some(object("d")) }),
        findings: [(object("e"), Inconsistency { object: object("f"), version: 103, disputes, shards })]
            .into(),
        overflow: 104,
        unlistable: [member].into(),
    }
}

fn progress() -> Progress {
    Progress { committed_to: version(110), trim_to: version(108), clean: Epoch(9) }
}

pub fn write() -> Write {
    let change = ShardChange {
        object_info: Some(small_info(300)),
        source: generation(18),
        edits: vec![Edit::Put(1, "put".into()), Edit::Zero(2..3), Edit::Xor(4, "xor".into())],
        tables: vec![table_change()],
    };
    Write { entry: entry(300), previous: version(298), change: Some(change), progress: progress() }
}

fn to_replica() -> Vec<(&'static str, ToReplica)> {
    let activate = |history, start| {
        let (entries, head, committed_to) = (vec![entry(300)], version(302), version(296));
        let pg_started = Epoch(11);
        ToReplica::Activate(Box::new(Activation { history, entries, head, committed_to, pg_started, start }))
    };
    let read = |part| ToReplica::Call {
        id: CALL,
        call: Call::Read(Read { object: object("a"), stamp: version(16), part }),
    };
    let push = |end| {
        let data = vec![(generation(20), 16384, "one".into()), (generation(22), 0, Bytes::new())];
        let tables = vec![(table(TableKind::Header), vec![(Bytes::new(), "header".into())])];
        let push = Push { begin: Some(summary(30)), data, tables, end, ..Push::new(object("a")) };
        ToReplica::Call { id: CALL, call: Call::Push(push) }
    };
    let advance =
        |last_backfill| ToReplica::Advance { last_backfill, missing: vec![(object("a"), summary(30))] };
    let replaced = History::Replaced { valid: version(8), tail: tail(), dups: dups() };
    let query = PageQuery { from: "f".into(), prefix: "p".into(), max_entries: 3, ..PageQuery::everything() };
    let missing = vec![Shortfall { object: object("a"), need: summary(30), keep: version(28) }];
    let after = || Some(object("a"));
    vec![
        ("query", ToReplica::Query),
        ("get_log", ToReplica::GetLog),
        ("activate.shared", activate(History::Shared { base: version(8) }, Start::Serving { acting: true })),
        ("activate.replaced", activate(replaced, Start::Peered { started: Epoch(10) })),
        ("start", ToReplica::Start(progress())),
        ("write", ToReplica::Write(Box::new(write()))),
        ("write.bare", ToReplica::Write(Box::new(Write { change: None, ..write() }))),
        ("commit", ToReplica::Commit(progress())),
        ("lease", ToReplica::Lease { asked_at: Duration::MAX, duration: Duration::new(4, 1) }),
        ("read.record", read(Part::Record)),
        ("read.probe", read(Part::Probe)),
        ("read.data", read(Part::Data { view: generation(20), ranges: vec![0..1, 4096..8192] })),
        ("read.page", read(Part::Page { table: table(TableKind::Omap), query })),
        ("read.values", read(Part::Values { table: table(TableKind::Xattrs), keys: vec!["k".into()] })),
        ("push.more", push(PushEnd::More)),
        ("push.keep", push(PushEnd::Keep)),
        ("push.record", push(PushEnd::Record(small_info(30)))),
        ("scan", ToReplica::Scan { after: after(), limit: 100 }),
        ("advance.up_to", advance(LastBackfill::UpTo(None))),
        ("advance.scanned", advance(LastBackfill::Scanned)),
        ("reserve", ToReplica::Reserve { attempt: ATTEMPT, priority: 255, backfill: true }),
        ("release", ToReplica::Release),
        ("remove", ToReplica::Remove),
        ("survey", ToReplica::List { id: ListId::Scrub(0), after: after(), limit: 5 }),
        ("scrubbed", ToReplica::Scrubbed(Box::new(scrub_record()))),
        ("repaired", ToReplica::Repaired),
        ("degraded_writes", ToReplica::DegradedWrites(vec![(object("a"), object_at())])),
        ("list_holdings", ToReplica::ListHoldings { salvage: version(6), after: after(), limit: 5 }),
        (
            "take_history",
            ToReplica::TakeHistory(Box::new(NewHistory { tail: tail(), dups: dups(), missing })),
        ),
    ]
}

fn to_primary() -> Vec<(&'static str, ToPrimary)> {
    let returned = |returned| ToPrimary::Return { id: CALL, returned };
    let reservation = |verdict| ToPrimary::Reservation { attempt: ATTEMPT, verdict };
    let (chain, lease) = (vec![version(90), version(92)], Duration::new(3, 2));
    let stamps = || vec![(object("a"), version(16))];
    let damage = Box::new(Damage { suspects: vec![object("b")], record: ScrubRecord::default() });
    let list_page = ListPage { objects: vec![(object("a"), true)], end: Some(object("b")) };
    let holding = Holding {
        committed: object_at(),
        uncommitted: vec![entry(300)],
        record: Some(small_info(300)),
        earlier: vec![small_info(10)],
        is_missing: true,
    };
    let page = Some(Holdings { objects: vec![(object("b"), holding)], end: Some(object("c")) });
    let omap = OmapPage { entries: vec![("k".into(), "v".into())], more: true };
    vec![
        (
            "info",
            ToPrimary::Info(Info {
                exists: true,
                state: state(),
                tail: version(88),
                chain,
                lease,
                ..Info::default()
            }),
        ),
        (
            "log",
            ToPrimary::Log(LogCopy { tail: tail(), dups: dups(), entries: vec![entry(300), entry(301)] }),
        ),
        (
            "activated",
            ToPrimary::Activated { missing: stamps(), last_backfill: LastBackfill::Complete, damage },
        ),
        ("started", ToPrimary::Started),
        ("written", ToPrimary::Written { version: version(300) }),
        ("leased", ToPrimary::Leased { until: lease }),
        ("returned.record", returned(Returned::Record(small_info(30)))),
        ("returned.probed", returned(Returned::Probed { record: Some(small_info(30)), is_suspect: true })),
        ("returned.data", returned(Returned::Data(vec!["one".into(), Bytes::new(), "three".into()]))),
        ("returned.page", returned(Returned::Page(omap))),
        ("returned.pushed", returned(Returned::Pushed)),
        ("returned.stale", returned(Returned::Stale)),
        ("returned.failed", returned(Returned::Failed)),
        ("returned.gone", returned(Returned::Gone)),
        ("scanned", ToPrimary::Scanned { objects: stamps(), more: true }),
        ("backfilled", ToPrimary::Backfilled),
        ("free_space", ToPrimary::FreeSpace(FreeSpace { until_full: 1, on_disk: u64::MAX })),
        ("reservation.granted", reservation(Verdict::Granted)),
        ("reservation.preempted", reservation(Verdict::Preempted)),
        ("reservation.too_full", reservation(Verdict::TooFull)),
        ("surveyed", ToPrimary::Listed { id: ListId::Listing(3), page: Some(list_page) }),
        ("suspect", ToPrimary::Suspect(object("a"))),
        ("noted", ToPrimary::Noted),
        ("holdings", ToPrimary::Holdings { salvage: version(6), after: Some(object("a")), page }),
        ("cannot_write", ToPrimary::CannotWrite),
    ]
}
