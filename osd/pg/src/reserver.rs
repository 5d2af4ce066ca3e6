//! The slots that limit how many recoveries and backfills leave and enter one OSD.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use serde::Serialize;

use crate::{Direction, Slot, SlotNews, SlotRequest};

/// An OSD's two reservers, which all its workers share. Each hands out `osd_max_backfills` slots.
#[derive(Debug)]
pub struct Reservers {
    local: Reserver,
    remote: Reserver,
}

impl Reservers {
    pub fn new(max_backfills: usize) -> Self {
        Self { local: Reserver::new(max_backfills), remote: Reserver::new(max_backfills) }
    }

    /// The news may be for other PGs than the one that asked, and must be delivered in order.
    pub fn request(&mut self, request: SlotRequest) -> Vec<SlotNews> {
        let (SlotRequest::Want { slot, .. } | SlotRequest::Release(slot)) = request;
        let reserver = match slot.direction {
            Direction::Local => &mut self.local,
            Direction::Remote => &mut self.remote,
        };
        match request {
            SlotRequest::Want { priority, .. } => reserver.want(slot, priority),
            SlotRequest::Release(_) => reserver.release(slot),
        }
        reserver.settle()
    }

    /// A lower limit preempts the holders that no longer fit.
    pub fn set_max_backfills(&mut self, max_backfills: usize) -> Vec<SlotNews> {
        let resize = |reserver: &mut Reserver| {
            reserver.max = max_backfills;
            reserver.settle()
        };
        [&mut self.local, &mut self.remote].into_iter().flat_map(resize).collect()
    }

    /// Whether no slot is held or waited for.
    pub fn is_idle(&self) -> bool {
        self.local.ranks.is_empty() && self.remote.ranks.is_empty()
    }

    pub fn dump(&self) -> Reservations {
        Reservations { local_reservations: self.local.dump(), remote_reservations: self.remote.dump() }
    }
}

/// Sorts slots in the order that they are granted: by priority, and then by arrival.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Rank {
    priority: Reverse<u8>,
    arrival: u64,
}

#[derive(Debug, Default)]
struct Reserver {
    max: usize,
    arrivals: u64,
    /// Every slot in `waiting` or `held`.
    ranks: BTreeMap<Slot, Rank>,
    waiting: BTreeMap<Rank, Slot>,
    held: BTreeMap<Rank, Slot>,
}

impl Reserver {
    fn new(max: usize) -> Self {
        Self { max, ..Self::default() }
    }

    fn want(&mut self, slot: Slot, priority: u8) {
        let old = self.ranks.get(&slot).copied();
        if old.is_some_and(|old| old.priority.0 == priority) {
            return;
        }
        let is_held = old.is_some_and(|old| self.held.contains_key(&old));
        self.release(slot);
        self.arrivals += 1;
        let rank = Rank { priority: Reverse(priority), arrival: self.arrivals };
        self.ranks.insert(slot, rank);
        if is_held { &mut self.held } else { &mut self.waiting }.insert(rank, slot);
    }

    fn release(&mut self, slot: Slot) {
        if let Some(rank) = self.ranks.remove(&slot) {
            self.waiting.remove(&rank);
            self.held.remove(&rank);
        }
    }

    fn settle(&mut self) -> Vec<SlotNews> {
        let mut news = Vec::new();
        while self.held.len() > self.max {
            news.extend(self.preempt_lowest());
        }
        while let Some((&rank, &slot)) = self.waiting.first_key_value() {
            if self.held.len() == self.max {
                let lowest = self.held.keys().next_back();
                if lowest.is_none_or(|lowest| lowest.priority.0 >= rank.priority.0) {
                    break;
                }
                news.extend(self.preempt_lowest());
            }
            self.waiting.remove(&rank);
            self.held.insert(rank, slot);
            news.push(SlotNews::Granted(slot));
        }
        news
    }

    /// Among equals the newest holder goes, since it has the least work to lose.
    fn preempt_lowest(&mut self) -> Option<SlotNews> {
        let (_, slot) = self.held.pop_last()?;
        self.ranks.remove(&slot);
        Some(SlotNews::Preempted(slot))
    }

    fn dump(&self) -> ReserverDump {
        let mut queues: Vec<Queue> = Vec::new();
        for (rank, slot) in &self.waiting {
            let item = Reservation::of(rank, slot);
            match queues.last_mut() {
                Some(queue) if queue.priority == item.prio => queue.items.push(item),
                _ => queues.push(Queue { priority: item.prio, items: vec![item] }),
            }
        }
        let in_progress = self.held.iter().map(|(rank, slot)| Reservation::of(rank, slot)).collect();
        ReserverDump { max_allowed: self.max, queues, in_progress }
    }
}

/// The answer to `dump_recovery_reservations`, with Ceph's field names.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Reservations {
    pub local_reservations: ReserverDump,
    pub remote_reservations: ReserverDump,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct ReserverDump {
    pub max_allowed: usize,
    /// Highest priority first.
    pub queues: Vec<Queue>,
    pub in_progress: Vec<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Queue {
    pub priority: u8,
    /// In the order that they will be granted.
    pub items: Vec<Reservation>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Reservation {
    /// The PG's id.
    pub item: String,
    pub prio: u8,
}

impl Reservation {
    fn of(rank: &Rank, slot: &Slot) -> Self {
        Self { item: slot.pg.to_string(), prio: rank.priority.0 }
    }
}

#[cfg(test)]
mod tests {
    use spirula_osdmap::{Epoch, PgId, PoolId};

    use super::*;
    use crate::Attempt;
    use crate::SlotNews::{Granted, Preempted};

    fn local(seed: u32) -> Slot {
        let attempt = Attempt { interval: Epoch(1), serial: 1 };
        Slot { direction: Direction::Local, pg: PgId { pool: PoolId(1), seed }, attempt }
    }

    impl Reservers {
        fn want(&mut self, slot: Slot, priority: u8) -> Vec<SlotNews> {
            self.request(SlotRequest::Want { slot, priority })
        }

        fn release(&mut self, slot: Slot) -> Vec<SlotNews> {
            self.request(SlotRequest::Release(slot))
        }
    }

    #[test]
    fn slots_go_by_priority_and_then_by_arrival() {
        let mut slots = Reservers::new(1);
        assert_eq!(slots.want(local(0), 200), [Granted(local(0))]);
        for (seed, priority) in [(3, 100), (2, 100), (1, 140), (3, 100)] {
            assert_eq!(slots.want(local(seed), priority), []);
        }
        assert_eq!(slots.release(local(0)), [Granted(local(1))]);
        assert_eq!(slots.release(local(1)), [Granted(local(3))]);
        assert_eq!(slots.release(local(3)), [Granted(local(2))]);
        assert_eq!(slots.release(local(2)), []);
        assert!(slots.is_idle());
    }

    #[test]
    fn each_direction_has_its_own_limit() {
        let mut slots = Reservers::new(1);
        let remote = Slot { direction: Direction::Remote, ..local(0) };
        assert_eq!(slots.want(local(0), 100), [Granted(local(0))]);
        assert_eq!(slots.want(remote, 255), [Granted(remote)]);
    }

    #[test]
    fn only_a_strictly_higher_priority_preempts_and_it_takes_the_lowest_holder() {
        let mut slots = Reservers::new(2);
        slots.want(local(0), 100);
        slots.want(local(1), 140);
        assert_eq!(slots.want(local(2), 100), []);
        assert_eq!(slots.want(local(3), 180), [Preempted(local(0)), Granted(local(3))]);
        assert_eq!(slots.release(local(0)), [], "a preempted slot is forgotten");
    }

    #[test]
    fn a_change_of_priority_applies_to_waiters_and_holders() {
        let mut slots = Reservers::new(1);
        slots.want(local(0), 140);
        slots.want(local(1), 100);
        slots.want(local(2), 120);
        assert_eq!(slots.want(local(1), 254), [Preempted(local(0)), Granted(local(1))]);
        assert_eq!(slots.want(local(1), 255), [], "a holder is not granted twice");
        assert_eq!(slots.want(local(1), 100), [Preempted(local(1)), Granted(local(2))]);
    }

    #[test]
    fn the_limit_changes_live() {
        let mut slots = Reservers::new(0);
        assert_eq!(slots.want(local(0), 100), []);
        assert_eq!(slots.want(local(1), 100), []);
        assert_eq!(slots.set_max_backfills(3), [Granted(local(0)), Granted(local(1))]);
        assert_eq!(slots.set_max_backfills(1), [Preempted(local(1))]);
    }

    #[test]
    fn releasing_an_old_attempt_leaves_the_new_one() {
        let mut slots = Reservers::new(1);
        let retry = Slot { attempt: Attempt { interval: Epoch(1), serial: 2 }, ..local(0) };
        slots.want(retry, 100);
        slots.want(local(1), 100);
        assert_eq!(slots.release(local(0)), []);
    }

    #[test]
    fn the_dump_groups_waiters_by_priority() {
        let mut slots = Reservers::new(1);
        for (seed, priority) in [(0, 180), (10, 100), (2, 140), (3, 100)] {
            slots.want(local(seed), priority);
        }
        let item = |item: &str, prio| Reservation { item: item.into(), prio };
        let queues = vec![
            Queue { priority: 140, items: vec![item("1.2", 140)] },
            Queue { priority: 100, items: vec![item("1.a", 100), item("1.3", 100)] },
        ];
        let expected = ReserverDump { max_allowed: 1, queues, in_progress: vec![item("1.0", 180)] };
        assert_eq!(slots.dump().local_reservations, expected);
    }
}
