//! The locks that this mount's processes hold or have asked for.

use std::collections::HashMap;
use std::sync::Arc;

use fuser::{FileHandle, RequestId};
use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

use super::pages::{Pages, split_by};
use crate::{Access, Family, Ino, Lock};

pub type Owner = (Family, u64);

pub struct LockTable {
    state: Mutex<State>,
    pages: Arc<Pages>,
}

#[derive(Default)]
struct State {
    files: HashMap<Ino, Held>,
    requests: HashMap<RequestId, Pending>,
}

#[derive(Default)]
struct Held {
    locks: Vec<Lock>,
    /// The owners that may have locks in the pool, each with its handle. Any other owner can close the file without a
    /// request to unlock it.
    owners: HashMap<Owner, FileHandle>,
}

struct Pending {
    ino: Ino,
    handle: FileHandle,
    lock: Lock,
    interrupted: CancellationToken,
    /// The owner has closed a descriptor of this handle since it asked.
    closed: bool,
}

impl LockTable {
    pub fn new(pages: Arc<Pages>) -> Self {
        Self { state: Mutex::default(), pages }
    }

    /// Records a request for a lock, and returns the token that [`Self::interrupt`] cancels.
    pub fn begin(&self, id: RequestId, ino: Ino, handle: FileHandle, lock: Lock) -> CancellationToken {
        let (mut state, interrupted) = (self.state.lock(), CancellationToken::new());
        state
            .requests
            .insert(id, Pending { ino, handle, lock, interrupted: interrupted.clone(), closed: false });
        self.watch_pages(&state, ino);
        interrupted
    }

    /// Returns whether the owner closed a descriptor of the handle while the request was under way.
    pub fn end(&self, id: RequestId, granted: bool) -> bool {
        let mut state = self.state.lock();
        let Some(Pending { ino, handle, lock, closed, .. }) = state.requests.remove(&id) else {
            return false;
        };
        let owner = (lock.family, lock.owner);
        if lock.access != Access::Unlocked {
            // A request that failed may have set the lock all the same.
            let through = state.files.entry(ino).or_default().owners.entry(owner).or_insert(handle);
            if granted {
                *through = handle;
            }
        }
        if let Some(held) = state.files.get_mut(&ino).filter(|_| granted) {
            held.locks = lock.replace_in(std::mem::take(&mut held.locks));
        }
        self.watch_pages(&state, ino);
        closed
    }

    /// Interrupts a request for a lock, and returns whether there is one with this id.
    pub fn interrupt(&self, id: RequestId) -> bool {
        self.state.lock().requests.get(&id).inspect(|request| request.interrupted.cancel()).is_some()
    }

    pub fn note_close(&self, handle: FileHandle, process: u64) {
        for request in self.state.lock().requests.values_mut() {
            let Lock { family, owner, .. } = request.lock;
            request.closed |= (request.handle, family, owner) == (handle, Family::Fcntl, process);
        }
    }

    pub fn has_owner(&self, ino: Ino, picked: impl Fn(Owner, FileHandle) -> bool) -> bool {
        let state = self.state.lock();
        state
            .files
            .get(&ino)
            .is_some_and(|held| held.owners.iter().any(|(owner, handle)| picked(*owner, *handle)))
    }

    /// Forgets the owners that `ended` picks, with their locks, and returns them.
    pub fn remove_owners(&self, ino: Ino, ended: impl Fn(Owner, FileHandle) -> bool) -> Vec<Owner> {
        let mut state = self.state.lock();
        let Some(held) = state.files.get_mut(&ino) else { return Vec::new() };
        let ended = held.owners.extract_if(|owner, handle| ended(*owner, *handle));
        let ended: Vec<Owner> = ended.map(|(owner, _)| owner).collect();
        held.locks.retain(|lock| !ended.contains(&(lock.family, lock.owner)));
        if held.owners.is_empty() {
            state.files.remove(&ino);
        }
        self.watch_pages(&state, ino);
        ended
    }

    pub fn held(&self, ino: Ino, family: Family) -> Vec<Lock> {
        let state = self.state.lock();
        let locks = state.files.get(&ino).into_iter().flat_map(|held| &held.locks);
        locks.filter(|lock| lock.family == family).copied().collect()
    }

    /// The files on which this mount holds a lock.
    pub fn files(&self) -> Vec<Ino> {
        self.state
            .lock()
            .files
            .iter()
            .filter(|(_, held)| !held.locks.is_empty())
            .map(|(ino, _)| *ino)
            .collect()
    }

    fn watch_pages(&self, state: &State, ino: Ino) {
        let held = state.files.get(&ino).into_iter().flat_map(|held| &held.locks);
        let asked = state.requests.values().filter(|request| request.ino == ino).map(|request| &request.lock);
        let locks = held.filter(|lock| lock.access == Access::Exclusive).chain(asked);
        self.pages.watch(ino, locks.flat_map(split_by).collect());
    }
}
