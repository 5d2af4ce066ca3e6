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
pub enum PeerHealth {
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
pub struct PingHistory {
    pub is_refused: bool,
    pub is_link_stalled: bool,
    has_answered: bool,
    /// The age of the oldest unanswered ping, as the sum of the intervals between our pings. Time during which this
    /// OSD was itself held up therefore does not count.
    unanswered: Option<Duration>,
    is_silent: bool,
    last_ping: Duration,
    /// How long the latest pings waited, oldest first.
    delays: VecDeque<Duration>,
}

impl PingHistory {
    /// Records that a ping is sent. `interval` is the time that was meant to pass since the last one.
    pub fn note_ping(&mut self, now: Duration, interval: Duration, grace: Duration) {
        let age = self.unanswered.map_or(Duration::ZERO, |age| age + interval);
        self.is_silent = age >= if self.has_answered { grace } else { grace * GRACES_FOR_FIRST_ANSWER };
        if self.unanswered.replace(age).is_some() && (self.has_answered || self.is_silent) {
            self.note_delay(age);
        }
        self.last_ping = now;
    }

    pub fn note_answer(&mut self, now: Duration) {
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

    pub fn health(&self) -> PeerHealth {
        if self.is_refused {
            PeerHealth::Refused
        } else if self.is_silent {
            PeerHealth::Silent
        } else if self.is_link_stalled {
            PeerHealth::LinkStalled
        } else {
            PeerHealth::Alive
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

    fn seconds_until_silent(history: &mut PingHistory) -> Option<u32> {
        (0..100).find(|second| {
            history.note_ping(SECOND * *second, SECOND, GRACE);
            history.health() == PeerHealth::Silent
        })
    }

    /// Plays a peer that runs only at the end of each `period` of milliseconds.
    fn play(history: &mut PingHistory, period: u64, seconds: u64) {
        for millis in 0..seconds * 1000 {
            let now = Duration::from_millis(millis);
            if millis % 1000 == 0 {
                history.note_ping(now, SECOND, GRACE);
            }
            if millis % period == period - 1 {
                history.note_answer(now);
            }
            assert_eq!(history.health(), PeerHealth::Alive);
        }
    }

    #[test]
    fn a_peer_that_has_answered_is_silent_once_a_ping_has_waited_out_the_grace() {
        let mut history = PingHistory::default();
        history.note_answer(Duration::ZERO);
        assert_eq!(seconds_until_silent(&mut history), Some(5));
        history.note_answer(SECOND * 6);
        assert_eq!(history.health(), PeerHealth::Alive);
    }

    #[test]
    fn a_peer_that_never_completes_a_handshake_gets_longer_and_is_then_reported() {
        assert_eq!(seconds_until_silent(&mut PingHistory::default()), Some(30));
    }

    #[test]
    fn a_closed_port_needs_no_handshake() {
        assert_eq!(PingHistory { is_refused: true, ..PingHistory::default() }.health(), PeerHealth::Refused);
    }

    #[test]
    fn heartbeats_do_not_excuse_a_stalled_link() {
        let mut history = PingHistory { is_link_stalled: true, ..PingHistory::default() };
        history.note_answer(SECOND);
        assert_eq!(history.health(), PeerHealth::LinkStalled);
    }

    #[test]
    fn a_peer_that_is_stopped_most_of_the_time_is_slow_until_it_recovers() {
        for period in [700, 2450, 4900] {
            let mut history = PingHistory::default();
            play(&mut history, period, 30);
            assert!(history.slow_ping(GRACE).is_some(), "{period} ms");
            play(&mut history, 2, 12);
            assert_eq!(history.slow_ping(GRACE), None, "{period} ms");
        }
    }

    #[test]
    fn neither_a_slow_handshake_nor_one_pause_makes_a_peer_slow() {
        let mut history = PingHistory::default();
        play(&mut history, 25_000, 25);
        play(&mut history, 4900, 5);
        assert_eq!(history.slow_ping(GRACE), None);
    }
}
