//! Adapts the monitors' timeouts: a monitor waits longer for the others while they, or it, have lately been slow.
//!
//! An election makes every daemon connect and subscribe again. With fixed timeouts, monitors that are short of CPU
//! would add that load just when they can least bear it, and never keep a leader.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::raft::{Raft, Vote};

/// How long a delay is remembered.
const WINDOW: Duration = Duration::from_secs(30);
/// A monitor waits this many times the longest delay that it remembers.
const MARGIN: u32 = 3;
/// A monitor never waits more than this many times the usual timeout. A longer delay is an outage, and is not
/// remembered.
const LONGEST: u32 = 5;

/// The recent delays, and the timeout that follows from them. It reads no clock, and every `now` is monotonic.
struct DelayHistory {
    /// How long a monitor waits when nothing is slow.
    usual: Duration,
    /// The time between two calls of [`Self::tick`].
    period: Duration,
    /// When each delay ended, and its length. Each is later and shorter than the one before, so the first is the
    /// longest.
    delays: VecDeque<(Duration, Duration)>,
    last_tick: Duration,
    /// The time since the leader's last message, or since the vote changed. It is counted in ticks, so a monitor that
    /// was held up itself reads what has arrived before it concludes that the leader is gone.
    silence: Duration,
    last_from_leader: Option<(Vote, Duration)>,
}

impl DelayHistory {
    fn new(usual: Duration, period: Duration) -> Self {
        let (delays, last_tick, silence, last_from_leader) = Default::default();
        Self { usual, period, delays, last_tick, silence, last_from_leader }
    }

    fn note(&mut self, now: Duration, delay: Duration) {
        if delay <= self.usual * LONGEST {
            while self.delays.pop_back_if(|(_, earlier)| *earlier <= delay).is_some() {}
            self.delays.push_back((now, delay));
        }
    }

    fn tick(&mut self, now: Duration) {
        let gap = now.saturating_sub(std::mem::replace(&mut self.last_tick, now));
        self.note(now, gap);
        self.delays.retain(|(at, _)| now < *at + WINDOW);
        self.silence += self.period;
    }

    fn note_leader_message(&mut self, now: Duration, vote: Vote) {
        if let Some((_, at)) = self.last_from_leader.replace((vote, now)).filter(|(last, _)| *last == vote) {
            self.note(now, now.saturating_sub(at));
        }
        self.silence = Duration::ZERO;
    }

    fn timeout(&self, now: Duration) -> Duration {
        // An overdue tick counts as a delay too, since after a stall the caller may run before the task that ticks.
        let longest = self.delays.front().map_or(Duration::ZERO, |(_, delay)| *delay);
        (longest.max(now.saturating_sub(self.last_tick)) * MARGIN).clamp(self.usual, self.usual * LONGEST)
    }

    /// An election is allowed a little before the timeout, so that Raft's own timer decides when nothing is slow.
    fn allows_election(&self, now: Duration) -> bool {
        self.silence + self.usual / 4 >= self.timeout(now)
    }
}

/// A [`DelayHistory`] with a clock. Clones share the history.
#[derive(Clone)]
pub(crate) struct Delays {
    began: Instant,
    history: Arc<Mutex<DelayHistory>>,
}

impl Delays {
    pub fn new(settings: &openraft::Config) -> Self {
        // The usual timeout is the least time that Raft takes to elect another leader.
        let usual = Duration::from_millis(settings.election_timeout_max + settings.election_timeout_min);
        let history = DelayHistory::new(usual, Duration::from_millis(settings.heartbeat_interval));
        Self { began: Instant::now(), history: Arc::new(Mutex::new(history)) }
    }

    /// A monitor that has not answered for this long is out of the quorum.
    pub fn timeout(&self) -> Duration {
        self.history.lock().timeout(self.began.elapsed())
    }

    /// The timeout when nothing is slow.
    pub fn usual_timeout(&self) -> Duration {
        self.history.lock().usual
    }

    /// Records that a follower has answered, `gap` after its previous answer.
    pub fn note_follower_reply(&self, gap: Duration) {
        self.history.lock().note(self.began.elapsed(), gap);
    }

    pub fn note_leader_message(&self, vote: Vote) {
        self.history.lock().note_leader_message(self.began.elapsed(), vote);
    }

    /// Lets Raft start an election only after the timeout. It never returns.
    pub async fn delay_elections(&self, raft: &Raft) {
        let (metrics, period, mut last_vote) = (raft.metrics(), self.history.lock().period, None);
        loop {
            let (vote, leads, is_alone) = {
                let now = metrics.borrow();
                (now.vote, now.state.is_leader(), now.membership_config.voter_ids().count() == 1)
            };
            let is_allowed = {
                let (mut history, now) = (self.history.lock(), self.began.elapsed());
                history.tick(now);
                if last_vote.replace(vote) != Some(vote) || leads {
                    history.silence = Duration::ZERO;
                }
                history.allows_election(now)
            };
            raft.runtime_config().elect(is_allowed || is_alone);
            tokio::time::sleep(period).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);
    const PERIOD: Duration = Duration::from_millis(100);

    struct Follower {
        history: DelayHistory,
        now: Duration,
    }

    impl Follower {
        fn new() -> Self {
            let mut follower = Self { history: DelayHistory::new(SECOND * 2, PERIOD), now: Duration::ZERO };
            follower.receive_heartbeat();
            follower
        }

        fn receive_heartbeat(&mut self) {
            self.history.note_leader_message(self.now, Vote::new_committed(1, 1));
        }

        /// Says whether an election is allowed at the end.
        fn pass(&mut self, ticks: u32) -> bool {
            for _ in 0..ticks {
                self.now += PERIOD;
                self.history.tick(self.now);
            }
            self.history.allows_election(self.now)
        }
    }

    #[test]
    fn a_leader_that_was_prompt_and_falls_silent_is_replaced_in_the_usual_time() {
        let mut follower = Follower::new();
        assert!(!follower.pass(14) && follower.pass(1));
    }

    #[test]
    fn a_slow_leader_is_given_longer_until_it_has_been_prompt_for_a_while() {
        let mut follower = Follower::new();
        for ticks in [12, 30, 80] {
            assert!(!follower.pass(ticks));
            follower.receive_heartbeat();
        }
        assert_eq!(follower.history.timeout(follower.now), SECOND * 10, "which is the limit");
        for _ in 0..101 {
            follower.pass(3);
            follower.receive_heartbeat();
        }
        assert!(follower.pass(15));
    }

    #[test]
    fn a_monitor_that_was_held_up_itself_blames_nobody() {
        for pause in [3, 3600] {
            let mut follower = Follower::new();
            follower.now += SECOND * pause;
            assert!(follower.history.timeout(follower.now) >= SECOND * 9);
            assert!(!follower.pass(1));
            assert!(follower.pass(100), "a leader that is really gone is still replaced");
        }
    }
}
