//! The layouts of version 1 that shards only send to each other.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;

use super::{
    ClientReplies, Edit, Entry, Fill, Generation, Meta, ObjectAt, ObjectId, OmapPage, PgId, ScrubRecord,
    Standing, State, Table, TableChange, Tail, Version, layouts,
};

layouts! {
    pub struct PeerMessage {
        pub pg: PgId,
        pub epoch: u32,
        pub from: u8,
        pub to: u8,
        pub content: Content,
    }

    pub enum Content {
        Order(Order),
        Report(Report),
    }

    pub enum Order {
        Query,
        GetLog,
        Activate(Activation),
        Start(Progress),
        Write(Write),
        Commit(Progress),
        Lease { asked_at: Duration, duration: Duration },
        Call { id: CallId, call: Call },
        Scan { after: Option<ObjectId>, limit: u64 },
        Advance { fill: Fill, missing: Vec<(ObjectId, Standing)> },
        Reserve { attempt: Attempt, priority: u8, backfill: bool },
        Release,
        Remove,
        Survey { id: SurveyId, after: Option<ObjectId>, limit: u64 },
        Scrubbed(ScrubRecord),
        Repaired,
        // Release 1 does not know the rest.
        DegradedWrites(Vec<(ObjectId, ObjectAt)>),
        ListHoldings { salvage: Version, after: Option<ObjectId>, limit: u64 },
        TakeHistory(NewHistory),
    }

    pub enum Report {
        Info(Info),
        Log(LogCopy),
        Activated { missing: Vec<(ObjectId, Version)>, fill: Fill, damage: Damage },
        Started,
        Written { version: Version },
        Leased { until: Duration },
        Return { id: CallId, returned: Returned },
        Scanned { objects: Vec<(ObjectId, Version)>, more: bool },
        Backfilled,
        Room(Room),
        Reservation { attempt: Attempt, verdict: Verdict },
        Surveyed { id: SurveyId, survey: Option<Survey> },
        Suspect(ObjectId),
        Noted,
        // Release 1 does not know the rest.
        Holdings { salvage: Version, after: Option<ObjectId>, page: Option<Holdings> },
        CannotWrite,
    }

    pub struct Info {
        pub exists: bool,
        pub state: State,
        pub tail: Version,
        pub chain: Vec<Version>,
        pub lease: Duration,
    }

    pub struct LogCopy {
        pub tail: Tail,
        pub remembered: Remembered,
        pub entries: Vec<Entry>,
    }

    pub struct Remembered {
        pub clients: Vec<(u64, ClientReplies)>,
    }

    pub struct Activation {
        pub history: History,
        pub entries: Vec<Entry>,
        pub head: Version,
        pub committed_to: Version,
        pub pg_started: u32,
        pub start: Start,
    }

    pub enum History {
        Shared { base: Version },
        Replaced { valid: Version, tail: Tail, remembered: Remembered },
    }

    pub enum Start {
        Serving { acting: bool },
        Peered { started: u32 },
    }

    pub struct Damage {
        pub suspects: Vec<ObjectId>,
        pub record: ScrubRecord,
    }

    pub struct Progress {
        pub committed_to: Version,
        pub trim_to: Version,
        pub clean: u32,
    }

    pub struct Write {
        pub entry: Entry,
        pub previous: Version,
        pub change: Option<ShardChange>,
        pub progress: Progress,
    }

    pub struct ShardChange {
        pub meta: Option<Meta>,
        pub source: Generation,
        pub edits: Vec<Edit>,
        pub tables: Vec<TableChange>,
    }

    pub struct CallId {
        pub job: u64,
        pub index: u64,
    }

    pub enum Call {
        Read(Read),
        Push(Push),
    }

    pub struct Read {
        pub object: ObjectId,
        pub stamp: Version,
        pub part: Part,
    }

    pub enum Part {
        Record,
        Probe,
        Data { generation: Generation, ranges: Vec<Range<u64>> },
        Page { table: Table, query: PageQuery },
        Values { table: Table, keys: Vec<Bytes> },
    }

    pub struct PageQuery {
        pub from: Bytes,
        pub prefix: Bytes,
        pub max_entries: u64,
        pub max_bytes: u64,
        pub with_values: bool,
    }

    pub struct Push {
        pub object: ObjectId,
        pub begin: Option<Standing>,
        pub data: Vec<(Generation, u64, Bytes)>,
        pub tables: Vec<(Table, Vec<(Bytes, Bytes)>)>,
        pub end: PushEnd,
    }

    pub enum PushEnd {
        More,
        Keep,
        Record(Meta),
    }

    pub enum Returned {
        Record(Meta),
        Probed { record: Option<Meta>, is_suspect: bool },
        Data(Vec<Bytes>),
        Page(OmapPage),
        Pushed,
        Stale,
        Failed,
        Gone,
    }

    pub struct Attempt {
        pub interval: u32,
        pub serial: u64,
    }

    pub enum Verdict {
        Granted,
        Preempted,
        TooFull,
    }

    pub struct Room {
        pub until_full: u64,
        pub on_disk: u64,
    }

    pub enum SurveyId {
        Scrub(u64),
        Listing(u64),
    }

    pub struct Survey {
        pub objects: Vec<(ObjectId, bool)>,
        pub end: Option<ObjectId>,
    }

    pub struct Holdings {
        pub objects: Vec<(ObjectId, Holding)>,
        pub end: Option<ObjectId>,
    }

    pub struct Holding {
        pub committed: ObjectAt,
        pub uncommitted: Vec<Entry>,
        pub record: Option<Meta>,
        pub earlier: Vec<Meta>,
        pub is_missing: bool,
    }

    pub struct NewHistory {
        pub tail: Tail,
        pub remembered: Remembered,
        pub missing: Vec<Shortfall>,
    }

    pub struct Shortfall {
        pub object: ObjectId,
        pub need: Standing,
        pub keep: Version,
    }
}

impl PeerMessage {
    /// The bytes that are empty in the encoded header, and that travel beside it in this order.
    pub fn payloads(&mut self) -> Vec<&mut Bytes> {
        match &mut self.content {
            Content::Order(Order::Write(write)) => {
                let edits = write.change.iter_mut().flat_map(|change| &mut change.edits);
                Vec::from_iter(edits.filter_map(|edit| match edit {
                    Edit::Put(_, bytes) | Edit::Xor(_, bytes) => Some(bytes),
                    Edit::Zero(_) => None,
                }))
            }
            Content::Order(Order::Call { call: Call::Push(push), .. }) => {
                push.data.iter_mut().map(|(_, _, bytes)| bytes).collect()
            }
            Content::Report(Report::Return { returned: Returned::Data(parts), .. }) => {
                parts.iter_mut().collect()
            }
            // These enums never gain a variant.
            Content::Order(_) | Content::Report(_) => Vec::new(),
        }
    }
}
