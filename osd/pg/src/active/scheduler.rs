//! Starts each object's work when its turn comes, and sees it through.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use spirula_ops::{Errno, Error, Reply, Request, RequestId, Target};
use spirula_osdmap::{ClientId, ObjectId, PgShard};
use spirula_store::StoreError;

use super::errands;
use super::examiner::Examiner;
use super::jobs::{Jobs, Outcome, Task};
use super::members::Members;
use super::queues::{Asked, Queues, Work};
use super::service::Service;
use super::unfound::Unfound;
use crate::backoff::Backoff;
use crate::code::Codec;
use crate::context::Context;
use crate::driver::Scrub;
use crate::exec::{self, Job, Scene};
use crate::message::{CallId, Returned};
use crate::object_info::ObjectInfo;

pub(crate) struct Scheduler {
    pub members: Members,
    /// Absent below `min_size`, where objects are rebuilt and nothing else is done.
    pub service: Option<Service>,
    pub unfound: Unfound,
    pub backoff: Backoff<ObjectId>,
    pub examiner: Examiner,
    /// Objects and bytes.
    pub rebuilt: (u64, u64),
    /// Objects whose rebuild is queued or running.
    pub rebuilding: BTreeSet<ObjectId>,
    queues: Queues,
    jobs: Jobs,
    /// Objects whose next work may be able to start.
    ready: VecDeque<ObjectId>,
    /// Objects whose next work waits for room in the pipeline.
    throttled: VecDeque<ObjectId>,
    /// Objects whose next write waits to learn how much room an OSD has left.
    waiting_for_space: VecDeque<ObjectId>,
    codec: Rc<Codec>,
}

impl Scheduler {
    pub fn new(cx: &Context, members: Members, service: Option<Service>) -> Self {
        Self {
            members,
            service,
            unfound: Unfound::default(),
            backoff: Backoff::default(),
            examiner: Examiner::default(),
            rebuilt: (0, 0),
            rebuilding: BTreeSet::new(),
            queues: Queues::default(),
            jobs: Jobs::default(),
            ready: VecDeque::new(),
            throttled: VecDeque::new(),
            waiting_for_space: VecDeque::new(),
            codec: Rc::new(Codec::new(cx.pool.layout)),
        }
    }

    pub fn request(
        &mut self,
        cx: &mut Context,
        request: Request,
        arrived: Duration,
    ) -> Result<(), StoreError> {
        let Target::Object(target) = &request.target else {
            if let Some(service) = &mut self.service {
                service.list(cx, request, arrived);
            }
            return Ok(());
        };
        if self.backoff.refuses(cx.env, &target.object, request.id) {
            return Ok(());
        }
        self.enqueue(target.object.clone(), Work::Request(Asked::new(request, arrived, &cx.env.classes)));
        Ok(())
    }

    pub fn enqueue(&mut self, object: ObjectId, work: Work) {
        self.queues.push_back(&object, work);
        self.ready.push_back(object);
    }

    pub fn has_queued(&self, object: &ObjectId, wanted: impl Fn(&Work) -> bool) -> bool {
        self.queues.has(object, wanted)
    }

    /// A rebuild goes ahead of the requests on its object, since they may be waiting for it.
    pub fn rebuild(&mut self, object: ObjectId) {
        if self.rebuilding.insert(object.clone()) {
            self.queues.push_front(&object, Work::Rebuild);
            self.ready.push_back(object);
        }
    }

    /// It goes first, since requests on the object may be waiting for a repair.
    pub fn scrub(&mut self, object: ObjectId, scrub: Scrub) {
        self.examiner.scrubbing.insert(object.clone());
        self.queues.push_front(&object, Work::Scrub(scrub));
        self.ready.push_back(object);
    }

    /// Has an object mended ahead of all that waits for it.
    pub fn suspect(&mut self, object: &ObjectId) {
        self.examiner.suspects.insert(object.clone());
        if !self.queues.has(object, |work| matches!(work, Work::Mend)) {
            self.queues.push_front(object, Work::Mend);
        }
        self.ready.push_back(object.clone());
    }

    /// A stray may have the only good copy of a suspect, and an examination may condemn a copy for a stray's.
    pub fn may_need_strays(&self) -> bool {
        !self.examiner.suspects.is_empty() || self.jobs.are_restoring()
    }

    /// Suspects keep strays from being removed, so they cannot wait for their next write.
    pub fn mend_from_strays(&mut self) {
        if !self.members.has_strays() || self.jobs.are_restoring() {
            return;
        }
        let is_idle = |object: &&ObjectId| {
            !self.unfound.contains(object) && !self.queues.has(object, |work| matches!(work, Work::Mend))
        };
        for object in Vec::from_iter(self.examiner.suspects.iter().filter(is_idle).cloned()) {
            self.suspect(&object);
        }
    }

    pub fn give_up_unfound(&mut self) -> usize {
        let objects: Vec<ObjectId> = self.unfound.iter().cloned().collect();
        for object in &objects {
            self.queues.push_front(object, Work::GiveUp);
        }
        self.ready.extend(objects.iter().cloned());
        objects.len()
    }

    pub fn retry_unfound(&mut self) {
        for object in self.unfound.wake() {
            // Only a request that reads the object can show that it is back, where no member misses it.
            if self.members.lacking(&object).is_empty() && !self.queues.has(&object, |_| true) {
                self.unfound.remove(&object);
            }
            self.ready.push_back(object);
        }
    }

    /// With a new source, nothing is known to be unfound any more.
    pub fn forget_unfound(&mut self) {
        self.ready.extend(std::mem::take(&mut self.unfound).iter().cloned());
    }

    pub fn returned(
        &mut self,
        cx: &mut Context,
        from: PgShard,
        id: CallId,
        returned: Returned,
    ) -> Result<(), StoreError> {
        let finished = self.jobs.returned(cx, &self.members, from, id, returned)?;
        finished.map_or(Ok(()), |(task, outcome)| self.finish(cx, task, outcome))
    }

    pub fn back_off(&mut self, cx: &mut Context) {
        for object in self.unfound.iter().filter(|object| self.unfound.is_resting(object)) {
            // Where no member misses the object, one request stays to find out when it is back.
            let kept = usize::from(self.members.lacking(object).is_empty());
            for id in self.queues.shed(object, kept) {
                self.backoff.give_back(cx.env, object.clone(), id);
            }
        }
    }

    pub fn client_left(&mut self, cx: &mut Context, client: ClientId) {
        self.backoff.client_left(client);
        self.queues.purge(client).into_iter().for_each(|id| cx.env.drop_request(id));
    }

    pub fn fail_calls_to(&mut self, cx: &mut Context, gone: PgShard) -> Result<(), StoreError> {
        self.jobs.calls_to(gone).into_iter().try_for_each(|id| self.returned(cx, gone, id, Returned::Gone))
    }

    fn has_room(&self, cx: &Context) -> bool {
        !cx.env.reading.is_full()
            && self.jobs.len() + self.service.as_ref().map_or(0, |service| service.pipeline.len())
                < cx.env.options.max_writes_in_flight
    }

    /// Runs all that can run, and gives the answers that are due.
    pub fn run(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        if let Some(service) = &mut self.service {
            let committed_to = service.pipeline.committed_to();
            while service.writing.pop_front_if(|(version, _)| *version <= committed_to).is_some() {}
        }
        if !self.waiting_for_space.is_empty() && !cx.env.known_space.must_wait_for_space() {
            self.ready.append(&mut self.waiting_for_space);
        }
        loop {
            let free_space = self.has_room(cx);
            let Some(object) = self.throttled.pop_front_if(|_| free_space).or_else(|| self.ready.pop_front())
            else {
                break;
            };
            self.advance(cx, object)?;
        }
        if let Some(service) = &mut self.service {
            service.release(cx);
        }
        Ok(())
    }

    fn advance(&mut self, cx: &mut Context, object: ObjectId) -> Result<(), StoreError> {
        while let Some(work) = self.queues.peek(&object) {
            if !work.restores() {
                if self.unfound.is_resting(&object) {
                    break;
                }
                if self.members.blocks(&object, work.writes()) {
                    cx.env.count("request_waited_for_recovery");
                    // A rebuild that is queued behind this work cannot be what it waits for.
                    self.rebuilding.insert(object.clone());
                    self.queues.push_front(&object, Work::Rebuild);
                    continue;
                }
                if work.writes() && self.examiner.suspects.contains(&object) {
                    self.queues.push_front(&object, Work::Mend);
                    continue;
                }
            }
            if work.writes() && cx.env.known_space.must_wait_for_space() {
                cx.env.count("cramped");
                self.waiting_for_space.push_back(object);
                break;
            }
            if !self.has_room(cx) {
                cx.env.count("throttled");
                self.throttled.push_back(object);
                break;
            }
            if let Some(work) = self.queues.start(&object) {
                self.start(cx, &object, work)?;
            }
        }
        Ok(())
    }

    fn start(&mut self, cx: &mut Context, object: &ObjectId, work: Work) -> Result<(), StoreError> {
        let missing = cx.own.stored.missing.contains_key(object);
        // An examination asks every shard for the record.
        let knows_record = !missing && !matches!(work, Work::Mend | Work::Scrub(_));
        let object_info = match knows_record.then(|| cx.own.stored.disk.record(object)).transpose() {
            Ok(object_info) => object_info.flatten(),
            Err(error) => {
                cx.env.count("record_unreadable");
                tracing::warn!(shard = %cx.id(), %object, %error, "cannot read a record");
                return self.start_without_record(cx, object, work);
            }
        };
        if let Some(service) = self.service.as_mut().filter(|_| knows_record) {
            service.watches.observe(
                cx.env.now.monotonic,
                object,
                object_info.as_ref().map_or(&[], |object_info| &object_info.watchers),
            );
        }
        let scene = Scene { object_info, ..self.scene(object) };
        let reading = cx.env.reading.add(work.bytes_to_read(scene.object_info.as_deref()));
        let job = match (&work, &mut self.service, &scene.object_info) {
            (Work::GiveUp, ..) if !self.unfound.contains(object) => None,
            // An object is given up only after one more try, with every source that there is now.
            (Work::Rebuild | Work::GiveUp, ..) => {
                Some(errands::rebuild(cx, &self.members, scene, matches!(work, Work::GiveUp))?)
            }
            (Work::Mend, ..) => Some(errands::examine(cx, &self.members, scene, Scrub::REPAIR)),
            (Work::Scrub(scrub), ..) => Some(errands::examine(cx, &self.members, scene, *scrub)),
            (Work::Request(asked), Some(service), _) => {
                let answered = asked.writes && asked.request.is_resend && service.answer_resend(cx, asked);
                if answered { None } else { errands::serve(cx, &self.members, scene, asked) }
            }
            (Work::Trim, Some(service), Some(object_info)) => {
                service.trim(cx, &mut self.members, object, object_info).map(|()| None)?
            }
            (Work::Expire(watcher), Some(service), Some(object_info)) => {
                service.expire(cx, &mut self.members, object, object_info, *watcher).map(|()| None)?
            }
            _ => None,
        };
        let Some(job) = job else {
            self.queues.finish(object);
            return Ok(());
        };
        self.launch(cx, Task::new(object.clone(), work, reading), job)
    }

    fn launch(&mut self, cx: &mut Context, task: Task, job: Job<Outcome>) -> Result<(), StoreError> {
        let finished = self.jobs.start(cx, &self.members, task, job)?;
        finished.map_or(Ok(()), |(task, outcome)| self.finish(cx, task, outcome))
    }

    fn scene(&self, object: &ObjectId) -> Scene {
        Scene {
            object: object.clone(),
            codec: self.codec.clone(),
            sources: self.members.sources(object),
            object_info: None,
        }
    }

    /// The primary cannot read its own record, so that is mended first.
    fn start_without_record(
        &mut self,
        cx: &mut Context,
        object: &ObjectId,
        work: Work,
    ) -> Result<(), StoreError> {
        match work {
            Work::GiveUp => {
                let job = errands::examine(cx, &self.members, self.scene(object), Scrub::REPAIR);
                let task = Task::new(object.clone(), work, cx.env.reading.add(0));
                return self.launch(cx, task, job);
            }
            // Recovery, or the work that waits, asks for it again.
            Work::Rebuild => drop(self.rebuilding.remove(object)),
            work => self.queues.requeue(object, work),
        }
        self.examiner.suspects.insert(object.clone());
        self.queues.push_front(object, Work::Mend);
        self.queues.finish(object);
        Ok(())
    }

    fn examined(
        &mut self,
        cx: &mut Context,
        object: &ObjectId,
        work: &Work,
        examined: exec::Examined,
    ) -> Result<(), StoreError> {
        let (is_flawed, are_condemned) =
            (examined.flaws.values().any(|flaws| !flaws.is_empty()), examined.are_condemned);
        let is_stuck = self.examiner.conclude(cx, &mut self.members, object, examined)?;
        if are_condemned {
            self.rebuild(object.clone());
        }
        match work {
            Work::Mend if is_stuck => self.unfound.insert(object.clone()),
            Work::Mend => self.examiner.is_alarmed |= is_flawed,
            Work::GiveUp if is_stuck => self.give_up(cx, object)?,
            _ => {}
        }
        Ok(())
    }

    fn give_up(&mut self, cx: &mut Context, object: &ObjectId) -> Result<(), StoreError> {
        if let Some(service) = self.service.as_mut().filter(|_| self.unfound.remove(object)) {
            self.examiner.suspects.remove(object);
            self.examiner.results.push((object.clone(), None));
            service.give_up(cx, &mut self.members, object)?;
        }
        Ok(())
    }

    fn finish(
        &mut self,
        cx: &mut Context,
        Task { object, work, damaged, .. }: Task,
        outcome: Outcome,
    ) -> Result<(), StoreError> {
        // A target beyond its cursor is tried only as a last hope, so its lacking the object is no news.
        let should_have = |at: &PgShard| self.members.all.get(at).is_some_and(|member| member.has(&object));
        let met_damage =
            !matches!(work, Work::Mend | Work::Scrub(_) | Work::GiveUp) && damaged.iter().any(should_have);
        if matches!(work, Work::Scrub(_)) {
            self.examiner.scrubbing.remove(&object);
        }
        if matches!(work, Work::Rebuild) {
            self.rebuilding.remove(&object);
        }

        match (work, outcome) {
            (work, Outcome::Examined(examined)) => self.examined(cx, &object, &work, *examined)?,
            // The shard that failed the read would fail to apply the write as well.
            (work, Outcome::Served(_)) if met_damage && work.writes() => self.queues.requeue(&object, work),
            (Work::Request(asked), Outcome::Served(served)) => self.conclude(cx, &object, asked, *served)?,
            (Work::Request(asked), Outcome::Panicked) => {
                cx.env.count("method_panicked");
                let error = Error::new(
                    Errno::EIO,
                    "the request panicked on the OSD, and changed nothing; the OSD's log says where",
                );
                self.conclude(cx, &object, asked, Reply::from(error).into())?;
            }
            (_, Outcome::Pushed { to, bytes }) => {
                cx.env.add("rebuilt", to.len() as u64);
                self.rebuilt = (self.rebuilt.0 + u64::from(!to.is_empty()), self.rebuilt.1 + bytes);
                for (_, member) in self.members.all.iter_mut().filter(|(at, _)| to.contains(at)) {
                    member.missing.remove(&object);
                }
                self.unfound.remove(&object);
                if to.contains(&cx.me()) {
                    self.trim_if_needed(cx, &object)?;
                }
            }
            (Work::GiveUp, Outcome::Unavailable) => self.give_up(cx, &object)?,
            (work, _) => {
                cx.env.count("unfound");
                self.unfound.insert(object.clone());
                if work.request().is_some() {
                    self.queues.requeue(&object, work);
                }
            }
        }
        if met_damage {
            cx.env.count("mend");
            self.suspect(&object);
        }
        self.queues.finish(&object);
        self.ready.push_back(object);
        Ok(())
    }

    fn conclude(
        &mut self,
        cx: &mut Context,
        object: &ObjectId,
        asked: Asked,
        served: exec::Served,
    ) -> Result<(), StoreError> {
        let Some(service) = &mut self.service else { return Ok(()) };
        let changed = served.proposal.is_some();
        match service.conclude(cx, &mut self.members, object, &asked, served) {
            Err(error @ StoreError::Skipped(_)) => {
                cx.env.count("write_failed_on_primary");
                tracing::warn!(%error, "the write will run again once the copy is repaired");
                self.queues.requeue(object, Work::Request(asked));
                self.suspect(object);
                return Ok(());
            }
            concluded => concluded?,
        }
        if !self.unfound.is_empty() && self.members.lacking(object).is_empty() {
            self.unfound.remove(object);
        }
        if changed { self.trim_if_needed(cx, object).map(drop) } else { Ok(()) }
    }

    /// The trimmer may have gone by while a request was suspended, or while the primary missed the object.
    pub fn trim_if_needed(&mut self, cx: &mut Context, object: &ObjectId) -> Result<bool, StoreError> {
        let has_unneeded = |object_info: &ObjectInfo| {
            object_info.clones.iter().any(|clone| !clone.is_needed(&cx.pool.snaps))
        };
        // A trim that cannot read the record has it mended.
        let needed = cx
            .own
            .stored
            .disk
            .record(object)
            .map_or(true, |record| record.as_deref().is_some_and(has_unneeded))
            && self.service.is_some();
        if needed && !self.queues.has(object, |work| matches!(work, Work::Trim)) {
            self.enqueue(object.clone(), Work::Trim);
        }
        Ok(needed)
    }

    /// Every request that has no answer yet, with when it came. Notifies, which wait by design, are left out.
    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.queues.requests().chain(self.jobs.requests()).chain(
            self.service
                .iter()
                .flat_map(|service| service.answers.requests().chain(service.relay.requests())),
        )
    }

    pub fn suspended_jobs(&self) -> usize {
        self.jobs.len()
    }
}
