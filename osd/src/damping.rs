//! Slows the boots of an OSD that keeps being marked down, since each one makes its PGs peer twice.

use std::collections::VecDeque;
use std::time::Duration;

const WINDOW: Duration = Duration::from_secs(300);
/// This many falls within the window cost nothing.
const FREE_FALLS: usize = 3;
const FIRST_DELAY: Duration = Duration::from_secs(1);
/// The delay doubles this many times, to 32 s.
const DOUBLINGS: usize = 5;

#[derive(Default)]
pub struct Damping {
    falls: VecDeque<Duration>,
}

impl Damping {
    /// Notes that a run ended unasked, and returns how long to wait before booting.
    pub fn fall(&mut self, now: Duration) -> Duration {
        self.falls.retain(|fall| now.saturating_sub(*fall) < WINDOW);
        self.falls.push_back(now);
        let excess = self.falls.len().checked_sub(FREE_FALLS + 1);
        excess.map_or(Duration::ZERO, |excess| FIRST_DELAY * (1 << excess.min(DOUBLINGS)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_delay_grows_while_it_flaps_and_is_forgotten_when_it_stops() {
        let mut damping = Damping::default();
        let mut fall = |second| damping.fall(Duration::from_secs(second)).as_secs();
        assert_eq!(Vec::from_iter((0..11).map(&mut fall)), [0, 0, 0, 1, 2, 4, 8, 16, 32, 32, 32]);
        assert_eq!(fall(1000), 0);
    }
}
