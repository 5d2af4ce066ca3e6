//! What a mount may cache, which is nothing unless it is the only one.
//!
//! A journal status that shows no other mount holds for [`SOLE_MOUNT_LEASE`] from when it was asked for. A mount that
//! joins others waits that long before it changes anything.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use crate::{Ino, Inode};

pub(crate) const SOLE_MOUNT_LEASE: Duration = Duration::from_secs(2);
const MAX_INODES: usize = 4096;

#[derive(Default)]
pub(crate) struct Cache(Mutex<State>);

#[derive(Default)]
struct State {
    alone_until: Option<Instant>,
    /// Whether data may have changed other than by this mount's successful writes.
    disturbed: bool,
    /// The inodes that creating a file returned, since the kernel asks for just those next.
    inodes: HashMap<Ino, (ChangeStamp, Option<Inode>)>,
    stamps: u64,
}

/// Identifies one change of an inode. Its answer is cached only if no later change of that inode has been submitted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ChangeStamp {
    number: u64,
    until: Option<Instant>,
}

impl Cache {
    pub fn found_alone(&self, asked: Instant) {
        self.0.lock().alone_until = Some(asked + SOLE_MOUNT_LEASE);
    }

    pub fn disturb(&self) {
        self.0.lock().disturbed = true;
    }

    pub fn time_alone(&self) -> Duration {
        left(self.0.lock().alone_until)
    }

    pub fn is_undisturbed(&self) -> bool {
        let state = self.0.lock();
        !state.disturbed && !left(state.alone_until).is_zero()
    }

    /// Every change to an inode is submitted through this, under the lock, so stamps are in the order of the changes.
    pub fn changing<T>(&self, ino: Ino, submit: impl FnOnce() -> T) -> (ChangeStamp, T) {
        let mut state = self.0.lock();
        if state.inodes.len() >= MAX_INODES {
            state.inodes.clear();
        }
        state.stamps += 1;
        let stamp = ChangeStamp { number: state.stamps, until: state.alone_until };
        state.inodes.insert(ino, (stamp, None));
        (stamp, submit())
    }

    pub fn remember(&self, ino: Ino, stamp: ChangeStamp, inode: Inode) {
        if let Some((_, known)) = self.0.lock().inodes.get_mut(&ino).filter(|(last, _)| *last == stamp) {
            *known = Some(inode);
        }
    }

    pub fn inode(&self, ino: Ino) -> Option<Inode> {
        self.0.lock().inodes.get(&ino).filter(|(stamp, _)| !left(stamp.until).is_zero())?.1.clone()
    }
}

fn left(until: Option<Instant>) -> Duration {
    until.map_or(Duration::ZERO, |until| until.saturating_duration_since(Instant::now()))
}
