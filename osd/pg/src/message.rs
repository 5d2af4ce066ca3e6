//! The messages that the shards of a PG send to each other. `format` says how they are encoded.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::OmapPage;
use spirula_osdmap::{Epoch, ObjectId, PgId, Shard};

use crate::change::ShardChange;
use crate::driver::Attempt;
use crate::free_space::FreeSpace;
use crate::holding::{Holdings, NewHistory, ObjectAt};
use crate::log::{DupOps, Entry, Log, Tail};
use crate::object_info::{ObjectInfo, ObjectSummary, Subject, Table};
use crate::overlay::{KeySpan, PageQuery};
use crate::shard::{Damage, LastBackfill, ScrubRecord, State};
use crate::shard_reads::{ReadTotals, ShardLease};
use crate::version::{Generation, Version, View};

#[derive(Clone, Debug)]
pub struct PeerMessage {
    pub(crate) pg: PgId,
    /// The epoch of the sender's map. The receiver waits for that map, and drops the message if a later interval has
    /// begun.
    pub(crate) epoch: Epoch,
    pub(crate) from: Shard,
    pub(crate) to: Shard,
    pub(crate) content: Content,
}

#[derive(Clone, Debug)]
pub(crate) enum Content {
    ToReplica(ToReplica),
    ToPrimary(ToPrimary),
}

impl From<ToReplica> for Content {
    fn from(message: ToReplica) -> Self {
        Self::ToReplica(message)
    }
}

impl From<ToPrimary> for Content {
    fn from(report: ToPrimary) -> Self {
        Self::ToPrimary(report)
    }
}

/// What the primary sends to a shard, its own included.
#[derive(Clone, Debug)]
pub(crate) enum ToReplica {
    Query,
    GetLog,
    Activate(Box<Activation>),
    /// Every member has activated, so the shard may store this interval as the PG's `last_epoch_started`.
    Start(Progress),
    Write(Box<Write>),
    Commit(Progress),
    /// Asks for a read lease. `asked_at` is on the primary's clock, and the answer adds the granted time to it.
    Lease {
        asked_at: Duration,
        duration: Duration,
    },
    Call {
        id: CallId,
        call: Call,
    },
    Scan {
        after: Option<ObjectId>,
        limit: usize,
    },
    /// Moves the backfill cursor, and names the objects behind it whose copies on this shard are wrong or absent.
    Advance {
        last_backfill: LastBackfill,
        missing: Vec<(ObjectId, ObjectSummary)>,
    },
    Reserve {
        attempt: Attempt,
        priority: u8,
        backfill: bool,
    },
    Release,
    /// The PG is clean without this stray, so the stray may delete its shard.
    Remove,
    /// Asks for a page of the shard's objects, including those in its missing set.
    List {
        id: ListId,
        after: Option<ObjectId>,
        limit: usize,
    },
    Scrubbed(Box<ScrubRecord>),
    /// One of the shard's copies needed repair, so its OSD adds one to its count of repairs.
    Repaired,
    // Release 1 does not know the rest, so they are sent only once the map requires release 2.
    /// Committed writes that a primary-capable shard has missed. A data shard keeps them until the PG is clean, so
    /// that a salvage can learn of them.
    DegradedWrites(Vec<(ObjectId, ObjectAt)>),
    ListHoldings {
        salvage: Version,
        after: Option<ObjectId>,
        limit: usize,
    },
    /// Ends a salvage by replacing the shard's log. The shard sends its [`Info`] again once that is durable.
    TakeHistory(Box<NewHistory>),
    /// Lets the shard answer clients' reads. It arrives behind every write that the primary has sent.
    ShardLease(ShardLease),
}

/// What a shard sends to the primary.
#[derive(Clone, Debug)]
pub(crate) enum ToPrimary {
    Info(Info),
    Log(LogCopy),
    /// The shard has stored its [`Activation`]. Each missing object comes with the stamp of the copy that the shard
    /// has instead.
    Activated {
        missing: Vec<(ObjectId, Version)>,
        last_backfill: LastBackfill,
        damage: Box<Damage>,
    },
    Started,
    /// The shard has synced the entry with this version.
    Written {
        version: Version,
    },
    Leased {
        until: Duration,
    },
    Return {
        id: CallId,
        returned: Returned,
    },
    Scanned {
        objects: Vec<(ObjectId, Version)>,
        more: bool,
    },
    Backfilled,
    /// The sender's OSD is running short of space, or has just stopped being short.
    FreeSpace(FreeSpace),
    Reservation {
        attempt: Attempt,
        verdict: Verdict,
    },
    /// `page` is absent if the shard's store failed to list its objects.
    Listed {
        id: ListId,
        page: Option<ListPage>,
    },
    /// The shard found its copy of this object damaged, and asks the primary to scrub it.
    Suspect(ObjectId),
    /// What the primary sent is durable. The primary does not wait for this. The shard sends it because only a
    /// message that waits for a sync makes the OSD sync.
    Noted,
    // Release 1 does not know the rest, so they are sent only once the map requires release 2.
    /// `page` is absent if the shard's store failed to list its objects.
    Holdings {
        salvage: Version,
        after: Option<ObjectId>,
        page: Option<Holdings>,
    },
    /// The shard cannot read the bytes that a write changes. It does nothing more until the PG peers again.
    CannotWrite,
    /// Asks for a [`ToReplica::ShardLease`]. `asked_at` is on the shard's clock, and the answer adds to it the time that
    /// the primary's own lease has left.
    WantLease {
        asked_at: Duration,
        served: ReadTotals,
    },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum ListId {
    Scrub(u64),
    Listing(u64),
}

#[derive(Clone, Debug)]
pub(crate) struct ListPage {
    /// Each object, with whether clients see it. They do not see one that has only clones left.
    pub objects: Vec<(ObjectId, bool)>,
    /// The last object that the page covers. It is absent if the page reaches the end of the PG.
    pub end: Option<ObjectId>,
}

/// A shard's durable state at the start of an interval.
#[derive(Clone, Debug, Default)]
pub(crate) struct Info {
    pub exists: bool,
    pub state: State,
    pub tail: Version,
    /// The last entry that the shard knows to be committed, and then each entry that it could still undo.
    pub chain: Vec<Version>,
    /// How much longer the read leases that the shard has granted can last.
    pub lease: Duration,
    /// Whether its missing set has any object. It is false until the map requires release 2.
    pub has_missing: bool,
}

#[derive(Clone, Debug)]
pub(crate) struct LogCopy {
    pub tail: Tail,
    pub dups: DupOps,
    pub entries: Vec<Entry>,
}

impl LogCopy {
    pub fn of(log: &Log) -> Self {
        Self {
            tail: log.tail.clone(),
            dups: log.dups.clone(),
            entries: log.after(Version::ZERO).cloned().collect(),
        }
    }

    pub fn into_log(self) -> Log {
        let mut log = Log::new(self.tail, self.dups);
        self.entries.into_iter().for_each(|entry| log.push(entry));
        log
    }
}

#[derive(Clone, Debug)]
pub(crate) struct Activation {
    pub history: History,
    /// The entries of the PG's log that touch the shard and that its own log lacks.
    pub entries: Vec<Entry>,
    pub head: Version,
    pub committed_to: Version,
    pub pg_started: Epoch,
    pub start: Start,
}

#[derive(Clone, Debug)]
pub(crate) enum History {
    /// The shard's log agrees with the PG's up to `base`, and the shard must undo its later entries.
    Shared { base: Version },
    /// The two logs have no entry in common, so the shard takes the PG's tail and is backfilled. Its own entries up
    /// to `valid` were committed.
    Replaced { valid: Version, tail: Tail, dups: DupOps },
}

#[derive(Clone, Copy, Debug)]
pub(crate) enum Start {
    Serving {
        acting: bool,
    },
    /// The acting set is below `min_size`, so the PG takes no writes. The shard now has the history of the interval
    /// `started`.
    Peered {
        started: Epoch,
    },
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Progress {
    pub committed_to: Version,
    pub trim_to: Version,
    /// The first epoch of this interval once the PG is clean in it, and zero until then.
    pub clean: Epoch,
}

#[derive(Clone, Debug)]
pub(crate) struct Write {
    pub entry: Entry,
    /// The last entry that touched this shard. The shard refuses the write unless that is the head of its log.
    pub previous: Version,
    /// Absent if the entry changes nothing, or the shard lacks the object.
    pub change: Option<ShardChange>,
    pub progress: Progress,
}

/// Names a read or a push: the primary's job that waits for it, and its place among that job's calls.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct CallId {
    pub job: u64,
    pub index: usize,
}

#[derive(Clone, Debug)]
pub(crate) enum Call {
    Read(Read),
    Push(Push),
}

#[derive(Clone, Debug)]
pub(crate) struct Read {
    pub object: ObjectId,
    pub stamp: Version,
    pub part: Part,
}

#[derive(Clone, Debug)]
pub(crate) enum Part {
    Record,
    /// The record as it is stored, whatever its stamp. A scrub compares these.
    Probe,
    Data {
        view: View,
        ranges: Vec<Range<u64>>,
    },
    Page {
        table: Table,
        query: PageQuery,
    },
    Values {
        table: Table,
        keys: Vec<Bytes>,
    },
    /// About `limit` of a generation's history rows, without their contents. Release 1 does not know it.
    Changes {
        subject: Subject,
        generation: Generation,
        span: KeySpan,
        limit: usize,
    },
}

#[derive(Clone, Debug)]
pub(crate) struct ChangePage {
    /// Each block or key, with the points of its history rows.
    pub changes: Vec<(Bytes, Vec<Version>)>,
    /// Where the next page starts, if there is one.
    pub next: Option<Bytes>,
}

/// Blocks or keys that a push replaces. The shard first deletes their live rows, and their history from a point on.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Clear {
    pub subject: Subject,
    pub generation: Generation,
    pub span: KeySpan,
    pub from: Version,
}

/// One step of giving a shard its copy of an object.
#[derive(Clone, Debug)]
pub(crate) struct Push {
    pub object: ObjectId,
    /// Only the first step has it. The shard then deletes its old copy, and counts the object as missing until the
    /// last step.
    pub begin: Option<ObjectSummary>,
    /// The first step of a patch has this in place of `begin`, and it is otherwise zero. The shard keeps the blocks and
    /// keys of its copy if that has this stamp, and otherwise refuses the push as [`Returned::Stale`].
    pub base: Version,
    /// Whether the copy may hold something that its new record does not need, which the shard must then delete.
    pub prunes: bool,
    pub clears: Vec<Clear>,
    /// Whole blocks of data, each run with its view and its offset in the shard. A run of a frozen view is one block,
    /// which is empty if it is zeros.
    pub data: Vec<(View, u64, Bytes)>,
    pub tables: Vec<(Table, Vec<(Bytes, Bytes)>)>,
    /// Keys that frozen views lack.
    pub absent: Vec<(Table, Vec<Bytes>)>,
    pub end: PushEnd,
}

impl Push {
    /// A step that changes nothing.
    pub fn new(object: ObjectId) -> Self {
        let (base, prunes, clears, data, tables, absent) = Default::default();
        Self { object, begin: None, base, prunes, clears, data, tables, absent, end: PushEnd::More }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum PushEnd {
    More,
    /// The shard keeps the record that it has, or its lack of one, and the object is no longer missing.
    Keep,
    Record(Arc<ObjectInfo>),
}

#[derive(Clone, Debug)]
pub(crate) enum Returned {
    Record(Arc<ObjectInfo>),
    /// `is_suspect` is true if a write has failed to read the copy since the last probe.
    Probed {
        record: Option<Arc<ObjectInfo>>,
        is_suspect: bool,
    },
    Data(Vec<Bytes>),
    Page(OmapPage),
    Changes(ChangePage),
    Pushed,
    /// The shard's copy does not have the stamp that the read named.
    Stale,
    /// The shard's disk failed the read.
    Failed,
    /// The shard's OSD went down before it answered.
    Gone,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Verdict {
    Granted,
    Preempted,
    TooFull,
}

impl ToReplica {
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Query => "query",
            Self::GetLog => "get_log",
            Self::Activate(_) => "activate",
            Self::Start(_) => "start",
            Self::Write(_) => "write",
            Self::Commit(_) => "commit",
            Self::Lease { .. } => "lease",
            Self::Call { call: Call::Read(_), .. } => "read",
            Self::Call { call: Call::Push(_), .. } => "push",
            Self::Scan { .. } => "scan",
            Self::Advance { .. } => "advance",
            Self::Reserve { .. } => "reserve",
            Self::Release => "release",
            Self::Remove => "remove",
            Self::List { .. } => "survey",
            Self::Scrubbed(_) => "scrubbed",
            Self::Repaired => "repaired",
            Self::DegradedWrites(_) => "degraded_writes",
            Self::ListHoldings { .. } => "list_holdings",
            Self::TakeHistory(_) => "take_history",
            Self::ShardLease(_) => "shard_lease",
        }
    }
}

impl ToPrimary {
    fn kind(&self) -> &'static str {
        match self {
            Self::Info(_) => "info",
            Self::Log(_) => "log",
            Self::Activated { .. } => "activated",
            Self::Started => "started",
            Self::Written { .. } => "written",
            Self::Leased { .. } => "leased",
            Self::Return { returned: Returned::Pushed, .. } => "pushed",
            Self::Return { .. } => "read_done",
            Self::Scanned { .. } => "scanned",
            Self::Backfilled => "backfilled",
            Self::FreeSpace(_) => "room",
            Self::Reservation { .. } => "reservation",
            Self::Listed { .. } => "surveyed",
            Self::Suspect(_) => "suspect",
            Self::Noted => "noted",
            Self::Holdings { .. } => "holdings",
            Self::CannotWrite => "cannot_write",
            Self::WantLease { .. } => "want_lease",
        }
    }
}

impl PeerMessage {
    pub fn pg(&self) -> PgId {
        self.pg
    }

    /// If it is a client's write, that client and the bytes of the shard that it changes. Only a shard that can become
    /// the primary is told the client.
    pub fn client_write(&self) -> Option<(spirula_osdmap::ClientId, u64)> {
        let Content::ToReplica(ToReplica::Write(write)) = &self.content else { return None };
        let ranges = write.change.iter().flat_map(|change| &change.edits).map(|edit| edit.range());
        let bytes = ranges.map(|range| range.end.saturating_sub(range.start)).fold(0, u64::saturating_add);
        Some((write.entry.logged_reply.as_ref()?.id.client, bytes))
    }

    /// A name for counting, such as `write`, `written`, `read` or `read_done`.
    pub fn kind(&self) -> &'static str {
        match &self.content {
            Content::ToReplica(message) => message.kind(),
            Content::ToPrimary(report) => report.kind(),
        }
    }
}
