//! Whether a write may take space.
//!
//! The map says which OSDs are full, but it is seconds late, and a small disk can fill in that time. So an
//! OSD that is running short tells its primaries how much space it has, ahead of each acknowledgement. A shard cannot
//! refuse a write that is in the log, so it is the primary that slows down and then refuses.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::limits::MAX_FULL_TRY_BYTES;
use spirula_ops::{Errno, Error, Op};
use spirula_osdmap::{Fullness, Layout, OsdId, OsdMap, Pool};

use crate::gauge::{Gauge, Held};

/// A worker's writes in flight may take this fraction of an OSD's free space, and one write more. The rest is left
/// for the other workers and primaries that write there.
const SHARE_OF_FREE_SPACE: u64 = 16;
/// One write may take this fraction of what a disk has left, since the store writes it twice at first, and other
/// writes are in flight too.
const SHARE_OF_DISK: u64 = 8;

/// The bytes that an OSD can still take.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FreeSpace {
    /// Until it counts as full.
    pub until_full: u64,
    /// Beyond this its file system may fail a write, which would stop the OSD.
    pub on_disk: u64,
}

impl FreeSpace {
    /// The OSD is not short of space, so writes to it are not counted.
    pub const AMPLE: Self = Self { until_full: u64::MAX, on_disk: u64::MAX };

    /// Whether an OSD has stopped being full, or stopped being short.
    pub(crate) fn relieves(self, before: Self) -> bool {
        self != before && (self == Self::AMPLE || before.until_full == 0 && self.until_full > 0)
    }
}

/// What a worker knows about space, here and on other OSDs.
pub(crate) struct KnownSpace {
    pub own: FreeSpace,
    /// The OSDs that are running short, each with when it said so.
    short: BTreeMap<OsdId, (FreeSpace, Duration)>,
    full_in_map: Option<OsdId>,
    writing: Gauge,
}

impl KnownSpace {
    pub fn new(map: &OsdMap) -> Self {
        let mut known_space = Self {
            own: FreeSpace::AMPLE,
            short: BTreeMap::new(),
            full_in_map: None,
            writing: Gauge::default(),
        };
        known_space.follow(map);
        known_space
    }

    pub fn follow(&mut self, map: &OsdMap) {
        self.full_in_map = map.fullest().filter(|(level, _)| *level == Fullness::Full).map(|(_, osd)| osd);
    }

    pub fn update(&mut self, osd: OsdId, free_space: FreeSpace, now: Duration) {
        match free_space {
            FreeSpace::AMPLE => self.short.remove(&osd),
            _ => self.short.insert(osd, (free_space, now)),
        };
    }

    /// Forgets old reports. An OSD that is still short of space says so again with each lease that it grants.
    pub fn forget_older(&mut self, age: Duration, now: Duration) {
        self.short.retain(|_, (_, heard)| now < *heard + age);
    }

    pub fn is_full(&self, osd: OsdId) -> bool {
        self.short.get(&osd).is_some_and(|(free_space, _)| free_space.until_full == 0)
    }

    /// Whether new writes should wait until those in flight are acknowledged, which brings news of the space left.
    pub fn must_wait_for_space(&self) -> bool {
        let bytes = self.writing.bytes();
        // What a full OSD still takes, such as a removal that makes a copy for a snapshot, comes out of its disk.
        let left = |free_space: &FreeSpace| {
            if free_space.until_full > 0 { free_space.until_full } else { free_space.on_disk }
        };
        bytes > 0
            && self
                .short
                .values()
                .any(|(free_space, _)| left(free_space) < bytes.saturating_mul(SHARE_OF_FREE_SPACE))
    }

    /// Counts a write as in flight, if any OSD is short of space.
    pub fn begin_write(&self, bytes: u64) -> Option<Held> {
        (!self.short.is_empty()).then(|| self.writing.add(bytes))
    }

    pub fn allowance(&self, members: impl Iterator<Item = OsdId>) -> Allowance {
        let mut allowance = Allowance { full: self.full_in_map, tightest: None };
        if self.short.is_empty() {
            return allowance;
        }
        for (osd, (free_space, _)) in members.filter_map(|osd| self.short.get_key_value(&osd)) {
            allowance.full = allowance.full.or((free_space.until_full == 0).then_some(*osd));
            allowance.tightest = allowance.tightest.into_iter().chain([(free_space.on_disk, *osd)]).min();
        }
        allowance
    }
}

/// The space that a request needs, which is known once it has run.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    pub adds: bool,
    pub lengthens: bool,
    /// What it adds to the shard that gets most.
    pub bytes: u64,
    /// What that shard must copy besides, because a snapshot shares it.
    pub copied: u64,
}

impl Demand {
    pub fn of(op: &Op, layout: Layout) -> Self {
        let bytes = if matches!(op, Op::OmapRemoveKeys { .. }) {
            // Removed keys take space until they are compacted away. A small removal is free, so that it succeeds on
            // any disk.
            op.volume().saturating_sub(MAX_FULL_TRY_BYTES)
        } else if !op.adds() {
            0
        } else if op.uses_omap() || matches!(op, Op::SetXattr { .. }) {
            op.volume()
        } else {
            op.volume().div_ceil(layout.k() as u64)
        };
        Self { adds: op.adds(), bytes, ..Self::default() }
    }

    pub fn add(&mut self, other: Self) {
        self.adds |= other.adds;
        self.lengthens |= other.lengthens;
        self.bytes += other.bytes;
        self.copied += other.copied;
    }

    pub fn total(self) -> u64 {
        self.bytes + self.copied
    }
}

/// What a PG's OSDs have space for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allowance {
    full: Option<OsdId>,
    /// The least space that any has left on its disk, and which OSD that is.
    tightest: Option<(u64, OsdId)>,
}

impl Allowance {
    /// The most that one write may take, if any of the OSDs is short of space.
    pub fn largest_write(self) -> Option<u64> {
        self.tightest.map(|(left, _)| left / SHARE_OF_DISK)
    }

    pub fn check(self, demand: Demand, full_try: bool, pool: &Pool) -> Result<(), Error> {
        let Demand { adds, lengthens, bytes, .. } = demand;
        let needs_space = lengthens || adds && !(full_try && bytes <= MAX_FULL_TRY_BYTES);
        let name = &pool.name;
        let (errno, message) = match (self.full, self.tightest) {
            _ if needs_space && pool.quota.is_reached => (
                Errno::EDQUOT,
                format!(
                    "pool {name} has reached its quota; delete data, or run `spirula osd pool set-quota`"
                ),
            ),
            (Some(osd), _) if needs_space => (
                Errno::ENOSPC,
                format!("no space left in pool {name}, because {osd} is full; delete data or add an OSD"),
            ),
            (_, Some((left, osd))) if bytes.max(adds.into()) > left / SHARE_OF_DISK => (
                Errno::ENOSPC,
                format!(
                    "no space left on the disk of {osd} for a write this large; delete data or add an OSD"
                ),
            ),
            (_, Some((left, osd))) if demand.total() > left / SHARE_OF_DISK => (
                Errno::ENOSPC,
                format!(
                    "no space left on the disk of {osd} for the copy of this object that a snapshot must keep; \
                     remove the snapshot, delete data or add an OSD"
                ),
            ),
            _ => return Ok(()),
        };
        Err(Error::new(errno, message))
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::{Epoch, PoolId};

    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn short_of(until_full: u64, on_disk: u64) -> KnownSpace {
        let mut known_space = KnownSpace::new(&OsdMap::default());
        known_space.update(OsdId(1), FreeSpace { until_full, on_disk }, SECOND);
        known_space
    }

    fn allows(known_space: &KnownSpace, member: u32, bytes: u64, full_try: bool) -> bool {
        let pool = Pool::new(PoolId(1), "data", Epoch(1), Layout::Replicated { size: 1 }, 1);
        let demand = Demand { adds: bytes > 0, bytes, ..Demand::default() };
        known_space.allowance([OsdId(member)].into_iter()).check(demand, full_try, &pool).is_ok()
    }

    #[test]
    fn a_full_member_allows_only_removals_and_small_tries_until_it_falls_silent() {
        let mut known_space = short_of(0, 1 << 30);
        assert!(allows(&known_space, 1, 0, false) && allows(&known_space, 1, MAX_FULL_TRY_BYTES, true));
        assert!(!allows(&known_space, 1, 1, false) && !allows(&known_space, 1, MAX_FULL_TRY_BYTES + 1, true));
        assert!(allows(&known_space, 2, 1, false));
        known_space.forget_older(4 * SECOND, 5 * SECOND);
        assert!(allows(&known_space, 1, 1, false));
    }

    #[test]
    fn nothing_but_a_removal_may_risk_the_end_of_a_disk() {
        assert!(allows(&short_of(100, 800), 1, 100, false) && !allows(&short_of(100, 800), 1, 101, false));
        assert!(allows(&short_of(0, 0), 1, 0, false) && !allows(&short_of(0, 0), 1, 1, true));
    }

    #[test]
    fn what_a_full_osd_still_takes_is_limited_by_its_disk() {
        let known_space = short_of(0, 1600);
        let _first = known_space.begin_write(100);
        assert!(!known_space.must_wait_for_space());
        let _second = known_space.begin_write(1);
        assert!(known_space.must_wait_for_space());
    }

    #[test]
    fn writes_in_flight_shrink_with_the_free_space_down_to_one() {
        let known_space = short_of(1600, 1 << 30);
        let first = known_space.begin_write(100);
        assert!(!known_space.must_wait_for_space());
        let second = known_space.begin_write(5000);
        assert!(known_space.must_wait_for_space());
        drop((first, second));
        assert!(!known_space.must_wait_for_space());
    }
}
