//! What a client sends to an OSD, and what comes back.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use spirula_osdmap::{ClientId, Epoch, ObjectId, PgId, Shard, SnapId, Timestamp};

use crate::{Error, Output, ShardAnswer, ShardRead, Step};

/// A request's number. A client counts upwards from 1, and keeps the number when it resends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Tid(pub u64);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct RequestId {
    pub client: ClientId,
    pub tid: Tid,
}

/// The self-managed snapshots that a write must preserve. Pools with pool snapshots ignore it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct SnapContext {
    /// At least the newest snapshot's id.
    pub seq: SnapId,
    /// Newest first.
    pub snaps: Vec<SnapId>,
}

/// Ops on one object, which apply all or not at all. `Pool::request` makes one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectRequest {
    /// Its namespace, locator and name.
    pub object: ObjectId,
    /// Reads the object as it was at this snapshot. Such a request cannot write.
    pub at_snap: Option<SnapId>,
    /// Matters only if the request writes.
    pub snap_context: SnapContext,
    /// Becomes the object's mtime, if the request changes it.
    pub mtime: Timestamp,
    /// At a full disk or quota, it may still write a little, so long as the object's data gets no longer.
    /// It is for the bookkeeping of deletes.
    pub full_try: bool,
    /// Lets one shard answer a read alone, if the request is a single [`Read`](crate::Op::Read) of the head that lies
    /// within one chunk. The bytes are as current as the primary's, but the reply's version may be 0.
    pub balance_reads: bool,
    /// The ops, in the order that they apply.
    pub steps: Vec<Step>,
}

impl ObjectRequest {
    /// A request on the object as it is now, which preserves no self-managed snapshot.
    #[doc(hidden)]
    pub fn new(object: ObjectId, mtime: Timestamp, steps: impl IntoIterator<Item = impl Into<Step>>) -> Self {
        let steps = steps.into_iter().map(Into::into).collect();
        let snap_context = SnapContext::default();
        Self { object, at_snap: None, snap_context, mtime, full_try: false, balance_reads: false, steps }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Target {
    Object(ObjectRequest),
    /// A page of the PG's objects, from one namespace or from all.
    List {
        namespace: Option<Bytes>,
        after: Option<ObjectId>,
        limit: u32,
    },
    /// Clients send it only once the map requires release 2.
    Shard(ShardRead),
}

/// When a request was first sent. It tells whether a record of that attempt may have been dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FirstSent {
    pub epoch: Epoch,
    /// By the client's clock. Only other such stamps are compared with it.
    pub at: Timestamp,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    pub id: RequestId,
    /// The client will never resend anything below this, so older records of its writes can go.
    pub lowest_unanswered: Tid,
    /// The map by which the client chose this OSD.
    pub epoch: Epoch,
    pub first_sent: FirstSent,
    pub is_resend: bool,
    pub pg: PgId,
    pub target: Target,
}

/// What came of a request.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Reply {
    /// The object's version after the request. It grows with each change. It may be 0 for a request with
    /// [`balance_reads`](ObjectRequest::balance_reads).
    pub version: u64,
    /// One for each op that succeeded, so on an error their number is the index of the op that failed.
    pub outputs: Vec<Output>,
    /// Why it failed. Then it changed nothing, unless the error leaves that open: a timeout, a cancellation,
    /// the end of the connection, or [`Errno::OUTCOME_UNKNOWN`](crate::Errno::OUTCOME_UNKNOWN).
    pub error: Option<Error>,
}

impl From<Error> for Reply {
    fn from(error: Error) -> Self {
        Self { error: Some(error), ..Self::default() }
    }
}

/// A notify, as one watcher receives it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Notification {
    /// That of the watch.
    pub cookie: u64,
    /// Tells this notify from others.
    pub id: u64,
    /// Who sent it.
    pub notifier: ClientId,
    /// What the notifier gave.
    pub payload: Bytes,
}

/// Each request that an OSD receives ends in exactly one `Reply`, `Part` or `Dropped`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ToClient {
    Reply {
        tid: Tid,
        reply: Reply,
    },
    /// The answer to a [`Target::Shard`].
    Part {
        tid: Tid,
        shard: Shard,
        answer: ShardAnswer,
    },
    /// The PG's interval changed, at or before this epoch. This is only a hint to fetch maps: a client
    /// resends when *it* sees the interval change or its stream break, all of a PG's requests in order.
    Dropped {
        tid: Tid,
        epoch: Epoch,
    },
    /// A watcher can get the same notify twice, and acknowledges it each time.
    Notify(Notification),
    /// The object was removed, or the watch timed out.
    WatchLost {
        cookie: u64,
    },
}
