//! The rules that decide whether a peer is reported to the monitors, or shown as slow in health. They read no clock.

use std::collections::VecDeque;
use std::time::Duration;

/// A peer that has never answered gets this many times the grace. Its first answer takes two handshakes, one of
/// them with its data thread, and a new pool or a boot makes every OSD do dozens of those at once.
const GRACES_FOR_FIRST_ANSWER: u32 = 6;
/// A peer is slow if most of this many pings were.
const PINGS_KEPT: usize = 20;
/// A ping is slow if it takes this part of the grace, and at least [`LEAST_SLOW_PING`].
const SLOW_PINGS_IN_A_GRACE: u32 = 20;
const LEAST_SLOW_PING: Duration = Duration::from_millis(250);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verdict {
    #[default]
    Alive,
    Silent,
    /// It answers heartbeats, but acknowledges nothing on the connection that carries data.
    LinkStalled,
    /// Nothing listens on the address in the map, so its process is gone.
    Refused,
}

/// What has been seen of one run of a peer.
#[derive(Debug, Default)]
pub struct Evidence {
    pub is_refused: bool,
    pub is_link_stalled: bool,
    has_answered: bool,
    /// The age of the oldest unanswered ping, counted in our own beats.
    unanswered: Option<Duration>,
    is_silent: bool,
    last_ping: Duration,
    /// How long the latest pings waited, oldest first.
    delays: VecDeque<Duration>,
}

impl Evidence {
    /// A ping is sent. `interval` is the time that was meant to pass since the last one.
    pub fn beat(&mut self, now: Duration, interval: Duration, grace: Duration) {
        let age = self.unanswered.map_or(Duration::ZERO, |age| age + interval);
        self.is_silent = age >= if self.has_answered { grace } else { grace * GRACES_FOR_FIRST_ANSWER };
        if self.unanswered.replace(age).is_some() && (self.has_answered || self.is_silent) {
            self.note_delay(age);
        }
        self.last_ping = now;
    }

    pub fn answer(&mut self, now: Duration) {
        if self.unanswered.take().is_some() && self.has_answered {
            self.note_delay(now.saturating_sub(self.last_ping));
        }
        (self.has_answered, self.is_silent, self.is_refused) = (true, false, false);
    }

    fn note_delay(&mut self, delay: Duration) {
        if self.delays.len() == PINGS_KEPT {
            self.delays.pop_front();
        }
        self.delays.push_back(delay);
    }

    pub fn verdict(&self) -> Verdict {
        if self.is_refused {
            Verdict::Refused
        } else if self.is_silent {
            Verdict::Silent
        } else if self.is_link_stalled {
            Verdict::LinkStalled
        } else {
            Verdict::Alive
        }
    }

    /// The time that most of the latest pings took at least, if that is slow.
    pub fn slow_ping(&self, grace: Duration) -> Option<Duration> {
        let mut delays = Vec::from(self.delays.clone());
        delays.sort_unstable_by(|a, b| b.cmp(a));
        let slow = LEAST_SLOW_PING.max(grace / SLOW_PINGS_IN_A_GRACE);
        delays.get(PINGS_KEPT / 2).copied().filter(|delay| *delay >= slow)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const GRACE: Duration = Duration::from_secs(5);

    fn seconds_until_silent(evidence: &mut Evidence) -> Option<u32> {
        (0..100).find(|second| {
            evidence.beat(SECOND * *second, SECOND, GRACE);
            evidence.verdict() == Verdict::Silent
        })
    }

    /// Plays a peer that runs only at the end of each `period` of milliseconds.
    fn play(evidence: &mut Evidence, period: u64, seconds: u64) {
        for millis in 0..seconds * 1000 {
            let now = Duration::from_millis(millis);
            if millis % 1000 == 0 {
                evidence.beat(now, SECOND, GRACE);
            }
            if millis % period == period - 1 {
                evidence.answer(now);
            }
            assert_eq!(evidence.verdict(), Verdict::Alive);
        }
    }

    #[test]
    fn a_peer_that_has_answered_is_silent_once_a_ping_has_waited_out_the_grace() {
        let mut evidence = Evidence::default();
        evidence.answer(Duration::ZERO);
        assert_eq!(seconds_until_silent(&mut evidence), Some(5));
        evidence.answer(SECOND * 6);
        assert_eq!(evidence.verdict(), Verdict::Alive);
    }

    #[test]
    fn a_peer_that_never_completes_a_handshake_gets_longer_and_is_then_reported() {
        assert_eq!(seconds_until_silent(&mut Evidence::default()), Some(30));
    }

    #[test]
    fn a_closed_port_needs_no_handshake() {
        assert_eq!(Evidence { is_refused: true, ..Evidence::default() }.verdict(), Verdict::Refused);
    }

    #[test]
    fn heartbeats_do_not_excuse_a_stalled_link() {
        let mut evidence = Evidence { is_link_stalled: true, ..Evidence::default() };
        evidence.answer(SECOND);
        assert_eq!(evidence.verdict(), Verdict::LinkStalled);
    }

    #[test]
    fn a_peer_that_is_stopped_most_of_the_time_is_slow_until_it_recovers() {
        for period in [700, 2450, 4900] {
            let mut evidence = Evidence::default();
            play(&mut evidence, period, 30);
            assert!(evidence.slow_ping(GRACE).is_some(), "{period} ms");
            play(&mut evidence, 2, 12);
            assert_eq!(evidence.slow_ping(GRACE), None, "{period} ms");
        }
    }

    #[test]
    fn neither_a_slow_handshake_nor_one_pause_makes_a_peer_slow() {
        let mut evidence = Evidence::default();
        play(&mut evidence, 25_000, 25);
        play(&mut evidence, 4900, 5);
        assert_eq!(evidence.slow_ping(GRACE), None);
    }
}
