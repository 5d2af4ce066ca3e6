//! One read that goes to the shards of its object: which are asked, and whether their answers make a right result.

use std::ops::Range;

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;
use spirula_ops::{
    ObjectRequest, Op, Output, ReadRecord, Reply, ShardAnswer, ShardRead, ShardReadKind, Stamp, Step,
    shard_len,
};
use spirula_osdmap::{Epoch, Layout, Membership, OsdId, PgShard, Shard};

use crate::gathered::Gathered;

/// The range of a plain read, which is a request of one `Read` that names its length.
pub(crate) fn plain_range(request: &ObjectRequest) -> Option<Range<u64>> {
    let [Step { op: Op::Read { offset, length }, may_fail: false }] = request.steps[..] else { return None };
    let end = offset.checked_add(length)?;
    (length > 0 && end <= MAX_OBJECT_SIZE).then_some(offset..end)
}

/// The part of a data shard that holds a range of the object. Parity holds none.
fn part_of(layout: Layout, range: &Range<u64>, shard: Shard) -> Range<u64> {
    if usize::from(shard.0) >= layout.k() {
        return 0..0;
    }
    shard_len(layout, range.start, shard)..shard_len(layout, range.end, shard)
}

fn data_shards(layout: Layout, range: &Range<u64>) -> impl Iterator<Item = Shard> {
    (0..layout.k() as u8).map(Shard).filter(move |shard| !part_of(layout, range, *shard).is_empty())
}

#[derive(Debug)]
pub(crate) struct Read {
    layout: Layout,
    range: Range<u64>,
    primary: PgShard,
    way: Way,
}

#[derive(Debug)]
enum Way {
    Leased { at: PgShard },
    Across { record: Option<(ReadRecord, Bytes)>, others: Vec<Part> },
}

/// A shard other than the primary, and its answer once that has come.
#[derive(Debug)]
struct Part {
    at: PgShard,
    answer: Option<Answer>,
}

#[derive(Debug)]
enum Answer {
    Stamped { stamp: Stamp, data: Bytes },
    Refused,
}

pub(crate) enum Verdict {
    Wait,
    Replied(Reply),
    Gathered(Gathered),
    /// The read must go to the primary in the usual way, because of this OSD's answer.
    Failed(OsdId),
}

impl Read {
    /// A read by one shard alone, if the range lies in one chunk. `choice` picks among the copies of a replicated pool.
    pub(crate) fn leased(members: &Membership, range: Range<u64>, choice: u64) -> Option<Self> {
        let Membership { layout, ref mapping, .. } = *members;
        let shard = {
            let mut shards = data_shards(layout, &range);
            shards.next().filter(|_| shards.next().is_none())?
        };
        let position = match layout {
            Layout::Erasure { .. } => shard.0.into(),
            Layout::Replicated { .. } => choice.checked_rem(mapping.acting.len() as u64)? as usize,
        };
        let at = PgShard { osd: (*mapping.acting.get(position)?)?, shard };
        Some(Self { layout, range, primary: mapping.primary?, way: Way::Leased { at } })
    }

    /// A read across shards, if every shard of the range is acting, each on an OSD of its own.
    pub(crate) fn across(members: &Membership, range: Range<u64>) -> Option<Self> {
        let Membership { layout, ref mapping, .. } = *members;
        let (primary, mut others) = (mapping.primary.filter(|_| layout.is_erasure())?, Vec::<Part>::new());
        for shard in data_shards(layout, &range).filter(|shard| *shard != primary.shard) {
            let osd = (*mapping.acting.get(usize::from(shard.0))?)?;
            if osd == primary.osd || others.iter().any(|part| part.at.osd == osd) {
                return None;
            }
            others.push(Part { at: PgShard { osd, shard }, answer: None });
        }
        Some(Self { layout, range, primary, way: Way::Across { record: None, others } })
    }

    pub(crate) fn primary(&self) -> OsdId {
        self.primary.osd
    }

    /// Each shard that is asked, with whether it has answered.
    fn shards(&self) -> impl Iterator<Item = (PgShard, bool)> {
        let (first, others) = match &self.way {
            Way::Leased { at } => ((*at, false), &[][..]),
            Way::Across { record, others } => ((self.primary, record.is_some()), &others[..]),
        };
        std::iter::once(first).chain(others.iter().map(|part| (part.at, part.answer.is_some())))
    }

    pub(crate) fn osds(&self) -> impl Iterator<Item = OsdId> {
        self.shards().map(|(at, _)| at.osd)
    }

    pub(crate) fn awaited(&self) -> impl Iterator<Item = OsdId> {
        self.shards().filter(|(_, has_answered)| !has_answered).map(|(at, _)| at.osd)
    }

    pub(crate) fn osd_of(&self, shard: Shard) -> Option<OsdId> {
        self.shards().find(|(at, _)| at.shard == shard).map(|(at, _)| at.osd)
    }

    /// What to ask of an OSD, if it is one of those that are asked.
    pub(crate) fn question(
        &self,
        osd: OsdId,
        request: &ObjectRequest,
        blocklist_epoch: Epoch,
    ) -> Option<ShardRead> {
        let (PgShard { shard, .. }, _) = self.shards().find(|(at, _)| at.osd == osd)?;
        let kind = match self.way {
            Way::Leased { .. } => ShardReadKind::Leased { blocklist_epoch },
            Way::Across { .. } if osd == self.primary.osd => ShardReadKind::Record,
            Way::Across { .. } => ShardReadKind::Stamped,
        };
        let Range { start, end } = part_of(self.layout, &self.range, shard);
        let (object, at_snap) = (request.object.clone(), request.at_snap);
        Some(ShardRead { object, at_snap, shard, offset: start, length: end - start, kind })
    }

    pub(crate) fn handle_answer(&mut self, shard: Shard, answer: ShardAnswer) -> Verdict {
        match (&mut self.way, answer) {
            (Way::Leased { .. }, ShardAnswer::Leased { data })
                if data.len() as u64 <= self.range.end - self.range.start =>
            {
                return Verdict::Replied(Reply { outputs: vec![Output::Data(data)], ..Reply::default() });
            }
            (Way::Leased { at }, _) => return Verdict::Failed(at.osd),
            (Way::Across { record: held, .. }, answer) if shard == self.primary.shard => match answer {
                ShardAnswer::Record { record, data } if record.stamps.len() == self.layout.k() => {
                    *held = Some((record, data));
                }
                _ => return Verdict::Failed(self.primary.osd),
            },
            (Way::Across { others, .. }, answer) => {
                if let Some(part) = others.iter_mut().find(|part| part.at.shard == shard) {
                    part.answer = Some(match answer {
                        ShardAnswer::Stamped { stamp, data } => Answer::Stamped { stamp, data },
                        _ => Answer::Refused,
                    });
                }
            }
        }
        self.judge()
    }

    /// The primary gave a committed record under its lease, and a copy with the stamp that the record names is right
    /// whenever it was read. A shard that the record shows to have nothing in the range is not waited for.
    fn judge(&self) -> Verdict {
        let Way::Across { record: Some((record, own)), others } = &self.way else { return Verdict::Wait };
        let range = self.range.start..record.size.clamp(self.range.start, self.range.end);
        let expected = |part: &Part| record.stamps[usize::from(part.at.shard.0)];
        let needed = || {
            others.iter().filter(|part| {
                expected(part) != Stamp::default() && !part_of(self.layout, &range, part.at.shard).is_empty()
            })
        };
        let is_wrong = |part: &&Part| match part.answer {
            Some(Answer::Stamped { stamp, .. }) => stamp != expected(part),
            Some(Answer::Refused) => true,
            None => false,
        };
        if let Some(part) = needed().find(is_wrong) {
            return Verdict::Failed(part.at.osd);
        }
        if needed().any(|part| part.answer.is_none()) {
            return Verdict::Wait;
        }
        let mut parts = vec![Bytes::new(); self.layout.k()];
        if let Some(part) = parts.get_mut(usize::from(self.primary.shard.0)) {
            *part = own.clone();
        }
        for part in needed() {
            if let Some(Answer::Stamped { data, .. }) = &part.answer {
                parts[usize::from(part.at.shard.0)] = data.clone();
            }
        }
        Verdict::Gathered(Gathered { version: record.version, layout: self.layout, range, parts })
    }
}
