//! Watches every reservation in the cluster.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{OsdId, PgId};
use spirula_pg::{Direction, Slot, SlotNews, SlotRequest};

#[derive(Default)]
pub struct SlotWatch {
    held: BTreeMap<(OsdId, Direction), BTreeSet<Slot>>,
    /// Granted, and not yet released: a PG goes on until it has heard that it was preempted.
    claimed: BTreeSet<(OsdId, Slot)>,
    /// A request for a remote slot can arrive after its primary has lost the local one.
    ever_granted: BTreeSet<Slot>,
    /// Every request for a slot and its priority, every grant and every preemption, in order.
    pub wants: Vec<(Slot, u8)>,
    pub outcomes: Vec<SlotNews>,
}

impl SlotWatch {
    pub fn request(&mut self, osd: OsdId, request: SlotRequest) {
        match request {
            SlotRequest::Want { slot, priority } => {
                let local = Slot { direction: Direction::Local, ..slot };
                assert!(
                    slot == local || self.ever_granted.contains(&local),
                    "slot order: {osd} was asked for {slot:?} before the primary had its local slot",
                );
                self.wants.push((slot, priority));
            }
            SlotRequest::Release(slot) => {
                self.of(osd, slot).remove(&slot);
                self.claimed.remove(&(osd, slot));
            }
        }
    }

    pub fn news(&mut self, osd: OsdId, news: &[SlotNews], max_backfills: usize) {
        for news in news {
            self.outcomes.push(*news);
            match *news {
                SlotNews::Granted(slot) => {
                    self.ever_granted.insert(slot);
                    self.claimed.insert((osd, slot));
                    let held = self.of(osd, slot);
                    held.insert(slot);
                    assert!(
                        held.len() <= max_backfills,
                        "slot limit: {osd} holds {held:?}, over {max_backfills}"
                    );
                }
                SlotNews::Preempted(slot) => drop(self.of(osd, slot).remove(&slot)),
            }
        }
    }

    /// A primary takes a step of backfill.
    pub fn backfills(&self, osd: OsdId, pg: PgId, target: OsdId) {
        let is_its = |slot: &Slot| slot.pg == pg && slot.direction == Direction::Local;
        let local = self.claimed.iter().find(|(holder, slot)| *holder == osd && is_its(slot));
        let has_both = local.is_some_and(|(_, slot)| {
            self.ever_granted.contains(&Slot { direction: Direction::Remote, ..*slot })
        });
        assert!(has_both, "slot limit: {osd} backfills {pg} onto {target} without its slots");
    }

    /// The OSD's run has ended, and its reservers with it.
    pub fn forget(&mut self, osd: OsdId) {
        self.claimed.retain(|(holder, _)| *holder != osd);
        self.held.retain(|(holder, _), _| *holder != osd);
    }

    fn of(&mut self, osd: OsdId, slot: Slot) -> &mut BTreeSet<Slot> {
        self.held.entry((osd, slot.direction)).or_default()
    }
}
