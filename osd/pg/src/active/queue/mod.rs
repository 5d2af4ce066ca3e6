//! Each object's queue of work, and the order in which objects get their turn.
//!
//! On one object, work starts in the order of its queue. Plain reads run together, and all else runs alone.
//! The parts of the PG add work, and only the scheduler starts it.

mod work;

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use spirula_ops::RequestId;
use spirula_osdmap::{ClientId, ObjectId};

pub(super) use work::{ClientRequest, Work};

#[derive(Default)]
struct ObjectQueue {
    waiting: VecDeque<Work>,
    running: usize,
    /// Whether what is running must have the object to itself.
    is_exclusive: bool,
}

impl ObjectQueue {
    fn is_idle(&self) -> bool {
        self.running == 0 && self.waiting.is_empty()
    }

    fn may_start(&self, work: &Work) -> bool {
        self.running == 0 || !self.is_exclusive && !work.is_exclusive()
    }
}

#[derive(Default)]
pub(super) struct WorkQueue {
    /// It has no entry for an object that is idle.
    objects: BTreeMap<ObjectId, ObjectQueue>,
    /// Objects whose next work may be able to start.
    ready: VecDeque<ObjectId>,
    /// Objects whose next work waits until fewer jobs and writes are in flight.
    throttled: VecDeque<ObjectId>,
    /// Objects whose next write waits to learn how much space an OSD has left.
    waiting_for_space: VecDeque<ObjectId>,
}

impl WorkQueue {
    fn waiting(&mut self, object: &ObjectId) -> &mut VecDeque<Work> {
        &mut self.objects.entry(object.clone()).or_default().waiting
    }

    /// Has the scheduler look at an object's queue again.
    pub fn wake(&mut self, object: ObjectId) {
        self.ready.push_back(object);
    }

    pub fn push_back(&mut self, object: ObjectId, work: Work) {
        self.waiting(&object).push_back(work);
        self.wake(object);
    }

    /// Does nothing if the same work is already waiting.
    pub fn push_back_once(&mut self, object: ObjectId, work: Work) {
        if !self.contains(&object, &work) {
            self.push_back(object, work);
        }
    }

    /// For work that the requests on the object may be waiting for.
    pub fn push_front(&mut self, object: ObjectId, work: Work) {
        self.put_first(&object, work);
        self.wake(object);
    }

    /// As [`Self::push_front`], for an object whose turn it already is.
    pub fn put_first(&mut self, object: &ObjectId, work: Work) {
        self.waiting(object).push_front(work);
    }

    /// As [`Self::put_first`], and it takes the same work out from further back.
    pub fn move_first(&mut self, object: &ObjectId, work: Work) {
        self.waiting(object).retain(|queued| !queued.repeats(&work));
        self.put_first(object, work);
    }

    /// Puts back work that has to run again. It stays behind the rebuilds and repairs that may let it succeed.
    pub fn requeue(&mut self, object: &ObjectId, work: Work) {
        let waiting = self.waiting(object);
        let ahead = waiting.iter().take_while(|work| work.restores()).count();
        waiting.insert(ahead, work);
    }

    /// Whether the same rebuild, repair, trim or expiry is waiting on an object.
    pub fn contains(&self, object: &ObjectId, work: &Work) -> bool {
        self.objects.get(object).is_some_and(|queue| queue.waiting.iter().any(|queued| queued.repeats(work)))
    }

    pub fn has_waiting(&self, object: &ObjectId) -> bool {
        self.waiting_on(object).next().is_some()
    }

    pub fn waiting_on(&self, object: &ObjectId) -> impl Iterator<Item = &Work> {
        self.objects.get(object).into_iter().flat_map(|queue| &queue.waiting)
    }

    /// Takes out a client's requests that have not started.
    pub fn remove_client(&mut self, client: ClientId) -> Vec<RequestId> {
        let mut removed = Vec::new();
        self.objects.retain(|_, queue| {
            queue.waiting.retain(|work| {
                let id = work.request().map(|(id, _)| id).filter(|id| id.client == client);
                removed.extend(id);
                id.is_none()
            });
            !queue.is_idle()
        });
        removed
    }

    /// Takes out the requests that wait on an object, except for the first `kept`.
    pub fn remove_requests(&mut self, object: &ObjectId, kept: usize) -> Vec<RequestId> {
        let Some(queue) = self.objects.get_mut(object) else { return Vec::new() };
        let mut ids = Vec::new();
        queue.waiting.retain(|work| {
            ids.extend(work.request().map(|(id, _)| id));
            work.request().is_none() || ids.len() <= kept
        });
        if queue.is_idle() {
            self.objects.remove(object);
        }
        ids.split_off(kept.min(ids.len()))
    }

    /// The object whose turn it is. Throttled ones have waited longest, so they go first once there is capacity.
    pub fn next_object(&mut self, has_capacity: bool) -> Option<ObjectId> {
        self.throttled.pop_front_if(|_| has_capacity).or_else(|| self.ready.pop_front())
    }

    pub fn throttle(&mut self, object: ObjectId) {
        self.throttled.push_back(object);
    }

    pub fn wait_for_space(&mut self, object: ObjectId) {
        self.waiting_for_space.push_back(object);
    }

    pub fn is_waiting_for_space(&self) -> bool {
        !self.waiting_for_space.is_empty()
    }

    pub fn wake_waiting_for_space(&mut self) {
        self.ready.append(&mut self.waiting_for_space);
    }

    /// The next work on an object, if nothing that is running keeps it from starting.
    pub fn peek(&self, object: &ObjectId) -> Option<&Work> {
        let queue = self.objects.get(object)?;
        queue.waiting.front().filter(|work| queue.may_start(work))
    }

    /// Takes the work that [`Self::peek`] showed. It counts as running until [`Self::finish`].
    pub fn start(&mut self, object: &ObjectId) -> Work {
        let queue = self.objects.get_mut(object).expect("an object with work has a queue");
        let work = queue.waiting.pop_front().expect("work is started only after it was seen");
        assert!(queue.may_start(&work), "exclusive work must have its object to itself");
        queue.running += 1;
        queue.is_exclusive = work.is_exclusive();
        work
    }

    pub fn finish(&mut self, object: &ObjectId) {
        let queue = self.objects.get_mut(object).filter(|queue| queue.running > 0);
        let queue = queue.expect("only work that was started can finish");
        queue.running -= 1;
        if queue.is_idle() {
            self.objects.remove(object);
        }
    }

    /// The requests that have not started, each with when it arrived.
    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.objects.values().flat_map(|queue| &queue.waiting).filter_map(Work::request)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::driver::Scrub;

    fn object(name: &str) -> ObjectId {
        ObjectId::new(b"", name.as_bytes()).unwrap()
    }

    #[test]
    fn exclusive_work_waits_for_all_shared_work_and_keeps_later_work_waiting() {
        let (mut queue, a) = (WorkQueue::default(), object("a"));
        let shared = || Work::Scrub(Scrub::DEEP);
        for work in [shared(), shared(), Work::TrimClones, shared()] {
            queue.push_back(a.clone(), work);
        }
        queue.start(&a);
        queue.start(&a);
        queue.finish(&a);
        assert!(queue.peek(&a).is_none());
        queue.finish(&a);
        assert!(matches!(queue.start(&a), Work::TrimClones));
        assert!(queue.peek(&a).is_none());
        queue.finish(&a);
        assert!(matches!(queue.peek(&a), Some(Work::Scrub(_))));
    }

    #[test]
    fn requeued_work_goes_behind_repairs_and_ahead_of_the_rest() {
        let (mut queue, a) = (WorkQueue::default(), object("a"));
        queue.push_back(
            a.clone(),
            Work::ExpireWatch(spirula_ops::WatcherId { client: ClientId(1), cookie: 1 }),
        );
        queue.push_front(a.clone(), Work::Repair);
        queue.requeue(&a, Work::TrimClones);
        let order = Vec::from_iter(queue.waiting(&a).iter());
        assert!(matches!(order[..], [Work::Repair, Work::TrimClones, Work::ExpireWatch(_)]));
    }

    #[test]
    fn a_throttled_object_goes_first_but_only_when_there_is_capacity() {
        let mut queue = WorkQueue::default();
        queue.wake(object("b"));
        queue.wake(object("c"));
        queue.throttle(object("a"));
        assert_eq!(queue.next_object(false), Some(object("b")));
        assert_eq!(queue.next_object(true), Some(object("a")));
    }
}
