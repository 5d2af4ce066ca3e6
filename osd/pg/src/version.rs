//! Positions in a PG's history, and the names that are made from them.

use std::fmt;

use spirula_osdmap::{Epoch, Shard};

/// The position of a write in a PG's log. The epoch is the first of an interval, and an interval's one primary never
/// repeats a counter. So a version names one write for all time, even one that was undone.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Version {
    pub epoch: Epoch,
    pub counter: u64,
}

impl Version {
    pub const ZERO: Self = Self { epoch: Epoch(0), counter: 0 };
    pub const MAX: Self = Self { epoch: Epoch(u32::MAX), counter: u64::MAX };

    /// Whether this may come after `earlier` in one log. Entries are stored by counter, so that must rise too.
    pub fn follows(self, earlier: Self) -> bool {
        self.epoch >= earlier.epoch && self.counter > earlier.counter
    }

    /// The counter saturates. Only a damaged record or a faulty peer can bring it that high, and neither may cause a
    /// panic.
    pub fn next(self, epoch: Epoch) -> Self {
        Self { epoch, counter: self.counter.saturating_add(1) }
    }
}

impl fmt::Debug for Version {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}'{}", self.epoch, self.counter)
    }
}

/// One life of an object's data or of one of its tables, named after the write that began it.
///
/// Deleting, replacing or cloning an object only changes which generations its record points to. One that
/// nothing points to any more is destroyed when that change rolls forward, so undoing it costs nothing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Generation(pub Version);

impl Generation {
    /// Holds nothing, and is never stored.
    pub const EMPTY: Self = Self(Version::ZERO);
    /// Stands for the generation of a write that has no version yet.
    pub const NEW: Self = Self(Version::MAX);
}

/// A generation as one body reads it. A head and its clones share a generation, and differ in their views.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct View {
    pub generation: Generation,
    /// The first write that the view does not show, which is its *point*. Such a view is *frozen*. If this is zero the
    /// view is *live*, and shows the generation as it is now.
    pub until: Version,
}

impl View {
    pub const EMPTY: Self = Self::live(Generation::EMPTY);
    pub const NEW: Self = Self::live(Generation::NEW);

    pub const fn live(generation: Generation) -> Self {
        Self { generation, until: Version::ZERO }
    }

    pub fn is_live(self) -> bool {
        self.until == Version::ZERO
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct ShardSet(pub u32);

impl ShardSet {
    pub fn contains(self, shard: Shard) -> bool {
        self.0.checked_shr(shard.0.into()).is_some_and(|bits| bits & 1 == 1)
    }

    pub fn iter(self) -> impl Iterator<Item = Shard> {
        (0..(u32::BITS - self.0.leading_zeros()) as u8).map(Shard).filter(move |shard| self.contains(*shard))
    }
}

impl FromIterator<Shard> for ShardSet {
    fn from_iter<I: IntoIterator<Item = Shard>>(shards: I) -> Self {
        Self(shards.into_iter().fold(0, |bits, shard| bits | 1 << shard.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_greatest_counter_neither_panics_nor_wraps() {
        let last = Version { epoch: Epoch(1), counter: u64::MAX };
        assert_eq!(last.next(Epoch(2)), Version { epoch: Epoch(2), counter: u64::MAX });
    }

    #[test]
    fn a_version_follows_another_only_if_its_counter_rises_and_its_epoch_does_not_fall() {
        let version = |epoch, counter| Version { epoch: Epoch(epoch), counter };
        let follows = [(5, 11), (6, 11), (5, 10), (6, 3), (4, 11)]
            .map(|(epoch, counter)| version(epoch, counter).follows(version(5, 10)));
        assert_eq!(follows, [true, true, false, false, false]);
    }
}
