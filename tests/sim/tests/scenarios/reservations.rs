//! The slots that recovery and backfill take: their priorities, preemption, and that all come back.

use spirula_ops::PgState;
use spirula_osdmap::{OsdId, PgId};
use spirula_pg::{Command, SlotNews};
use spirula_sim::{Shape, Sim, check};

use crate::stage::{SECOND, assert_filled, fill, with_short_log};

/// The priority last asked for, once the PG has reached this state.
#[track_caller]
fn priority(sim: &mut Sim, state: PgState) -> u8 {
    sim.until(state).world.slots.wants.last().unwrap().1
}

fn filled(shape: Shape, recovery_priority: i8) -> Sim {
    let mut sim = shape.start();
    fill(sim.set_pool("recovery_priority", recovery_priority), 6);
    sim
}

/// A pool's `recovery_priority`, and what it adds.
const SHIFTS: [(i8, u8); 3] = [(-10, 0), (0, 10), (10, 20)];

#[test]
fn backfill_is_more_urgent_the_fewer_shards_are_left() {
    for (pool, shift) in SHIFTS {
        for (dead, base) in [(0, 100), (1, 140 + 1), (2, 220 + 1)] {
            let mut sim = filled(with_short_log(Shape::erasure(4, 2).spare_osds(2)), pool);
            let leaving = [sim.holder(1), sim.holder(2)];
            sim.crash(leaving.into_iter().take(dead)).mark_out(leaving[0]);
            assert_eq!(priority(&mut sim, PgState::Backfilling), base + shift, "with {dead} dead");
        }
    }
}

#[test]
fn recovery_outranks_backfill_and_is_more_urgent_below_min_size() {
    for (pool, shift) in SHIFTS {
        for (is_inactive, base) in [(false, 180), (true, 220 + 1)] {
            let mut sim = filled(Shape::replicated(3), pool);
            let (behind, third) = (sim.holder(1), sim.holder(2));
            fill(sim.crash([behind]), 6);
            if is_inactive {
                sim.crash([third]).set_pool("min_size", 3);
            }
            assert_eq!(priority(sim.restart(behind), PgState::Recovering), base + shift);
        }
    }
}

#[test]
fn forced_recovery_has_the_highest_priority() {
    let mut sim = filled(Shape::replicated(3), 0);
    let behind = sim.holder(1);
    fill(sim.crash([behind]), 6);
    sim.with_osd(behind, |osd, _| osd.machine.disk_lag = SECOND);
    sim.restart(behind).until(PgState::Recovering);
    sim.instruct(sim.pg(), Command::ForceRecovery(true)).unwrap().unwrap();
    assert_eq!(priority(sim.run_for(SECOND / 10), PgState::ForcedRecovery), 255);
    sim.instruct(sim.pg(), Command::ForceRecovery(false)).unwrap().unwrap();
    assert_eq!(priority(sim.run_for(SECOND / 10), PgState::Recovering), 190);
}

fn pgs_in(sim: &Sim, state: PgState) -> Vec<PgId> {
    sim.pool().pgs().filter(|pg| sim.is(*pg, state)).collect()
}

/// Four PGs move from one OSD to a slow one: one is backfilling and three wait. Returns both OSDs.
fn crowded() -> (Sim, [OsdId; 2]) {
    let shape =
        with_short_log(Shape::replicated(1).pgs(4)).options(|options| options.recovery_max_active = 1);
    let mut sim = shape.start();
    fill(&mut sim, 40);
    let (source, target) = (sim.primary(), sim.add_osd());
    sim.with_osd(target, |osd, _| osd.machine.disk_lag = SECOND);
    sim.run_until("the target is up", |sim| sim.map().is_up(target)).mark_out(source);
    sim.run_until("one PG backfills and three wait", |sim| {
        (pgs_in(sim, PgState::Backfilling).len(), pgs_in(sim, PgState::BackfillWait).len()) == (1, 3)
    });
    (sim, [source, target])
}

#[test]
fn a_higher_priority_preempts_and_an_equal_one_does_not() {
    let (mut sim, _) = crowded();
    let preempted = |sim: &Sim| -> Vec<PgId> {
        let lost = |news: &SlotNews| if let SlotNews::Preempted(slot) = news { Some(slot.pg) } else { None };
        sim.world.slots.outcomes.iter().filter_map(lost).collect()
    };
    let (holder, forced) = (pgs_in(&sim, PgState::Backfilling)[0], pgs_in(&sim, PgState::BackfillWait)[2]);
    assert_eq!(preempted(sim.run_for(SECOND)), []);

    sim.instruct(forced, Command::ForceBackfill(true)).unwrap().unwrap();
    assert_eq!(pgs_in(sim.run_for(SECOND / 10), PgState::Backfilling), [forced]);
    assert_eq!(preempted(&sim).first(), Some(&holder));
    assert!(sim.is(holder, PgState::BackfillWait) && sim.is(forced, PgState::ForcedBackfill));
    assert!(sim.world.slots.wants.iter().any(|(slot, priority)| (slot.pg, *priority) == (forced, 254)));
    assert_filled(sim.verify(), 40);
}

#[test]
fn osd_max_backfills_changes_while_pgs_wait() {
    let (mut sim, _) = crowded();
    for limit in [3, 2] {
        sim.reconfigure(|settings| settings.max_backfills = limit);
        assert_eq!(pgs_in(sim.run_for(SECOND / 10), PgState::Backfilling).len(), limit);
    }
    sim.verify();
}

#[test]
fn a_pg_that_loses_its_interval_keeps_no_slot() {
    for victim in 0..2 {
        let (mut sim, osds) = crowded();
        sim.crash([osds[victim]]).run_for(SECOND);
        assert!(sim.services().all(|service| service.reservers.is_idle()));
        assert_filled(sim.verify(), 40);
    }
    // Here both ends stay up, and the backfill is no longer wanted.
    let (mut sim, [source, target]) = crowded();
    assert_filled(sim.mark_in(source).mark_out(target).verify(), 40);
}

#[test]
fn deleting_a_pool_during_backfill_gives_back_slots_and_space() {
    let (mut sim, osds) = crowded();
    sim.run_until("some data has moved", |sim| {
        !sim.store(osds[1]).keys(spirula_store::Column::Data).is_empty()
    });
    check::delete_everything(&mut sim);
    // Only the record of the last map is left.
    assert_eq!(osds.map(|osd| sim.store(osd).bytes()), [14, 14]);
    assert_eq!(sim.services().filter(|service| service.reservers.is_idle()).count(), 2);
}

#[test]
fn a_full_target_refuses_and_the_primary_frees_its_slots_and_retries() {
    let mut sim = filled(with_short_log(Shape::erasure(2, 1).spare_osds(1)), 0);
    sim.reconfigure(|settings| settings.backfill_full = true);
    let leaving = sim.holder(1);
    sim.mark_out(leaving).until(PgState::BackfillToofull).run_for(SECOND);
    assert!(sim.services().all(|service| service.reservers.is_idle()));
    assert_filled(&mut sim, 6);

    sim.reconfigure(|settings| settings.backfill_full = false);
    sim.verify();
    assert!(!sim.stats(sim.pg()).unwrap().mapping.acting.contains(&Some(leaving)));
}

#[test]
fn a_pool_that_shrinks_during_backfill_keeps_no_pg_temp() {
    for position in 0..2 {
        let mut sim = filled(with_short_log(Shape::replicated(2).spare_osds(1)), 0);
        let leaving = sim.holder(position);
        sim.set_flag("nobackfill", true).mark_out(leaving).until(PgState::BackfillWait);
        assert_eq!(sim.map().pg_temp[&sim.pg()].len(), 2);
        assert!(sim.set_pool("size", 1).map().pg_temp.values().all(|acting| acting.len() == 1));
        assert_filled(sim.set_flag("nobackfill", false).verify(), 6);
    }
}
