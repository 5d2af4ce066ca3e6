//! A file's `flock` and `fcntl` locks, which are one omap value of its inode's object.

use spirula_ops::wire::Signature;
use spirula_ops::{wire_enum, wire_struct};

use crate::{MountId, method};

pub const LOCKS_KEY: &str = "l";
pub const MAX_LOCKS: usize = 1024;

wire_enum! {
    /// As on Linux, locks of different families never conflict.
    #[derive(Hash)]
    pub enum Family: u8 {
        Fcntl = 1,
        Flock = 2,
    }
}

wire_enum! {
    pub enum Access: u8 {
        Shared = 1,
        Exclusive = 2,
        Unlocked = 3,
    }
}

wire_struct! {
    #[derive(Copy)]
    pub struct Lock {
        pub mount: MountId,
        /// The process or the open file, in the mount's own numbers.
        pub owner: u64,
        pub family: Family,
        pub access: Access,
        pub first: u64,
        pub last: u64,
        pub pid: u32,
    }
}

impl Lock {
    pub fn has_owner_of(&self, other: &Self) -> bool {
        (self.mount, self.owner, self.family) == (other.mount, other.owner, other.family)
    }

    pub fn blocks(&self, wanted: &Self) -> bool {
        self.family == wanted.family
            && !self.has_owner_of(wanted)
            && self.first <= wanted.last
            && wanted.first <= self.last
            && wanted.access != Access::Unlocked
            && (self.access == Access::Exclusive || wanted.access == Access::Exclusive)
    }

    /// Returns the file's locks with this one in place of whatever its owner has in its range. Ranges are split and
    /// merged as needed.
    pub fn replace_in(mut self, held: Vec<Self>) -> Vec<Self> {
        let mut locks = Vec::new();
        for lock in held {
            let touches =
                lock.first <= self.last.saturating_add(1) && self.first <= lock.last.saturating_add(1);
            if !lock.has_owner_of(&self) || !touches {
                locks.push(lock);
            } else if lock.access == self.access {
                (self.first, self.last) = (self.first.min(lock.first), self.last.max(lock.last));
            } else {
                locks.extend((lock.first < self.first).then(|| Self { last: self.first - 1, ..lock }));
                locks.extend((lock.last > self.last).then(|| Self { first: self.last + 1, ..lock }));
            }
        }
        locks.extend((self.access != Access::Unlocked).then_some(self));
        locks
    }
}

/// Drops the locks of the mounts named, which must have ended. Then sets the lock, and says whether it could.
pub const SET: Signature<(Lock, Vec<MountId>), bool> = method("set_lock");

#[cfg(test)]
mod tests {
    use super::Access::{Exclusive, Shared, Unlocked};
    use super::*;

    fn ranges_after(steps: &[(Access, u64, u64)]) -> Vec<(Access, u64, u64)> {
        let mut held = Vec::new();
        for &(access, first, last) in steps {
            let lock =
                Lock { mount: MountId(1), owner: 1, family: Family::Fcntl, access, first, last, pid: 1 };
            held = lock.replace_in(held);
        }
        held.sort_by_key(|lock| lock.first);
        held.iter().map(|lock| (lock.access, lock.first, lock.last)).collect()
    }

    #[test]
    fn an_owners_ranges_split_and_merge() {
        let steps = [(Shared, 0, u64::MAX), (Exclusive, 10, 19), (Unlocked, 15, 29), (Shared, 10, 29)];
        assert_eq!(ranges_after(&steps[..3]), [(Shared, 0, 9), (Exclusive, 10, 14), (Shared, 30, u64::MAX)]);
        assert_eq!(ranges_after(&steps), [(Shared, 0, u64::MAX)]);
    }
}
