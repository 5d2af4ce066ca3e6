//! Decides when a link has stopped carrying messages. Heartbeats cannot tell, since they use another connection.

use std::time::Duration;

/// A link is stalled after this many times the heartbeat grace. With the default grace, that is long enough for
/// HTTP/2's keepalive to find a dead connection, and for a new connection to replace it.
const GRACES: u32 = 6;
/// A message is acknowledged only once it has arrived whole, so a backlog gets a second for this many bytes.
const BYTES_PER_SECOND: usize = 8 << 20;
/// A longer gap between two ticks means that this OSD was held up, which says nothing about its peer.
const LONGEST_STEP: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct StallTimer {
    /// For how long messages have waited with none acknowledged.
    waited: Duration,
    is_stalled: bool,
}

impl StallTimer {
    /// The peer has acknowledged a message.
    pub fn reset(&mut self) {
        *self = Self::default();
    }

    pub fn tick(&mut self, elapsed: Duration, backlog_bytes: usize, grace: Duration) {
        if backlog_bytes > 0 {
            self.waited += elapsed.min(LONGEST_STEP);
            let transfer = Duration::from_secs((backlog_bytes / BYTES_PER_SECOND) as u64);
            self.is_stalled |= self.waited >= grace * GRACES + transfer;
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.is_stalled
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    fn ticks_until_stalled(timer: &mut StallTimer, elapsed: Duration, backlog_bytes: usize) -> Option<u32> {
        (1..1000).find(|_| {
            timer.tick(elapsed, backlog_bytes, SECOND * 5);
            timer.is_stalled()
        })
    }

    #[test]
    fn a_link_stalls_only_while_messages_wait_and_until_one_is_acknowledged() {
        let mut timer = StallTimer::default();
        assert_eq!(ticks_until_stalled(&mut timer, SECOND, 0), None);
        assert_eq!(ticks_until_stalled(&mut timer, SECOND, 100), Some(30));
        assert_eq!(
            ticks_until_stalled(&mut timer, SECOND, 400 << 20),
            Some(1),
            "more messages are no progress"
        );
        timer.reset();
        assert_eq!(ticks_until_stalled(&mut timer, SECOND, 128 << 20), Some(46));
    }

    #[test]
    fn an_osd_that_was_frozen_does_not_blame_its_links() {
        assert_eq!(ticks_until_stalled(&mut StallTimer::default(), SECOND * 3600, 100), Some(15));
    }
}
