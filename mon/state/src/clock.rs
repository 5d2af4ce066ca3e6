//! Keeps the lifetimes of blocklist entries and stored answers right when the wall clock jumps, or the next leader's
//! clock differs.
//!
//! Only time that a leader has counted on its monotonic clock uses up a lifetime. Where that is in doubt, the lifetime
//! gets longer: a client that is let back in early can overwrite what the next owner of its lock wrote.

use std::sync::Arc;
use std::time::Duration;

use spirula_osdmap::Timestamp;
use tracing::info;

use crate::draft::Draft;

/// The wall clock may differ this much from the expected time without having jumped, since the two clocks are not read
/// at the same instant.
const TOLERANCE: Duration = Duration::from_secs(1);
/// How often the time is stored. An election lengthens blocklist entries by up to this, and by the time that it takes.
const CHECKPOINT_PERIOD: Duration = Duration::from_secs(60);

/// A wall-clock time with the monotonic time at which it was read, from which later times can be worked out.
#[derive(Clone, Copy)]
struct Reading {
    time: Timestamp,
    monotonic: Duration,
}

impl Reading {
    fn at(self, now: Duration) -> Timestamp {
        self.time.plus(now.saturating_sub(self.monotonic))
    }
}

#[derive(Default)]
pub(crate) struct Clock {
    /// The reading of the wall clock to which the blocklist's expiry times refer.
    wall: Option<Reading>,
    completed_requests: Option<Reading>,
}

fn distance(a: Timestamp, b: Timestamp) -> Duration {
    Duration::from_nanos(a.0.abs_diff(b.0))
}

impl Clock {
    /// Moves the end of each blocklist entry as far as the wall clock has jumped. Call it first in each round.
    pub fn follow_jump(&mut self, draft: &mut Draft, now: Duration) {
        let wall = draft.wall;
        let time = draft.records.blocklist_checked.unwrap_or(wall);
        let expected = self.wall.get_or_insert(Reading { time, monotonic: now }).at(now);
        if distance(wall, expected) <= TOLERANCE {
            return;
        }
        self.wall = Some(Reading { time: wall, monotonic: now });
        if !draft.map.blocklist.is_empty() {
            let (from, to) = (expected.to_iso(), wall.to_iso());
            info!(
                "the clock has gone from {from} to {to} uncounted; blocklist entries keep the time that they had left"
            );
            for until in Arc::make_mut(&mut draft.map_mut().blocklist).values_mut() {
                *until = wall.plus(Duration::from_nanos(until.0.saturating_sub(expected.0)));
            }
        }
    }

    /// Stores the present time, from which the next leader goes on counting the blocklist's lifetimes. Call it last in
    /// each round.
    pub fn checkpoint(draft: &mut Draft) {
        let (stored, blocklist) = (draft.records.blocklist_checked, &draft.map.blocklist);
        let is_unchanged = Arc::ptr_eq(blocklist, &draft.base.map().blocklist);
        let recent = stored.filter(|at| is_unchanged && distance(*at, draft.wall) < CHECKPOINT_PERIOD);
        let wanted = (!blocklist.is_empty()).then(|| recent.unwrap_or(draft.wall));
        if wanted != stored {
            draft.records_mut().blocklist_checked = wanted;
        }
    }

    /// The time to store with a newly completed request. These times are only compared with each other, so they go on
    /// from the newest, whatever the wall clock says.
    pub fn completion_time(&mut self, draft: &Draft, now: Duration) -> Timestamp {
        let time = draft.base.newest_completed().map_or(draft.wall, |completed| completed.at);
        self.completed_requests.get_or_insert(Reading { time, monotonic: now }).at(now)
    }
}
