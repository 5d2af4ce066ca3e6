//! Every limit that can be checked without the object. Clients check first, to fail fast; OSDs check again.

use std::time::Duration;

use bytes::Bytes;
use spirula_osdmap::SnapId;

use crate::limits::*;
use crate::{Contents, Errno, Error, ObjectRequest, Op, Operand, Request, SnapContext, Target};

impl Request {
    pub fn check(&self) -> Result<(), Error> {
        // A request that counted itself as answered would let the PG drop the record by which its resend is recognized.
        if self.lowest_unanswered > self.id.tid {
            return invalid("a request's lowest unanswered id must not be above its own");
        }
        self.target.check()
    }
}

impl Target {
    pub fn check(&self) -> Result<(), Error> {
        match self {
            Self::Object(request) => request.check(),
            Self::Shard(read) => within_object(read.offset, read.length),
            Self::List { limit: 0, .. } => invalid("a listing must ask for at least one object"),
            Self::List { namespace, .. } => {
                let length = namespace.as_ref().map_or(0, Bytes::len);
                at_most(length, MAX_NAME, Errno::ENAMETOOLONG, "bytes in a namespace")
            }
        }
    }
}

impl ObjectRequest {
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Error> {
        let ops = || self.steps.iter().map(|step| &step.op);
        at_most(self.steps.len(), MAX_OPS, Errno::E2BIG, "ops in one request")?;
        ops().try_for_each(Op::check)?;
        at_most(ops().map(Op::volume).sum(), MAX_REQUEST_DATA, Errno::E2BIG, "bytes in one request")?;
        at_most(ops().map(Op::key_count).sum(), MAX_KEYS, Errno::E2BIG, "keys in one request")?;
        if self.steps.len() > 1 && ops().any(|op| matches!(op, Op::Notify { .. })) {
            return invalid("a notify must be the only op of its request");
        }
        if self.at_snap.is_some() && ops().any(Op::writes) {
            return Err(Error::new(Errno::EROFS, "a snapshot is read-only; write to the object itself"));
        }
        self.snap_context.check()
    }
}

impl SnapContext {
    /// `EINVAL` unless the ids are above 0, newest first and at most `seq`. `E2BIG` if there are too many.
    pub fn check(&self) -> Result<(), Error> {
        at_most(self.snaps.len(), MAX_SNAPS, Errno::E2BIG, "snapshots in a snap context")?;
        let descending = self.snaps.is_sorted_by(|newer, older| newer > older);
        if !descending || self.snaps.last() == Some(&SnapId(0)) {
            return invalid("a snap context must list distinct snapshot ids above 0, newest first");
        }
        if self.snaps.first().is_some_and(|newest| *newest > self.seq) {
            return invalid("a snap context's sequence number must not be below its newest snapshot");
        }
        Ok(())
    }
}

impl Op {
    #[doc(hidden)]
    pub fn check(&self) -> Result<(), Error> {
        self.check_arguments()?;
        at_most(self.volume(), MAX_REQUEST_DATA, Errno::E2BIG, "bytes in one op")?;
        at_most(self.key_count(), MAX_KEYS, Errno::E2BIG, "keys in one op")
    }

    fn check_arguments(&self) -> Result<(), Error> {
        use Op::*;
        match self {
            Write { offset, data } => within_object(*offset, data.len() as u64),
            WriteFull { data } | Append { data } => within_object(0, data.len() as u64),
            WriteSame { length, data, .. } if length.checked_rem(data.len() as u64) != Some(0) => {
                invalid("writesame needs a pattern that is not empty, and a length that is a multiple of it")
            }
            WriteSame { offset, length, .. } | Zero { offset, length } => within_object(*offset, *length),
            Truncate { size } => within_object(0, *size),
            Replace(contents) => contents.check(),
            Read { offset, length } | SparseRead { offset, length } => addressable(*offset, *length),
            CmpExt { offset, data } => addressable(*offset, data.len() as u64),

            GetXattr { name } | RemoveXattr { name } | CmpXattr { name, operand: Operand::Number(_), .. } => {
                xattr_name(name)
            }
            SetXattr { name, value } | CmpXattr { name, operand: Operand::Bytes(value), .. } => {
                xattr_name(name).and(xattr_bytes(name.len() + value.len()))
            }

            OmapGetKeys { after, .. } => omap_key(after),
            OmapGetValues { after: a, prefix: b, .. } | OmapRemoveRange { start: a, end: b } => {
                omap_key(a).and(omap_key(b))
            }
            OmapGetByKeys { keys } | OmapRemoveKeys { keys } => keys.iter().try_for_each(omap_key),
            OmapSet { entries } => omap_entries(entries),
            OmapSetHeader { header } => omap_value(header),
            OmapCmp { key, value, .. } => omap_key(key).and(omap_value(value)),

            Call { class, method, .. } => {
                let longest = class.len().max(method.len());
                at_most(longest, MAX_CLASS_NAME, Errno::ENAMETOOLONG, "bytes in a class's or method's name")
            }
            Watch { timeout, .. } => bounded_timeout(*timeout),
            Notify { payload, timeout, .. } => notify_payload(payload).and(bounded_timeout(*timeout)),
            NotifyAck { payload, .. } => notify_payload(payload),

            Create { .. } | Remove | Rollback { .. } | Stat | AssertExists | AssertVersion { .. } => Ok(()),
            ListSnaps | GetXattrs | OmapGetHeader | OmapClear => Ok(()),
            Unwatch { .. } | WatchPing { .. } | ListWatchers => Ok(()),
        }
    }

    /// The bytes that it carries or writes.
    #[doc(hidden)]
    pub fn volume(&self) -> u64 {
        match self {
            Self::WriteSame { length, data, .. } => (data.len() as u64).max(*length),
            other => other.payload_len() as u64,
        }
    }
}

impl Contents {
    fn check(&self) -> Result<(), Error> {
        within_object(0, self.data.len() as u64)?;
        self.xattrs.iter().try_for_each(|(name, _)| xattr_name(name))?;
        xattr_bytes(self.xattrs.iter().map(|(name, value)| name.len() + value.len()).sum())?;
        omap_value(&self.omap_header)?;
        omap_entries(&self.omap)
    }
}

fn invalid(rule: &str) -> Result<(), Error> {
    Err(Error::new(Errno::EINVAL, rule))
}

fn at_most<N: PartialOrd + std::fmt::Display>(n: N, limit: N, errno: Errno, what: &str) -> Result<(), Error> {
    if n > limit { Err(Error::new(errno, format!("{n} {what}; the limit is {limit}"))) } else { Ok(()) }
}

fn within_object(offset: u64, length: u64) -> Result<(), Error> {
    let end = u128::from(offset) + u128::from(length);
    at_most(end, MAX_OBJECT_SIZE.into(), Errno::EFBIG, "bytes in one object")
}

fn addressable(offset: u64, length: u64) -> Result<(), Error> {
    offset.checked_add(length).map_or_else(|| invalid("a range must end below 2^64"), |_| Ok(()))
}

fn xattr_name(name: &Bytes) -> Result<(), Error> {
    at_most(name.len(), MAX_XATTR_NAME, Errno::ENAMETOOLONG, "bytes in an xattr's name")
}

fn xattr_bytes(bytes: usize) -> Result<(), Error> {
    at_most(bytes as u64, MAX_XATTR_BYTES, Errno::EFBIG, "bytes in one object's xattrs")
}

fn omap_key(key: &Bytes) -> Result<(), Error> {
    at_most(key.len(), MAX_OMAP_KEY, Errno::ENAMETOOLONG, "bytes in an omap key")
}

fn omap_value(value: &Bytes) -> Result<(), Error> {
    at_most(value.len(), MAX_OMAP_VALUE, Errno::EFBIG, "bytes in an omap value or header")
}

fn omap_entries(entries: &[(Bytes, Bytes)]) -> Result<(), Error> {
    entries.iter().try_for_each(|(key, value)| omap_key(key).and(omap_value(value)))
}

fn notify_payload(payload: &Bytes) -> Result<(), Error> {
    at_most(payload.len(), MAX_NOTIFY_PAYLOAD, Errno::E2BIG, "bytes in a notify's payload")
}

fn bounded_timeout(timeout: Duration) -> Result<(), Error> {
    if timeout.is_zero() || timeout > Duration::from_secs(MAX_TIMEOUT_SECONDS) {
        return invalid(&format!("a timeout must be above 0 and at most {MAX_TIMEOUT_SECONDS} seconds"));
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::{ObjectId, Timestamp};

    use super::*;
    use crate::Step;

    fn request(ops: impl IntoIterator<Item = Op>) -> ObjectRequest {
        ObjectRequest {
            object: ObjectId::new(b"", b"a").unwrap(),
            at_snap: None,
            snap_context: SnapContext::default(),
            mtime: Timestamp(0),
            full_try: false,
            balance_reads: false,
            steps: ops.into_iter().map(Step::from).collect(),
        }
    }

    fn refusal(request: &ObjectRequest) -> Option<Errno> {
        request.check().err().map(|error| error.errno)
    }

    fn bytes(length: usize) -> Bytes {
        vec![0; length].into()
    }

    #[test]
    fn each_op_is_allowed_up_to_its_limit_and_no_further() {
        for over in [0, 1] {
            let end = MAX_OBJECT_SIZE + over as u64;
            let timeout = Duration::from_secs(MAX_TIMEOUT_SECONDS + over as u64);
            let cases = [
                (Op::Write { offset: end - 1, data: bytes(1) }, Errno::EFBIG),
                (Op::Truncate { size: end }, Errno::EFBIG),
                (Op::Zero { offset: 1, length: end - 1 }, Errno::EFBIG),
                (Op::WriteSame { offset: 0, length: 8 + over as u64, data: bytes(4) }, Errno::EINVAL),
                (Op::Read { offset: u64::MAX, length: over as u64 }, Errno::EINVAL),
                (Op::GetXattr { name: bytes(MAX_XATTR_NAME + over) }, Errno::ENAMETOOLONG),
                (Op::OmapRemoveKeys { keys: vec![bytes(MAX_OMAP_KEY + over)] }, Errno::ENAMETOOLONG),
                (Op::OmapSetHeader { header: bytes(MAX_OMAP_VALUE + over) }, Errno::EFBIG),
                (Op::NotifyAck { id: 1, cookie: 1, payload: bytes(MAX_NOTIFY_PAYLOAD + over) }, Errno::E2BIG),
                (Op::Watch { cookie: 1, timeout }, Errno::EINVAL),
            ];
            for (index, (op, errno)) in cases.into_iter().enumerate() {
                assert_eq!(refusal(&request([op])), (over == 1).then_some(errno), "case {index}");
            }
        }
    }

    #[test]
    fn offsets_near_the_top_do_not_wrap() {
        assert_eq!(refusal(&request([Op::Write { offset: u64::MAX, data: bytes(2) }])), Some(Errno::EFBIG));
        assert_eq!(refusal(&request([Op::Zero { offset: 2, length: u64::MAX }])), Some(Errno::EFBIG));
        assert_eq!(refusal(&request([Op::CmpExt { offset: u64::MAX, data: bytes(2) }])), Some(Errno::EINVAL));
    }

    #[test]
    fn limits_apply_to_the_sum_of_the_ops() {
        let fill = Op::WriteSame { offset: 0, length: MAX_OBJECT_SIZE, data: bytes(1) };
        assert_eq!(refusal(&request([fill.clone()])), None);
        assert_eq!(refusal(&request([fill.clone(), fill])), Some(Errno::E2BIG));
        assert_eq!(refusal(&request(vec![Op::Stat; MAX_OPS + 1])), Some(Errno::E2BIG));
    }

    #[test]
    fn a_notify_is_alone_and_a_snapshot_is_read_only() {
        let notify = Op::Notify { id: 1, payload: bytes(0), timeout: Duration::from_secs(1) };
        assert_eq!(refusal(&request([Op::Stat, notify])), Some(Errno::EINVAL));
        let at_snap = |op| ObjectRequest { at_snap: Some(SnapId(1)), ..request([op]) };
        assert_eq!(refusal(&at_snap(Op::Stat)), None);
        assert_eq!(refusal(&at_snap(Op::Remove)), Some(Errno::EROFS));
    }

    #[test]
    fn a_snap_context_is_sorted_newest_first() {
        let valid = |seq, snaps: &[u64]| {
            SnapContext { seq: SnapId(seq), snaps: snaps.iter().copied().map(SnapId).collect() }
                .check()
                .is_ok()
        };
        assert!(valid(0, &[]) && valid(5, &[4, 2]));
        assert!(!valid(5, &[2, 4]) && !valid(5, &[4, 4]) && !valid(3, &[4]) && !valid(3, &[0]));
    }
}
