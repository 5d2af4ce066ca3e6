//! Chooses a PG's OSDs by weighted rendezvous hashing, in integer arithmetic.
//!
//! Every OSD draws an exponentially distributed time for the PG, at a rate equal to its weight, and the
//! earliest take the positions. The earliest of a bucket's OSDs is itself such a draw at the bucket's weight,
//! so this picks as straw2 does on its way down the tree. But a change to one OSD leaves the draws of its
//! neighbours alone, and so moves less data.
//!
//! Stored data depends on every constant here. The golden vectors in the tests pin them.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BinaryHeap};

use crate::{Layout, Level, OsdId, OsdMap, PgId, Weight};

/// The OSDs that can hold data for pools of one failure-domain level.
pub(crate) struct Candidates(Vec<Candidate>);

struct Candidate {
    osd: OsdId,
    key: u64,
    domain: usize,
    /// 2^56 over the weight, so that a draw costs no division.
    slowness: u64,
    reweight: Weight,
}

impl Candidate {
    fn hash(&self, pg_key: u64, draw: u64) -> u64 {
        mix((pg_key ^ self.key).wrapping_add(draw.wrapping_mul(GOLDEN_RATIO)))
    }

    fn delay(&self, hash: u64) -> u64 {
        ((u128::from(minus_log2((hash >> 32) as u32)) * u128::from(self.slowness)) >> 32) as u64
    }

    /// Whether the OSD takes this PG. One with a reweight below 1 takes only that fraction of its PGs.
    fn accepts(&self, pg_key: u64) -> bool {
        self.reweight >= Weight::ONE || self.hash(pg_key, u64::MAX) >> 48 < u64::from(self.reweight.0)
    }
}

impl Candidates {
    pub(crate) fn new(map: &OsdMap, level: Level) -> Self {
        let mut domains = BTreeMap::new();
        let candidates = map.osds.iter().filter_map(|(id, osd)| {
            let slowness = (1_u64 << 56).checked_div(osd.crush_weight.0.into())?;
            let next = domains.len();
            let domain = *domains.entry(map.failure_domain(*id, level)?).or_insert(next);
            Some(Candidate { osd: *id, key: mix(id.0.into()), domain, slowness, reweight: osd.reweight })
        });
        Self(candidates.collect())
    }

    /// One OSD for each position, whether up or down, no two in the same failure domain.
    pub(crate) fn place(&self, pg: PgId, layout: Layout) -> Vec<Option<OsdId>> {
        let pg_key = mix(mix(u64::from(pg.pool.0) << 32 | u64::from(pg.seed)) ^ GOLDEN_RATIO);
        let mut selection =
            Selection { pg_key, positional: layout.is_erasure(), positions: vec![None; layout.size()] };
        if selection.positional {
            // Positions are first filled as if all OSDs were in, so that marking one out vacates its position and no
            // other.
            selection.run(&self.0, |_| true);
            for slot in &mut selection.positions {
                slot.take_if(|chosen| !chosen.accepts(pg_key));
            }
        }
        selection.run(&self.0, |candidate| candidate.accepts(pg_key));
        // Positions that are still empty may go to OSDs that turned the PG down, since an overloaded OSD is better than
        // a hole.
        selection.run(&self.0, |candidate| candidate.reweight > Weight::ZERO);
        selection.positions.iter().map(|slot| slot.map(|chosen| chosen.osd)).collect()
    }
}

struct Selection<'a> {
    pg_key: u64,
    /// Whether each draw is for one position, as shards need, or for any, as copies allow.
    positional: bool,
    positions: Vec<Option<&'a Candidate>>,
}

impl<'a> Selection<'a> {
    /// Fills empty positions until none is left, or no eligible OSD remains in an unused domain.
    ///
    /// An OSD that finds its position taken draws again, for the next position.
    fn run(&mut self, candidates: &'a [Candidate], eligible: impl Fn(&Candidate) -> bool) {
        let size = self.positions.len();
        let mut vacant = self.positions.iter().filter(|slot| slot.is_none()).count();
        if vacant == 0 {
            return;
        }
        let eligible_osds = candidates.iter().enumerate().filter(|(_, candidate)| eligible(candidate));
        let mut arrivals: BinaryHeap<_> = eligible_osds
            .map(|(index, candidate)| {
                Reverse((candidate.delay(candidate.hash(self.pg_key, 0)), index as u32, 0_u32))
            })
            .collect();
        while vacant > 0
            && let Some(Reverse((time, index, draw))) = arrivals.pop()
        {
            let candidate = &candidates[index as usize];
            if self.positions.iter().flatten().any(|chosen| chosen.domain == candidate.domain) {
                continue;
            }
            let position = if self.positional {
                (candidate.hash(self.pg_key, 0) as u32 as usize % size + draw as usize) % size
            } else {
                size - vacant
            };
            if self.positions[position].is_none() {
                self.positions[position] = Some(candidate);
                vacant -= 1;
            } else {
                let delay = candidate.delay(candidate.hash(self.pg_key, u64::from(draw) + 1));
                arrivals.push(Reverse((time.saturating_add(delay), index, draw + 1)));
            }
        }
    }
}

const GOLDEN_RATIO: u64 = 0x9e37_79b9_7f4a_7c15;

/// The finalizer of SplitMix64.
fn mix(value: u64) -> u64 {
    let value = (value ^ (value >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
    let value = (value ^ (value >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
    value ^ (value >> 31)
}

/// log2(1 + i/256) with 32 bits of fraction. Each squaring of the argument yields one bit.
static LOG2: [u64; 257] = {
    let mut table = [1 << 32; 257];
    let mut i = 0;
    while i < 256 {
        let (mut argument, mut log, mut bit) = ((256 + i as u128) << 54, 0, 0);
        while bit < 32 {
            argument = (argument * argument) >> 62;
            let carry = argument >> 63;
            log = log << 1 | carry as u64;
            argument >>= carry;
            bit += 1;
        }
        table[i] = log;
        i += 1;
    }
    table
};

/// -log2(fraction / 2^32) with 32 bits of fraction, which makes a uniform number an exponential one.
fn minus_log2(fraction: u32) -> u64 {
    let fraction = fraction | 1;
    let zeros = fraction.leading_zeros();
    let mantissa = fraction << zeros;
    let (step, within) = ((mantissa >> 23) as usize & 0xff, u64::from(mantissa & 0x7f_ffff));
    let log = LOG2[step] + (((LOG2[step + 1] - LOG2[step]) * within) >> 23);
    (u64::from(zeros + 1) << 32) - log
}

#[cfg(test)]
mod tests {
    use super::minus_log2;

    #[test]
    fn the_integer_logarithm_follows_the_real_one() {
        for fraction in (1..=u32::MAX).step_by(65_534).chain([u32::MAX]) {
            let real = -(f64::from(fraction) / 2_f64.powi(32)).log2();
            let ours = minus_log2(fraction) as f64 / 2_f64.powi(32);
            assert!((real - ours).abs() < 4e-6, "{fraction}: {ours} for {real}");
        }
    }
}
