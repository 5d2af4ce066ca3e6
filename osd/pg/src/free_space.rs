//! Whether a write may take space.
//!
//! The map says which OSDs are full, but it is seconds late, and a small disk fills in less. So an OSD that is
//! running short tells its primaries how much room it has, ahead of each acknowledgement. A shard cannot refuse
//! a write that is in the log, so it is the primary that slows down and then refuses.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use spirula_ops::limits::MAX_FULL_TRY_BYTES;
use spirula_ops::{Errno, Error, Op};
use spirula_osdmap::{Fullness, Layout, OsdId, OsdMap, Pool};

use crate::gauge::{Gauge, Held};

/// A worker keeps at most this fraction of an OSD's room in flight, and one write, since others write there too.
const SHARE_OF_ROOM: u64 = 16;
/// A write may take this fraction of what a disk has left. It is stored twice at first, and is not alone.
const SHARE_OF_DISK: u64 = 8;

/// The bytes that an OSD can still take.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Room {
    pub until_full: u64,
    /// Beyond this its file system may fail a write, which would stop it.
    pub on_disk: u64,
}

impl Room {
    /// So much that nobody need keep count.
    pub const AMPLE: Self = Self { until_full: u64::MAX, on_disk: u64::MAX };

    /// Whether an OSD has stopped being full, or stopped being short.
    pub(crate) fn relieves(self, before: Self) -> bool {
        self != before && (self == Self::AMPLE || before.until_full == 0 && self.until_full > 0)
    }
}

/// What a worker knows about space, here and on other OSDs.
pub(crate) struct Rooms {
    pub own: Room,
    /// The OSDs that are running short, each with when it said so.
    short: BTreeMap<OsdId, (Room, Duration)>,
    full_in_map: Option<OsdId>,
    writing: Gauge,
}

impl Rooms {
    pub fn new(map: &OsdMap) -> Self {
        let mut rooms =
            Self { own: Room::AMPLE, short: BTreeMap::new(), full_in_map: None, writing: Gauge::default() };
        rooms.follow(map);
        rooms
    }

    pub fn follow(&mut self, map: &OsdMap) {
        self.full_in_map = map.fullest().filter(|(level, _)| *level == Fullness::Full).map(|(_, osd)| osd);
    }

    pub fn hear(&mut self, osd: OsdId, room: Room, now: Duration) {
        match room {
            Room::AMPLE => self.short.remove(&osd),
            _ => self.short.insert(osd, (room, now)),
        };
    }

    /// An OSD that is still short says so with each lease.
    pub fn forget_older(&mut self, age: Duration, now: Duration) {
        self.short.retain(|_, (_, heard)| now < *heard + age);
    }

    pub fn is_full(&self, osd: OsdId) -> bool {
        self.short.get(&osd).is_some_and(|(room, _)| room.until_full == 0)
    }

    /// Whether writes should wait until those in flight have been measured.
    pub fn is_cramped(&self) -> bool {
        let bytes = self.writing.bytes();
        // What a full OSD still takes, such as a removal that makes a copy for a snapshot, comes out of its disk.
        let left = |room: &Room| if room.until_full > 0 { room.until_full } else { room.on_disk };
        bytes > 0 && self.short.values().any(|(room, _)| left(room) < bytes.saturating_mul(SHARE_OF_ROOM))
    }

    /// Counts a write as in flight, unless nobody is short.
    pub fn begin_write(&self, bytes: u64) -> Option<Held> {
        (!self.short.is_empty()).then(|| self.writing.add(bytes))
    }

    pub fn allowance(&self, members: impl Iterator<Item = OsdId>) -> Allowance {
        let mut allowance = Allowance { full: self.full_in_map, tightest: None };
        if self.short.is_empty() {
            return allowance;
        }
        for (osd, (room, _)) in members.filter_map(|osd| self.short.get_key_value(&osd)) {
            allowance.full = allowance.full.or((room.until_full == 0).then_some(*osd));
            allowance.tightest = allowance.tightest.into_iter().chain([(room.on_disk, *osd)]).min();
        }
        allowance
    }
}

/// What a request turned out to take.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Demand {
    pub adds: bool,
    pub lengthens: bool,
    /// On the shard that gets most.
    pub bytes: u64,
    /// What that shard must copy besides, because a snapshot shares it.
    pub copied: u64,
}

impl Demand {
    pub fn of(op: &Op, layout: Layout) -> Self {
        let bytes = match op {
            // The keys are stored until they are compacted away. A few must pass on any disk.
            Op::OmapRemoveKeys { .. } => op.volume().saturating_sub(MAX_FULL_TRY_BYTES),
            op if !op.adds() => 0,
            Op::SetXattr { .. } => op.volume(),
            op if op.uses_omap() => op.volume(),
            op => op.volume().div_ceil(layout.k() as u64),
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

/// What a PG's OSDs have room for.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Allowance {
    full: Option<OsdId>,
    /// The least that any has on its disk.
    tightest: Option<(u64, OsdId)>,
}

impl Allowance {
    /// The most that one write may take, if any of the OSDs is short of space.
    pub fn largest_write(self) -> Option<u64> {
        self.tightest.map(|(left, _)| left / SHARE_OF_DISK)
    }

    pub fn check(self, demand: Demand, full_try: bool, pool: &Pool) -> Result<(), Error> {
        let Demand { adds, lengthens, bytes, .. } = demand;
        let needs_room = lengthens || adds && !(full_try && bytes <= MAX_FULL_TRY_BYTES);
        let name = &pool.name;
        let (errno, message) = match (self.full, self.tightest) {
            _ if needs_room && pool.quota.is_reached => (
                Errno::EDQUOT,
                format!(
                    "pool {name} has reached its quota; delete data, or run `spirula osd pool set-quota`"
                ),
            ),
            (Some(osd), _) if needs_room => (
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

    fn short_of(until_full: u64, on_disk: u64) -> Rooms {
        let mut rooms = Rooms::new(&OsdMap::default());
        rooms.hear(OsdId(1), Room { until_full, on_disk }, SECOND);
        rooms
    }

    fn allows(rooms: &Rooms, member: u32, bytes: u64, full_try: bool) -> bool {
        let pool = Pool::new(PoolId(1), "data", Epoch(1), Layout::Replicated { size: 1 }, 1);
        let demand = Demand { adds: bytes > 0, bytes, ..Demand::default() };
        rooms.allowance([OsdId(member)].into_iter()).check(demand, full_try, &pool).is_ok()
    }

    #[test]
    fn a_full_member_allows_only_removals_and_small_tries_until_it_falls_silent() {
        let mut rooms = short_of(0, 1 << 30);
        assert!(allows(&rooms, 1, 0, false) && allows(&rooms, 1, MAX_FULL_TRY_BYTES, true));
        assert!(!allows(&rooms, 1, 1, false) && !allows(&rooms, 1, MAX_FULL_TRY_BYTES + 1, true));
        assert!(allows(&rooms, 2, 1, false));
        rooms.forget_older(4 * SECOND, 5 * SECOND);
        assert!(allows(&rooms, 1, 1, false));
    }

    #[test]
    fn nothing_but_a_removal_may_risk_the_end_of_a_disk() {
        assert!(allows(&short_of(100, 800), 1, 100, false) && !allows(&short_of(100, 800), 1, 101, false));
        assert!(allows(&short_of(0, 0), 1, 0, false) && !allows(&short_of(0, 0), 1, 1, true));
    }

    #[test]
    fn what_a_full_osd_still_takes_is_limited_by_its_disk() {
        let rooms = short_of(0, 1600);
        let _first = rooms.begin_write(100);
        assert!(!rooms.is_cramped());
        let _second = rooms.begin_write(1);
        assert!(rooms.is_cramped());
    }

    #[test]
    fn writes_in_flight_shrink_with_the_room_down_to_one() {
        let rooms = short_of(1600, 1 << 30);
        let first = rooms.begin_write(100);
        assert!(!rooms.is_cramped());
        let second = rooms.begin_write(5000);
        assert!(rooms.is_cramped());
        drop((first, second));
        assert!(!rooms.is_cramped());
    }
}
