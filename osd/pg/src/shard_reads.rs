//! The reads that clients send straight to a shard. Each is answered or refused at once, with no job and no queue.
//!
//! A shard shows only what the primary would show at that moment. It needs a lease, so that no later interval has
//! begun to take writes. It must have the object, and no uncommitted entry of it: a write is committed only once every
//! shard that it touches has its entry, so the bytes of such a shard are then the current ones.

use std::ops::Range;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{
    Errno, Error, ReadRecord, RequestId, ShardAnswer, ShardRead, ShardReadKind, Stamp, ToClient, shard_len,
};
use spirula_osdmap::{Epoch, ObjectId, Pool, Shard};
use spirula_store::StoreError;

use crate::code::is_zero;
use crate::env::Env;
use crate::object_info::{Body, ObjectInfo};
use crate::primary::Primary;
use crate::shard::{BLOCK, Replica, StoredShard};
use crate::version::Version;

/// A shard's right to answer clients, which ends no later than the primary's own lease.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct ShardLease {
    /// By the shard's clock.
    pub until: Duration,
    /// The primary's map when it gave the lease. The shard already had every write that ran under an older one.
    pub epoch: Epoch,
}

/// What a shard has served since it last told the primary.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct ReadTotals {
    pub reads: u64,
    pub bytes: u64,
}

enum Unserved {
    /// The reason is the name of a counter.
    Refused(&'static str),
    Absent,
    Damaged(StoreError),
}

impl From<StoreError> for Unserved {
    fn from(error: StoreError) -> Self {
        Self::Damaged(error)
    }
}

fn refuse_if(condition: bool, reason: &'static str) -> Result<(), Unserved> {
    if condition { Err(Unserved::Refused(reason)) } else { Ok(()) }
}

pub(crate) fn refuse(env: &mut Env, id: RequestId, shard: Shard, reason: &'static str) {
    env.count(reason);
    env.tell(id.client, ToClient::Part { tid: id.tid, shard, answer: ShardAnswer::Refused });
}

/// `primary` is given if this shard is the primary's own.
pub(crate) fn serve(
    env: &mut Env,
    pool: &Pool,
    replica: &mut Replica,
    primary: Option<&Primary>,
    id: RequestId,
    read: &ShardRead,
) {
    let (shard, object) = (read.shard, &read.object);
    match check(env, replica, primary, id, read).and_then(|()| answer(pool, &mut replica.stored, read)) {
        Ok(answer) => {
            // A read across shards is counted once, by the primary.
            replica.served.reads += u64::from(read.kind != ShardReadKind::Stamped);
            replica.served.bytes += answer.payload_len() as u64;
            env.tell(id.client, ToClient::Part { tid: id.tid, shard, answer });
        }
        Err(Unserved::Absent) if primary.is_some() && read.kind != ShardReadKind::Stamped => {
            replica.served.reads += 1;
            let message = format!("object {object} does not exist in pool {}", pool.name);
            env.reply(id, Error::new(Errno::ENOENT, message).into());
        }
        Err(Unserved::Absent) => refuse(env, id, shard, "shard_read_absent"),
        Err(Unserved::Refused(reason)) => refuse(env, id, shard, reason),
        Err(Unserved::Damaged(error)) => {
            tracing::warn!(shard = %replica.stored.id(), %object, %error, "cannot read a shard for a client");
            replica.report_suspect(env, object);
            refuse(env, id, shard, "shard_read_error");
        }
    }
}

/// Makes the reads of the store that [`serve`] would, so that it finds them in the caches.
pub(crate) fn read_ahead(pool: &Pool, stored: &mut StoredShard, read: &ShardRead) {
    let _ = answer(pool, stored, read);
}

/// Whether the shard's copy of the object is current, and this client may be shown it.
fn check(
    env: &Env,
    replica: &Replica,
    primary: Option<&Primary>,
    id: RequestId,
    ShardRead { object, kind, .. }: &ShardRead,
) -> Result<(), Unserved> {
    let (now, stored) = (env.now.monotonic, &replica.stored);
    refuse_if(env.map().blocklist.contains_key(&id.client), "shard_read_blocklisted")?;
    let is_uncommitted = match primary {
        Some(primary) => {
            let active = primary.serving_reads(now).ok_or(Unserved::Refused("shard_read_no_lease"))?;
            refuse_if(active.knows_of_damage(), "shard_read_damaged_pg")?;
            active.has_uncommitted(object)
        }
        None => {
            let lease = replica.lease(now).ok_or(Unserved::Refused("shard_read_no_lease"))?;
            match *kind {
                ShardReadKind::Record => return Err(Unserved::Refused("shard_read_not_primary")),
                ShardReadKind::Stamped => {}
                // A primary with an older map may yet take a write from a client that the reader knows to be fenced.
                // The primary itself has the reader's map, since a request waits for that.
                ShardReadKind::Leased { blocklist_epoch } => {
                    refuse_if(lease.epoch < blocklist_epoch, "shard_read_old_lease")?
                }
            }
            stored.log.after(stored.state.committed_to).any(|entry| entry.object == *object)
        }
    };
    refuse_if(is_uncommitted, "shard_read_uncommitted")?;
    let is_missing = stored.missing.contains_key(object) || !stored.state.last_backfill.covers(object);
    refuse_if(is_missing || stored.disk.suspects.contains(object), "shard_read_missing")
}

fn answer(pool: &Pool, stored: &mut StoredShard, read: &ShardRead) -> Result<ShardAnswer, Unserved> {
    let &ShardRead { ref object, at_snap, shard, offset, length, kind } = read;
    let layout = pool.layout;
    let is_leased = matches!(kind, ShardReadKind::Leased { .. });
    let is_parity = usize::from(shard.0) >= layout.k();
    refuse_if(is_parity && length > 0 || is_leased && at_snap.is_some(), "shard_read_invalid")?;

    let record = stored.disk.record(object)?.ok_or(Unserved::Absent)?;
    let body = match at_snap {
        Some(snap) => record.body_at(snap).filter(|_| !pool.snaps.is_removed(snap)),
        None => record.head.as_ref(),
    };
    let body = body.ok_or(Unserved::Absent)?;
    let end = shard_len(layout, body.size, shard).clamp(offset, offset + length);
    let data = bytes(stored, object, body, offset..end)?;
    let stamp = |shard| stamp(&record, pool, shard);
    Ok(match kind {
        ShardReadKind::Record => {
            let stamps = (0..layout.k() as u8).map(Shard).map(stamp).collect();
            let record = ReadRecord { size: body.size, version: body.user_version, stamps };
            ShardAnswer::Record { record, data }
        }
        ShardReadKind::Stamped => ShardAnswer::Stamped { stamp: stamp(shard), data },
        ShardReadKind::Leased { .. } => {
            // Only a primary-capable shard is told of every change of size. Any other knows that the object reaches the
            // end of the range only if it stores something there or beyond, since all past the object's end is zeros.
            let is_within = layout.is_primary_capable(shard)
                || end == offset + length
                    && (data.last().is_some_and(|last| *last != 0)
                        || !is_zero(&bytes(stored, object, body, end..end + BLOCK)?));
            refuse_if(!is_within, "shard_read_hole")?;
            ShardAnswer::Leased { data }
        }
    })
}

fn stamp(record: &ObjectInfo, pool: &Pool, shard: Shard) -> Stamp {
    let Version { epoch, counter } = record.stamp(pool.layout, shard);
    Stamp { epoch, counter }
}

fn bytes(
    stored: &StoredShard,
    object: &ObjectId,
    body: &Body,
    range: Range<u64>,
) -> Result<Bytes, StoreError> {
    if range.is_empty() {
        return Ok(Bytes::new());
    }
    stored.disk.blocks(&*stored.disk.store, object, body.data, body.size).read(range)
}
