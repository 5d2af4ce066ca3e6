//! What a client asks of one shard of an object, and what that shard answers.

use bytes::Bytes;
use spirula_osdmap::{Epoch, Layout, ObjectId, Shard, SnapId};

/// How many of an object's first `size` bytes fall on a shard. Parity is as long as shard 0.
pub fn shard_len(layout: Layout, size: u64, shard: Shard) -> u64 {
    let Layout::Erasure { k, stripe_unit, .. } = layout else { return size };
    let (unit, column) = (u64::from(stripe_unit), if shard.0 < k { u64::from(shard.0) } else { 0 });
    let width = unit * u64::from(k);
    size / width * unit + (size % width).saturating_sub(column * unit).min(unit)
}

/// A read of the bytes that one shard stores. The OSD answers at once, and asks no other OSD.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ShardRead {
    pub object: ObjectId,
    pub at_snap: Option<SnapId>,
    pub shard: Shard,
    /// Within the shard, and not within the object.
    pub offset: u64,
    /// The most bytes that the answer has. Zero asks for none.
    pub length: u64,
    pub kind: ShardReadKind,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ShardReadKind {
    /// The primary's part of a read across shards, with the object's record.
    Record,
    /// Another shard's part of such a read. It is valid only if the record names its stamp.
    Stamped,
    /// The whole of a read of the head, which the shard answers alone under its lease.
    Leased {
        /// The client knows of no later change to the blocklist.
        blocklist_epoch: Epoch,
    },
}

/// The last write that touched a shard's copy of an object. The default stands for no copy.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    pub epoch: Epoch,
    pub counter: u64,
}

/// What a client needs of an object's committed record, to check the shards' parts and put them together.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ReadRecord {
    pub size: u64,
    pub version: u64,
    /// One for each data shard.
    pub stamps: Vec<Stamp>,
}

/// In a read across shards, `data` may end early. The rest of that part is then zeros.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ShardAnswer {
    Record {
        record: ReadRecord,
        data: Bytes,
    },
    Stamped {
        stamp: Stamp,
        data: Bytes,
    },
    /// It is short only at the object's end.
    Leased {
        data: Bytes,
    },
    /// The client should ask the primary in the usual way.
    Refused,
}

impl ShardAnswer {
    pub fn data_mut(&mut self) -> Option<&mut Bytes> {
        match self {
            Self::Record { data, .. } | Self::Stamped { data, .. } | Self::Leased { data } => Some(data),
            Self::Refused => None,
        }
    }

    pub fn payload_len(&self) -> usize {
        match self {
            Self::Record { data, .. } | Self::Stamped { data, .. } | Self::Leased { data } => data.len(),
            Self::Refused => 0,
        }
    }
}
