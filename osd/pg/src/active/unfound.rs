//! Objects of which too few shards could be read. They are tried again from time to time.

use std::collections::BTreeSet;
use std::time::Duration;

use spirula_osdmap::ObjectId;

#[derive(Default)]
pub(crate) struct Unfound {
    objects: BTreeSet<ObjectId>,
    /// Those that are not to be tried before the next waking.
    resting: BTreeSet<ObjectId>,
    woken: Duration,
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

    pub fn is_resting(&self, object: &ObjectId) -> bool {
        self.resting.contains(object)
    }

    pub fn insert(&mut self, object: ObjectId) {
        self.resting.insert(object.clone());
        self.objects.insert(object);
    }

    pub fn remove(&mut self, object: &ObjectId) -> bool {
        self.resting.remove(object);
        self.objects.remove(object)
    }

    /// A read error can pass, so a few are tried every second. The more there are, the longer they rest.
    pub fn is_due(&mut self, now: Duration) -> bool {
        let due = !self.resting.is_empty()
            && now >= self.woken + Duration::from_secs(1 + self.objects.len() as u64 / 100);
        self.woken = if due { now } else { self.woken };
        due
    }

    pub fn wake(&mut self) -> BTreeSet<ObjectId> {
        std::mem::take(&mut self.resting)
    }
}
