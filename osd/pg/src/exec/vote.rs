//! Decides what an object really is when its shards differ. Where that is not certain, there is no answer.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use spirula_osdmap::{Layout, OsdId, PgShard, Shard};

use crate::code::Codec;
use crate::object_info::ObjectInfo;
use crate::version::Version;

pub(super) type Record = Option<Arc<ObjectInfo>>;

/// Decides from all the votes. If that settles nothing, it tries again without the OSD that an operator distrusts.
fn or_without<T, R>(
    votes: &[(PgShard, T)],
    distrust: Option<OsdId>,
    decide: impl Fn(&[&(PgShard, T)]) -> Option<R>,
) -> Option<R> {
    let without = |osd| Vec::from_iter(votes.iter().filter(|(at, _)| Some(at.osd) != osd));
    decide(&without(None)).or_else(|| decide(&without(Some(distrust?))))
}

fn most<T: Clone + PartialEq>(values: &[&T]) -> Option<T> {
    let wins = |value: &&&T| 2 * values.iter().filter(|other| other == value).count() > values.len();
    values.iter().find(wins).map(|value| (*value).clone())
}

/// What more than half of the shards hold.
pub(super) fn majority<T: Clone + PartialEq>(votes: &[(PgShard, T)], distrust: Option<OsdId>) -> Option<T> {
    or_without(votes, distrust, |votes| most(&Vec::from_iter(votes.iter().map(|(_, value)| value))))
}

fn version(record: &Record) -> Version {
    record.as_ref().map_or(Version::ZERO, |object_info| object_info.version)
}

/// The object's true record. `logged` is its version, if the log still has its last change.
pub(super) fn true_record(
    layout: Layout,
    copies: &[(PgShard, Record)],
    logged: Option<Version>,
    distrust: Option<OsdId>,
) -> Option<Record> {
    or_without(copies, distrust, |copies| {
        let (capable, others): (Vec<&(PgShard, Record)>, Vec<_>) =
            copies.iter().copied().partition(|(at, _)| layout.is_primary_capable(at.shard));
        let versions = || capable.iter().map(|(_, record)| version(record));
        let count = |wanted| versions().filter(|held| *held == wanted).count();
        let newest = logged.or_else(|| versions().max())?;
        let latest = capable.iter().map(|(_, record)| record).filter(|record| version(record) == newest);
        let latest = most(&Vec::from_iter(latest))?;
        let holders = others.iter().filter_map(|(at, record)| Some((at.shard, record.as_ref()?)));
        let is_certain = match &latest {
            _ if logged.is_some() => true,
            None => holders.count() < capable.len(),
            // The newest record usually wins, because an older one has missed a write. But it must outnumber the
            // shards with no record, where the object may have been deleted later. And no older version may outnumber
            // it, because it could then be of a write that was undone.
            Some(object_info) => {
                let agrees = |(shard, held): &(Shard, &Arc<ObjectInfo>)| {
                    held.stamp(layout, *shard) == object_info.stamp(layout, *shard)
                };
                count(Version::ZERO) < count(newest) + holders.filter(agrees).count()
                    && versions().all(|other| other == Version::ZERO || count(other) <= count(newest))
            }
        };
        is_certain.then_some(latest)
    })
}

/// One range of k different shards, from which that range of any other follows.
pub(super) struct Basis {
    known: Vec<(Shard, Bytes)>,
    /// The shards that were read and hold something else.
    pub outvoted: Vec<PgShard>,
}

impl Basis {
    pub fn derive(&self, codec: &Codec, wanted: Shard) -> Option<Bytes> {
        let held = self.known.iter().find(|(shard, _)| *shard == wanted);
        held.map(|(_, bytes)| bytes.clone()).or_else(|| codec.decode(wanted, &self.known))
    }
}

pub(super) enum Undecided {
    /// Too few shards could be read to derive the others.
    TooFew,
    /// The shards disagree, and nothing shows which is wrong.
    Disputed,
}

/// Checks parity against data in one range. The `empty` shards hold nothing of the object, so they are zeros.
pub(super) fn true_bytes(
    codec: &Codec,
    read: &[(PgShard, Bytes)],
    empty: &[(Shard, Bytes)],
    distrust: Option<OsdId>,
) -> Result<Basis, Undecided> {
    if !codec.layout.is_erasure() {
        let undecided = if read.is_empty() { Undecided::TooFew } else { Undecided::Disputed };
        let right = majority(read, distrust).ok_or(undecided)?;
        let outvoted = read.iter().filter(|(_, bytes)| *bytes != right).map(|(at, _)| *at).collect();
        return Ok(Basis { known: vec![(Shard(0), right)], outvoted });
    }
    let without = |suspect: Option<PgShard>| {
        let rest = read.iter().filter(|(at, _)| Some(*at) != suspect);
        let rest = Vec::from_iter(rest.map(|(at, bytes)| (at.shard, bytes.clone())).chain(empty.to_vec()));
        let distinct = BTreeMap::from_iter(rest.iter().cloned());
        let known = distinct.into_iter().take(codec.layout.k()).collect();
        let basis = Basis { known, outvoted: Vec::from_iter(suspect) };
        if basis.known.len() < codec.layout.k() {
            return Err(Undecided::TooFew);
        }
        let fits = rest.iter().all(|(shard, bytes)| basis.derive(codec, *shard).as_ref() == Some(bytes));
        if fits { Ok(basis) } else { Err(Undecided::Disputed) }
    };
    match without(None) {
        Err(Undecided::Disputed) => {}
        settled => return settled,
    }
    // A shard is a suspect if the others agree without it. With only one shard to spare, every shard is.
    let explains = |at: &PgShard| !matches!(without(Some(*at)), Err(Undecided::Disputed));
    let mut suspects = Vec::from_iter(read.iter().map(|(at, _)| *at).filter(explains));
    if suspects.len() > 1 {
        suspects.retain(|at| Some(at.osd) == distrust);
    }
    match suspects[..] {
        [wrong] => without(Some(wrong)).map_err(|_| Undecided::Disputed),
        _ => Err(Undecided::Disputed),
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::Epoch;

    use super::*;

    const LAYOUT: Layout = Layout::Erasure { k: 2, m: 2, stripe_unit: 16 };

    fn at(shard: usize) -> PgShard {
        PgShard { osd: OsdId(shard as u32), shard: Shard(shard as u8) }
    }

    fn numbered(counter: u64) -> Version {
        if counter == 0 { Version::ZERO } else { Version { epoch: Epoch(1), counter } }
    }

    /// Each primary-capable shard holds a version, where zero is no record.
    fn winner(held: &[u64], logged: Option<u64>, distrust: Option<u32>) -> Option<u64> {
        let record = |n: &u64| {
            (*n > 0).then(|| Arc::new(ObjectInfo { version: numbered(*n), ..ObjectInfo::default() }))
        };
        let copies = Vec::from_iter([0, 2, 3].map(at).into_iter().zip(held.iter().map(record)));
        let record = true_record(LAYOUT, &copies, logged.map(numbered), distrust.map(OsdId))?;
        Some(version(&record).counter)
    }

    #[test]
    fn the_newest_record_wins_unless_it_is_outvoted() {
        assert_eq!(winner(&[5, 7, 7], None, None), Some(7));
        assert_eq!(winner(&[5, 7], None, None), Some(7));
        assert_eq!(winner(&[0, 7, 7], None, None), Some(7));
        assert_eq!(winner(&[5, 5, 7], None, None), None);
        assert_eq!(winner(&[5, 5, 7], Some(7), None), Some(7));
        assert_eq!(winner(&[], None, None), None);
    }

    #[test]
    fn the_last_record_goes_only_on_the_word_of_the_log_or_an_operator() {
        assert_eq!(winner(&[0, 0, 7], None, None), None);
        assert_eq!(winner(&[0, 7], None, None), None);
        assert_eq!(winner(&[0, 0, 7], Some(0), None), Some(0));
        assert_eq!(winner(&[0, 0, 7], None, Some(3)), Some(0));
    }

    #[test]
    fn two_spare_shards_locate_one_wrong_shard_and_one_spare_only_detects_it() {
        let codec = Codec::new(LAYOUT);
        let data =
            Basis { known: vec![(Shard(0), "left".into()), (Shard(1), "rite".into())], outvoted: vec![] };
        let right = Vec::from_iter((0..4).map(|n| (at(n), data.derive(&codec, at(n).shard).unwrap())));
        for wrong in 0..3 {
            let mut read = right.clone();
            read[wrong].1 = "oops".into();
            let verdict = |read: &[(PgShard, Bytes)], distrust| {
                true_bytes(&codec, read, &[], distrust).ok()?.derive(&codec, at(wrong).shard)
            };
            assert_eq!(verdict(&read, None).as_ref(), Some(&right[wrong].1));
            assert_eq!(verdict(&read, Some(OsdId(3))).as_ref(), Some(&right[wrong].1));
            assert_eq!(verdict(&read[..3], None), None);
            assert_eq!(verdict(&read[..3], Some(at(wrong).osd)).as_ref(), Some(&right[wrong].1));
            read[3].1 = "also".into();
            assert_eq!(verdict(&read, None), None);
        }
    }
}
