//! Virtual time, and the things that are due in it.

use std::collections::BTreeMap;
use std::time::Duration;

use fastrand::Rng;

/// Things due at the same time happen in the order that they were added.
pub struct Agenda<T> {
    now: Duration,
    added: u64,
    due: BTreeMap<(u64, u64), T>,
}

impl<T> Default for Agenda<T> {
    fn default() -> Self {
        Self { now: Duration::ZERO, added: 0, due: BTreeMap::new() }
    }
}

impl<T> Agenda<T> {
    pub fn now(&self) -> Duration {
        self.now
    }

    pub fn add(&mut self, at: Duration, item: T) {
        self.added += 1;
        self.due.insert((at.max(self.now).as_nanos() as u64, self.added), item);
    }

    /// Moves time to the next item, or to `limit` if none is due by then.
    pub fn next_by(&mut self, limit: Duration) -> Option<T> {
        let next = self.due.first_entry().filter(|next| u128::from(next.key().0) <= limit.as_nanos());
        self.now = next.as_ref().map_or(limit.max(self.now), |next| Duration::from_nanos(next.key().0));
        Some(next?.remove())
    }
}

/// How long something takes: mostly between two bounds, and now and then much longer.
#[derive(Clone, Copy, Debug)]
pub struct Delay {
    pub least: Duration,
    pub most: Duration,
    pub spike_chance: f64,
    pub spike: Duration,
}

impl Delay {
    pub const fn exactly(time: Duration) -> Self {
        Self::between(time, time)
    }

    pub const fn between(least: Duration, most: Duration) -> Self {
        Self { least, most, spike_chance: 0.0, spike: Duration::ZERO }
    }

    pub fn draw(&self, rng: &mut Rng) -> Duration {
        let most = if rng.f64() < self.spike_chance { self.spike.max(self.most) } else { self.most };
        Duration::from_nanos(rng.u64(self.least.as_nanos() as u64..=most.as_nanos() as u64))
    }
}
