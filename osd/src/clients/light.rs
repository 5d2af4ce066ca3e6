//! Tells whether light clients are active, and when it is their turn.
//!
//! A small write waits for the bulk data of every primary that shares one of its OSDs, so it does not help much if one
//! OSD holds back alone. All OSDs therefore give light clients the same part of each second, by the wall clock.
//! Clocks that differ make that less effective, and do no other harm.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_osdmap::{ClientId, Timestamp};

/// Each cycle ends with the turn of light clients.
pub const CYCLE: Duration = Duration::from_secs(1);
/// A turn ends early once no light client has been heard from for this long.
const PATIENCE: Duration = Duration::from_millis(80);
/// Light clients are active while their last [`SIGNS`] requests came within this time, and the very last within
/// [`QUIET_AFTER`].
const ACTIVE_FOR: Duration = Duration::from_secs(2);
const QUIET_AFTER: Duration = Duration::from_millis(500);
const SIGNS: usize = 3;
/// For this long after a client was heavy, its small requests are not those of a light client. So a flood that also
/// updates an index is not held back for its own sake.
const HEAVY_FOR: Duration = Duration::from_secs(3);
const MAX_HEAVY_CLIENTS: usize = 16_384;

#[derive(Default)]
pub struct LightClients {
    turn: Duration,
    /// Added to the monotonic clock, this gives the wall clock's place in the cycle.
    offset: Duration,
    /// When the last requests of light clients came, newest first.
    seen: [Option<(ClientId, Duration)>; SIGNS],
    /// When each client was last heavy.
    heavy: BTreeMap<ClientId, Duration>,
}

impl LightClients {
    /// Call it a few times a second. `share` is the part of each cycle that light clients get.
    pub fn tick(&mut self, share: f64, now: Duration, wall: Timestamp) {
        self.turn = CYCLE.mul_f64(share);
        self.offset = place_in_cycle(Duration::from_nanos(wall.0)) + CYCLE - place_in_cycle(now);
        self.heavy.retain(|_, at| now < *at + HEAVY_FOR);
    }

    /// Notes a request, or the part of one that another primary sent here.
    pub fn note(&mut self, client: ClientId, is_small: bool, now: Duration) {
        if is_small && !self.heavy.contains_key(&client) {
            self.seen.rotate_right(1);
            self.seen[0] = Some((client, now));
        } else if !is_small && self.heavy.len() < MAX_HEAVY_CLIENTS {
            self.heavy.insert(client, now);
            // A flood often begins with a few small requests.
            self.seen.iter_mut().for_each(|sign| _ = sign.take_if(|(from, _)| *from == client));
        }
    }

    pub fn are_active(&self, now: Duration) -> bool {
        self.was_seen(0, QUIET_AFTER, now) && self.was_seen(SIGNS - 1, ACTIVE_FOR, now)
    }

    fn was_seen(&self, sign: usize, within: Duration, now: Duration) -> bool {
        self.seen[sign].is_some_and(|(_, at)| now < at + within)
    }

    /// Whether work that takes this long must wait, because it would run during the turn of light clients.
    pub fn hold_back(&self, takes: Duration, now: Duration) -> bool {
        if self.turn.is_zero() || !self.are_active(now) {
            return false;
        }
        let (place, start) = (place_in_cycle(now + self.offset), CYCLE - self.turn);
        match place.checked_sub(start) {
            None => place + takes.min(CYCLE / 4) >= start,
            Some(into_turn) => into_turn < PATIENCE || self.was_seen(0, PATIENCE, now),
        }
    }
}

fn place_in_cycle(time: Duration) -> Duration {
    Duration::from_nanos((time.as_nanos() % CYCLE.as_nanos()) as u64)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);
    const CLIENT: ClientId = ClientId(1);

    /// The milliseconds of the wall clock's second in which work of 50 ms is held back, with a small request so often.
    fn held(mut light: LightClients, booted: u32, every: u32) -> Vec<u32> {
        light.tick(0.2, MS * booted, Timestamp(0).plus(MS * 7000));
        let holds = |wall: &u32| {
            let now = MS * (booted + wall);
            if wall.is_multiple_of(every) {
                light.note(CLIENT, true, now);
            }
            light.hold_back(MS * 50, now)
        };
        (0..1000).filter(holds).collect()
    }

    #[test]
    fn osds_with_different_monotonic_clocks_hold_back_together_and_in_time_to_drain() {
        for booted in [0, 123, 45_999] {
            assert_eq!(held(LightClients::default(), booted, 5), Vec::from_iter(750..1000));
        }
    }

    #[test]
    fn a_turn_that_is_not_used_ends_early_and_rare_requests_get_none() {
        assert_eq!(held(LightClients::default(), 0, 350), Vec::from_iter(750..880));
        assert!(held(LightClients::default(), 0, 600).is_empty());
    }

    #[test]
    fn light_clients_stop_being_active_when_they_fall_quiet_or_begin_to_flood() {
        let mut light = LightClients::default();
        (0..SIGNS).for_each(|_| light.note(CLIENT, true, MS));
        light.note(ClientId(2), false, MS);
        assert!(light.are_active(MS) && !light.are_active(MS + QUIET_AFTER));
        light.note(CLIENT, false, MS);
        assert!(!light.are_active(MS));
    }

    #[test]
    fn the_small_requests_of_a_heavy_client_get_no_turn_until_it_has_become_light() {
        for (now, is_held) in [(1000, false), (4000, true)] {
            let mut light = LightClients::default();
            light.note(CLIENT, false, Duration::ZERO);
            assert_eq!(!held(light, now, 5).is_empty(), is_held);
        }
    }
}
