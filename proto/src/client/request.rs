//! Requests, to and from the wire.

use bytes::Bytes;
use spirula_ops::{
    Errno, Error, FirstSent, ObjectRequest, Request, RequestId, SnapContext, Step, Target, Tid,
};
use spirula_osdmap::{ClientId, Epoch, ObjectId, PgId, PoolId, SnapId, Timestamp};

use super::wire;

impl From<ObjectId> for wire::ObjectName {
    fn from(id: ObjectId) -> Self {
        let [namespace, locator, name] =
            [id.namespace(), id.locator(), id.name()].map(Bytes::copy_from_slice);
        Self { namespace, locator, name }
    }
}

impl TryFrom<wire::ObjectName> for ObjectId {
    type Error = Error;

    fn try_from(object: wire::ObjectName) -> Result<Self, Error> {
        Ok(Self::with_locator(&object.namespace, &object.locator, &object.name)?)
    }
}

impl From<Request> for wire::Request {
    fn from(request: Request) -> Self {
        let target = match request.target {
            Target::Object(request) => wire::request::Target::Object(wire::ObjectRequest {
                object: Some(request.object.into()),
                at_snap: request.at_snap.map(|snap| snap.0),
                snap_seq: request.snap_context.seq.0,
                snaps: request.snap_context.snaps.into_iter().map(|snap| snap.0).collect(),
                mtime: request.mtime.0,
                full_try: request.full_try,
                steps: request.steps.into_iter().map(Into::into).collect(),
            }),
            Target::List { namespace, after, limit } => wire::request::Target::List(wire::ListRequest {
                namespace,
                after: after.map(Into::into),
                limit,
            }),
            Target::Shard(read) => wire::request::Target::ShardRead(read.into()),
        };
        Self {
            tid: request.id.tid.0,
            lowest_unanswered: request.lowest_unanswered.0,
            epoch: request.epoch.0,
            first_sent_epoch: request.first_sent.epoch.0,
            first_sent_at: request.first_sent.at.0,
            is_resend: request.is_resend,
            pool: request.pg.pool.0,
            pg_seed: request.pg.seed,
            target: Some(target),
        }
    }
}

impl wire::Request {
    /// The client is named by its stream, so that it cannot pass for another from one request to the next.
    pub(super) fn sent_by(self, client: ClientId) -> Result<Request, Error> {
        let target = match self.target {
            Some(wire::request::Target::Object(request)) => Target::Object(request.try_into()?),
            Some(wire::request::Target::List(list)) => Target::List {
                namespace: list.namespace,
                after: list.after.map(ObjectId::try_from).transpose()?,
                limit: list.limit,
            },
            Some(wire::request::Target::ShardRead(read)) => Target::Shard(read.try_into()?),
            None => return Err(Error::new(Errno::EOPNOTSUPP, "this OSD does not know that kind of request")),
        };
        Ok(Request {
            id: RequestId { client, tid: Tid(self.tid) },
            lowest_unanswered: Tid(self.lowest_unanswered),
            epoch: Epoch(self.epoch),
            first_sent: FirstSent { epoch: Epoch(self.first_sent_epoch), at: Timestamp(self.first_sent_at) },
            is_resend: self.is_resend,
            pg: PgId { pool: PoolId(self.pool), seed: self.pg_seed },
            target,
        })
    }
}

impl TryFrom<wire::ObjectRequest> for ObjectRequest {
    type Error = Error;

    fn try_from(sent: wire::ObjectRequest) -> Result<Self, Error> {
        let object = sent.object.unwrap_or_default().try_into()?;
        let steps = sent.steps.into_iter().map(Step::try_from).collect::<Result<Vec<_>, _>>()?;
        let mut request = Self::new(object, Timestamp(sent.mtime), steps);
        request.at_snap = sent.at_snap.map(SnapId);
        request.snap_context =
            SnapContext { seq: SnapId(sent.snap_seq), snaps: sent.snaps.into_iter().map(SnapId).collect() };
        request.full_try = sent.full_try;
        Ok(request)
    }
}
