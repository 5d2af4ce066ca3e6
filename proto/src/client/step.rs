//! Ops, to and from the wire.

use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{Comparison, Contents, Errno, Error, Op, Operand, Step};
use spirula_osdmap::SnapId;

use super::wire::step::Op as Wire;
use super::wire::{self, Blob, Extent, KeyRange, Keys, Nothing, Number, OmapScan, Pair, Pairs, Range};

const COMPARISONS: [(Comparison, wire::Comparison); 6] = [
    (Comparison::Equal, wire::Comparison::Equal),
    (Comparison::NotEqual, wire::Comparison::NotEqual),
    (Comparison::Greater, wire::Comparison::Greater),
    (Comparison::GreaterOrEqual, wire::Comparison::GreaterOrEqual),
    (Comparison::Less, wire::Comparison::Less),
    (Comparison::LessOrEqual, wire::Comparison::LessOrEqual),
];

pub(super) fn to_pairs(entries: Vec<(Bytes, Bytes)>) -> Vec<Pair> {
    entries.into_iter().map(|(key, value)| Pair { key, value }).collect()
}

pub(super) fn from_pairs(pairs: Vec<Pair>) -> Vec<(Bytes, Bytes)> {
    pairs.into_iter().map(|pair| (pair.key, pair.value)).collect()
}

pub(super) fn nanos(duration: Duration) -> u64 {
    duration.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl wire::Compare {
    fn new(key: Bytes, comparison: Comparison, operand: Operand) -> Self {
        let known = COMPARISONS.iter().find(|(ours, _)| *ours == comparison);
        let comparison = known.expect("the table has every comparison").1.into();
        match operand {
            Operand::Bytes(value) => Self { key, comparison, value, number: None },
            Operand::Number(number) => Self { key, comparison, value: Bytes::new(), number: Some(number) },
        }
    }

    fn relation(&self) -> Result<Comparison, Error> {
        let known = COMPARISONS.iter().find(|(_, theirs)| *theirs == self.comparison());
        known.map(|(ours, _)| *ours).ok_or_else(|| Error::new(Errno::EINVAL, "the comparison is unknown"))
    }
}

impl From<Step> for wire::Step {
    // `Op` is non-exhaustive, so the match needs a last arm. The lint refuses one that covers a known op.
    #[deny(clippy::wildcard_enum_match_arm)]
    fn from(step: Step) -> Self {
        let op = match step.op {
            Op::Create { exclusive } => Wire::Create(wire::Create { exclusive }),
            Op::Write { offset, data } => Wire::Write(Extent { offset, data }),
            Op::WriteFull { data } => Wire::WriteFull(Blob { data }),
            Op::Append { data } => Wire::Append(Blob { data }),
            Op::WriteSame { offset, length, data } => {
                Wire::WriteSame(wire::WriteSame { offset, length, data })
            }
            Op::Zero { offset, length } => Wire::Zero(Range { offset, length }),
            Op::Truncate { size } => Wire::Truncate(Number { value: size }),
            Op::Remove => Wire::Remove(Nothing {}),
            Op::Replace(all) => Wire::Replace(wire::Contents {
                data: all.data,
                xattrs: to_pairs(all.xattrs),
                omap_header: all.omap_header,
                omap: to_pairs(all.omap),
            }),
            Op::Rollback { snap } => Wire::Rollback(Number { value: snap.0 }),

            Op::Read { offset, length } => Wire::Read(Range { offset, length }),
            Op::SparseRead { offset, length } => Wire::SparseRead(Range { offset, length }),
            Op::Stat => Wire::Stat(Nothing {}),
            Op::CmpExt { offset, data } => Wire::CmpExt(Extent { offset, data }),
            Op::AssertExists => Wire::AssertExists(Nothing {}),
            Op::AssertVersion { version } => Wire::AssertVersion(Number { value: version }),
            Op::ListSnaps => Wire::ListSnaps(Nothing {}),

            Op::GetXattr { name } => Wire::GetXattr(Blob { data: name }),
            Op::GetXattrs => Wire::GetXattrs(Nothing {}),
            Op::SetXattr { name, value } => Wire::SetXattr(Pair { key: name, value }),
            Op::RemoveXattr { name } => Wire::RemoveXattr(Blob { data: name }),
            Op::CmpXattr { name, comparison, operand } => {
                Wire::CmpXattr(wire::Compare::new(name, comparison, operand))
            }

            Op::OmapGetKeys { after, limit } => {
                Wire::OmapGetKeys(OmapScan { after, prefix: Bytes::new(), limit })
            }
            Op::OmapGetValues { after, prefix, limit } => {
                Wire::OmapGetValues(OmapScan { after, prefix, limit })
            }
            Op::OmapGetByKeys { keys } => Wire::OmapGetByKeys(Keys { keys }),
            Op::OmapGetHeader => Wire::OmapGetHeader(Nothing {}),
            Op::OmapSet { entries } => Wire::OmapSet(Pairs { entries: to_pairs(entries) }),
            Op::OmapSetHeader { header } => Wire::OmapSetHeader(Blob { data: header }),
            Op::OmapRemoveKeys { keys } => Wire::OmapRemoveKeys(Keys { keys }),
            Op::OmapRemoveRange { start, end } => Wire::OmapRemoveRange(KeyRange { start, end }),
            Op::OmapClear => Wire::OmapClear(Nothing {}),
            Op::OmapCmp { key, comparison, value } => {
                Wire::OmapCmp(wire::Compare::new(key, comparison, Operand::Bytes(value)))
            }

            Op::Call { class, method, input } => Wire::Call(wire::Call { class, method, input }),

            Op::Watch { cookie, timeout } => {
                Wire::Watch(wire::Watch { cookie, timeout_nanos: nanos(timeout) })
            }
            Op::Unwatch { cookie } => Wire::Unwatch(Number { value: cookie }),
            Op::WatchPing { cookie } => Wire::WatchPing(Number { value: cookie }),
            Op::ListWatchers => Wire::ListWatchers(Nothing {}),
            Op::Notify { id, payload, timeout } => {
                Wire::Notify(wire::Notify { id, payload, timeout_nanos: nanos(timeout) })
            }
            Op::NotifyAck { id, cookie, payload } => Wire::NotifyAck(wire::NotifyAck { id, cookie, payload }),
            _ => return Self { may_fail: false, op: None },
        };
        Self { may_fail: step.may_fail, op: Some(op) }
    }
}

impl TryFrom<wire::Step> for Step {
    type Error = Error;

    fn try_from(step: wire::Step) -> Result<Self, Error> {
        let unknown = || Error::new(Errno::EOPNOTSUPP, "this OSD does not know one of the request's ops");
        let op = match step.op.ok_or_else(unknown)? {
            Wire::Create(wire::Create { exclusive }) => Op::Create { exclusive },
            Wire::Write(Extent { offset, data }) => Op::Write { offset, data },
            Wire::WriteFull(Blob { data }) => Op::WriteFull { data },
            Wire::Append(Blob { data }) => Op::Append { data },
            Wire::WriteSame(wire::WriteSame { offset, length, data }) => {
                Op::WriteSame { offset, length, data }
            }
            Wire::Zero(Range { offset, length }) => Op::Zero { offset, length },
            Wire::Truncate(Number { value }) => Op::Truncate { size: value },
            Wire::Remove(_) => Op::Remove,
            Wire::Replace(all) => Op::Replace(Box::new(Contents {
                data: all.data,
                xattrs: from_pairs(all.xattrs),
                omap_header: all.omap_header,
                omap: from_pairs(all.omap),
            })),
            Wire::Rollback(Number { value }) => Op::Rollback { snap: SnapId(value) },

            Wire::Read(Range { offset, length }) => Op::Read { offset, length },
            Wire::SparseRead(Range { offset, length }) => Op::SparseRead { offset, length },
            Wire::Stat(_) => Op::Stat,
            Wire::CmpExt(Extent { offset, data }) => Op::CmpExt { offset, data },
            Wire::AssertExists(_) => Op::AssertExists,
            Wire::AssertVersion(Number { value }) => Op::AssertVersion { version: value },
            Wire::ListSnaps(_) => Op::ListSnaps,

            Wire::GetXattr(Blob { data }) => Op::GetXattr { name: data },
            Wire::GetXattrs(_) => Op::GetXattrs,
            Wire::SetXattr(Pair { key, value }) => Op::SetXattr { name: key, value },
            Wire::RemoveXattr(Blob { data }) => Op::RemoveXattr { name: data },
            Wire::CmpXattr(test) => Op::CmpXattr {
                comparison: test.relation()?,
                name: test.key,
                operand: test.number.map_or(Operand::Bytes(test.value), Operand::Number),
            },

            Wire::OmapGetKeys(OmapScan { after, limit, .. }) => Op::OmapGetKeys { after, limit },
            Wire::OmapGetValues(OmapScan { after, prefix, limit }) => {
                Op::OmapGetValues { after, prefix, limit }
            }
            Wire::OmapGetByKeys(Keys { keys }) => Op::OmapGetByKeys { keys },
            Wire::OmapGetHeader(_) => Op::OmapGetHeader,
            Wire::OmapSet(Pairs { entries }) => Op::OmapSet { entries: from_pairs(entries) },
            Wire::OmapSetHeader(Blob { data }) => Op::OmapSetHeader { header: data },
            Wire::OmapRemoveKeys(Keys { keys }) => Op::OmapRemoveKeys { keys },
            Wire::OmapRemoveRange(KeyRange { start, end }) => Op::OmapRemoveRange { start, end },
            Wire::OmapClear(_) => Op::OmapClear,
            Wire::OmapCmp(wire::Compare { number: Some(_), .. }) => {
                return Err(Error::new(Errno::EINVAL, "omap values compare as bytes, not as numbers"));
            }
            Wire::OmapCmp(test) => {
                Op::OmapCmp { comparison: test.relation()?, key: test.key, value: test.value }
            }

            Wire::Call(wire::Call { class, method, input }) => Op::Call { class, method, input },

            Wire::Watch(wire::Watch { cookie, timeout_nanos }) => {
                Op::Watch { cookie, timeout: Duration::from_nanos(timeout_nanos) }
            }
            Wire::Unwatch(Number { value }) => Op::Unwatch { cookie: value },
            Wire::WatchPing(Number { value }) => Op::WatchPing { cookie: value },
            Wire::ListWatchers(_) => Op::ListWatchers,
            Wire::Notify(wire::Notify { id, payload, timeout_nanos }) => {
                Op::Notify { id, payload, timeout: Duration::from_nanos(timeout_nanos) }
            }
            Wire::NotifyAck(wire::NotifyAck { id, cookie, payload }) => Op::NotifyAck { id, cookie, payload },
        };
        Ok(Self { op, may_fail: step.may_fail })
    }
}
