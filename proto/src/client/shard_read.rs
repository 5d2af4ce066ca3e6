//! Reads from shards and their answers, to and from the wire.

use spirula_ops::{Errno, Error, ReadRecord, ShardAnswer, ShardRead, ShardReadKind, Stamp, Tid, ToClient};
use spirula_osdmap::{Epoch, Shard, SnapId};

use super::wire;
use super::wire::part::Answer;
use super::wire::shard_read::Kind;

impl From<ShardRead> for wire::ShardRead {
    fn from(ShardRead { object, at_snap, shard, offset, length, kind }: ShardRead) -> Self {
        let kind = match kind {
            ShardReadKind::Record => Kind::Record(wire::Nothing {}),
            ShardReadKind::Stamped => Kind::Stamped(wire::Nothing {}),
            ShardReadKind::Leased { blocklist_epoch } => Kind::Leased(blocklist_epoch.0),
        };
        let (object, at_snap) = (Some(object.into()), at_snap.map(|snap| snap.0));
        Self { object, at_snap, shard: shard.0.into(), offset, length, kind: Some(kind) }
    }
}

impl TryFrom<wire::ShardRead> for ShardRead {
    type Error = Error;

    fn try_from(read: wire::ShardRead) -> Result<Self, Error> {
        let wire::ShardRead { object, at_snap, shard, offset, length, kind } = read;
        let kind = match kind {
            Some(Kind::Record(_)) => ShardReadKind::Record,
            Some(Kind::Stamped(_)) => ShardReadKind::Stamped,
            Some(Kind::Leased(epoch)) => ShardReadKind::Leased { blocklist_epoch: Epoch(epoch) },
            None => return Err(Error::new(Errno::EOPNOTSUPP, "this OSD does not know that kind of read")),
        };
        let no_shard = |_| Error::new(Errno::EINVAL, format!("no pool has a shard {shard}"));
        let shard = Shard(shard.try_into().map_err(no_shard)?);
        let object = object.unwrap_or_default().try_into()?;
        Ok(Self { object, at_snap: at_snap.map(SnapId), shard, offset, length, kind })
    }
}

impl From<Stamp> for wire::Stamp {
    fn from(Stamp { epoch, counter }: Stamp) -> Self {
        Self { epoch: epoch.0, counter }
    }
}

impl From<wire::Stamp> for Stamp {
    fn from(wire::Stamp { epoch, counter }: wire::Stamp) -> Self {
        Self { epoch: Epoch(epoch), counter }
    }
}

impl wire::Part {
    pub(super) fn new(tid: Tid, shard: Shard, answer: ShardAnswer) -> Self {
        let (answer, data) = match answer {
            ShardAnswer::Record { record: ReadRecord { size, version, stamps }, data } => {
                let stamps = stamps.into_iter().map(Into::into).collect();
                (Some(Answer::Record(wire::ReadRecord { size, version, stamps })), data)
            }
            ShardAnswer::Stamped { stamp, data } => (Some(Answer::Stamp(stamp.into())), data),
            ShardAnswer::Leased { data } => (Some(Answer::Leased(wire::Nothing {})), data),
            ShardAnswer::Refused => Default::default(),
        };
        Self { tid: tid.0, shard: shard.0.into(), answer, data }
    }
}

impl From<wire::Part> for ToClient {
    /// An answer that this release cannot understand counts as a refusal.
    fn from(wire::Part { tid, shard, answer, data }: wire::Part) -> Self {
        let shard = u8::try_from(shard).ok();
        let answer = match answer.filter(|_| shard.is_some()) {
            Some(Answer::Record(wire::ReadRecord { size, version, stamps })) => {
                let stamps = stamps.into_iter().map(Into::into).collect();
                ShardAnswer::Record { record: ReadRecord { size, version, stamps }, data }
            }
            Some(Answer::Stamp(stamp)) => ShardAnswer::Stamped { stamp: stamp.into(), data },
            Some(Answer::Leased(_)) => ShardAnswer::Leased { data },
            None => ShardAnswer::Refused,
        };
        Self::Part { tid: Tid(tid), shard: Shard(shard.unwrap_or_default()), answer }
    }
}
