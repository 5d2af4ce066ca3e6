//! Objects of which too few shards could be read. A read error can pass, so they are tried again from time to time.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_osdmap::ObjectId;

#[derive(Default)]
pub(crate) struct Unfound {
    objects: BTreeSet<ObjectId>,
    /// Those that have failed since the last retry. Requests and recovery leave them alone until the next.
    awaiting_retry: BTreeSet<ObjectId>,
    last_retry: Duration,
}

impl Unfound {
    pub fn len(&self) -> usize {
        self.objects.len()
    }

    pub fn is_empty(&self) -> bool {
        self.objects.is_empty()
    }

    pub fn iter(&self) -> impl Iterator<Item = &ObjectId> {
        self.objects.iter()
    }

    pub fn contains(&self, object: &ObjectId) -> bool {
        self.objects.contains(object)
    }

    pub fn awaits_retry(&self, object: &ObjectId) -> bool {
        self.awaiting_retry.contains(object)
    }

    pub fn awaiting_retry(&self) -> impl Iterator<Item = &ObjectId> {
        self.awaiting_retry.iter()
    }

    pub(super) fn insert(&mut self, object: ObjectId) {
        self.awaiting_retry.insert(object.clone());
        self.objects.insert(object);
    }

    pub(super) fn remove(&mut self, object: &ObjectId) -> bool {
        self.awaiting_retry.remove(object);
        self.objects.remove(object)
    }

    /// The objects to try again now. The pause is a second, and another for each hundred objects, to bound the load.
    pub(super) fn take_due(&mut self, now: Duration) -> BTreeSet<ObjectId> {
        let pause = Duration::from_secs(1 + self.objects.len() as u64 / 100);
        if self.awaiting_retry.is_empty() || now < self.last_retry + pause {
            return BTreeSet::new();
        }
        self.last_retry = now;
        std::mem::take(&mut self.awaiting_retry)
    }
}
