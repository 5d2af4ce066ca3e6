//! Starts each object's work when its turn comes, and sees it through.

use std::collections::{BTreeSet, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use spirula_cls::Access;
use spirula_ops::{Errno, Error, Op, Reply, Request, RequestId, Target};
use spirula_osdmap::{ClientId, ObjectId, PgShard};
use spirula_store::StoreError;

use super::jobs::{Jobs, Outcome, Task};
use super::members::Members;
use super::queues::{Asked, Queues, Work};
use super::service::Service;
use super::unfound::Unfound;
use crate::backoff::Backoff;
use crate::code::Codec;
use crate::context::Context;
use crate::exec::{self, Invocation, Job, PushLimits, Scene};
use crate::message::{CallId, Returned};

pub(crate) struct Scheduler {
    pub members: Members,
    /// Absent below `min_size`, where objects are rebuilt and nothing else is done.
    pub service: Option<Service>,
    pub unfound: Unfound,
    pub backoff: Backoff<ObjectId>,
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
    cramped: VecDeque<ObjectId>,
    codec: Rc<Codec>,
}

impl Scheduler {
    pub fn new(cx: &Context, members: Members, service: Option<Service>) -> Self {
        Self {
            members,
            service,
            unfound: Unfound::default(),
            backoff: Backoff::default(),
            rebuilt: (0, 0),
            rebuilding: BTreeSet::new(),
            queues: Queues::default(),
            jobs: Jobs::default(),
            ready: VecDeque::new(),
            throttled: VecDeque::new(),
            cramped: VecDeque::new(),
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
            return self.service.as_mut().map_or(Ok(()), |service| service.list(cx, request, arrived));
        };
        if self.backoff.refuses(cx.env, &target.object, request.id) {
            return Ok(());
        }
        let (mut writes, mut alone) = (false, false);
        for step in &target.steps {
            if let Op::Call { class, method, .. } = &step.op {
                alone = true;
                writes |=
                    cx.env.classes.find(class, method).is_some_and(|method| method.access() == Access::Write);
            }
            writes |= step.op.writes();
        }
        let (object, writes) = (target.object.clone(), writes && target.at_snap.is_none());
        self.enqueue(object, Work::Request(Asked { request, arrived, writes, alone: alone || writes }));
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
        if !self.cramped.is_empty() && !cx.env.rooms.is_cramped() {
            self.ready.append(&mut self.cramped);
        }
        loop {
            let room = self.has_room(cx);
            let Some(object) = self.throttled.pop_front_if(|_| room).or_else(|| self.ready.pop_front())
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
            if !matches!(work, Work::Rebuild | Work::GiveUp) {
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
            }
            if work.writes() && cx.env.rooms.is_cramped() {
                cx.env.count("cramped");
                self.cramped.push_back(object);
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
        let meta = if missing { None } else { cx.own.stored.disk.record(object)? };
        if let Some(service) = self.service.as_mut().filter(|_| !missing) {
            service.watches.observe(
                cx.env.now.monotonic,
                object,
                meta.as_ref().map_or(&[], |meta| &meta.watchers),
            );
        }
        let scene = Scene {
            object: object.clone(),
            codec: self.codec.clone(),
            sources: self.members.sources(object),
            meta,
        };
        let reading = cx.env.reading.add(work.bytes_to_read(scene.meta.as_deref()));
        let limits = PushLimits { bytes: cx.env.options.push_bytes, keys: cx.env.options.push_keys };
        let job = match (&work, &mut self.service, &scene.meta) {
            (Work::GiveUp, ..) if !self.unfound.contains(object) => None,
            // An object is given up only after one more try, with every source that there is now.
            (Work::Rebuild | Work::GiveUp, ..) => {
                let (need, targets) = (cx.own.stored.standing(object)?, self.members.lacking(object));
                let only_unreadable = targets.is_empty() && matches!(work, Work::GiveUp);
                Some(Job::new(&mut cx.env.stacks, scene, move |shards| {
                    let to = targets.iter().map(|(at, _)| *at).collect();
                    let readable = if only_unreadable { exec::read_through(shards, limits) } else { Ok(()) };
                    let pushed = readable.and_then(|()| exec::rebuild(shards, need, &targets, limits));
                    pushed.map(|bytes| Outcome::Pushed { to, bytes }).into()
                }))
            }
            (&Work::Mend(target), ..) if self.members.all[&target].has(object) => {
                cx.env.count("mend");
                Some(Job::new(&mut cx.env.stacks, scene, move |shards| {
                    exec::mend(shards, target, limits)
                        .map(|bytes| Outcome::Pushed { to: Vec::new(), bytes })
                        .into()
                }))
            }
            (Work::Request(asked), Some(service), _) => {
                let answered = asked.writes && asked.request.is_resend && service.answer_resend(cx, asked);
                invocation(cx, &self.members, asked).filter(|_| !answered).map(|call| {
                    Job::new(&mut cx.env.stacks, scene, |shards| {
                        exec::serve(shards, call).map(|served| Outcome::Served(Box::new(served))).into()
                    })
                })
            }
            (Work::Trim, Some(service), Some(meta)) => {
                service.trim(cx, &mut self.members, object, meta).map(|()| None)?
            }
            (Work::Expire(watcher), Some(service), Some(meta)) => {
                service.expire(cx, &mut self.members, object, meta, *watcher).map(|()| None)?
            }
            _ => None,
        };
        let Some(job) = job else {
            self.queues.finish(object);
            return Ok(());
        };
        let finished = self.jobs.start(cx, &self.members, Task::new(object.clone(), work, reading), job)?;
        finished.map_or(Ok(()), |(task, outcome)| self.finish(cx, task, outcome))
    }

    fn finish(
        &mut self,
        cx: &mut Context,
        Task { object, work, stale, damaged, .. }: Task,
        outcome: Outcome,
    ) -> Result<(), StoreError> {
        // A target beyond its cursor is tried only as a last hope, so its lacking the object is no news.
        let holders = |shards: Vec<PgShard>, members: &Members| -> Vec<PgShard> {
            shards
                .into_iter()
                .filter(|at| members.all.get(at).is_some_and(|member| member.has(&object)))
                .collect()
        };
        let (stale, damaged) = (holders(stale, &self.members), holders(damaged, &self.members));
        stale.into_iter().for_each(|at| self.members.mark_missing(at, &object));
        if matches!(work, Work::Rebuild) {
            self.rebuilding.remove(&object);
        }
        let mending = matches!(work, Work::Mend(_));
        match (work, outcome) {
            (Work::Mend(_), _) => {}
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
            (Work::GiveUp, Outcome::Unavailable) => {
                if let Some(service) = self.service.as_mut().filter(|_| self.unfound.remove(&object)) {
                    service.give_up(cx, &mut self.members, &object)?;
                }
            }
            (work, _) => {
                cx.env.count("unfound");
                self.unfound.insert(object.clone());
                if work.request().is_some() {
                    self.queues.requeue(&object, work);
                }
            }
        }
        for at in damaged.into_iter().filter(|_| !mending) {
            if !self.queues.has(&object, |work| matches!(work, Work::Mend(queued) if *queued == at)) {
                self.queues.push_back(&object, Work::Mend(at));
            }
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
        service.conclude(cx, &mut self.members, object, asked, served)?;
        if self.unfound.len() > 0 && self.members.lacking(object).is_empty() {
            self.unfound.remove(object);
        }
        if changed { self.trim_if_needed(cx, object).map(drop) } else { Ok(()) }
    }

    /// The trimmer may have gone by while a request was suspended, or while the primary missed the object.
    pub fn trim_if_needed(&mut self, cx: &mut Context, object: &ObjectId) -> Result<bool, StoreError> {
        let record = cx.own.stored.disk.record(object)?.filter(|_| self.service.is_some());
        let needed =
            record.is_some_and(|meta| meta.clones.iter().any(|clone| !clone.is_needed(&cx.pool.snaps)));
        if needed && !self.queues.has(object, |work| matches!(work, Work::Trim)) {
            self.enqueue(object.clone(), Work::Trim);
        }
        Ok(needed)
    }

    /// Every request that has no answer yet, with when it came. Notifies, which wait by design, are left out.
    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.queues
            .requests()
            .chain(self.jobs.requests())
            .chain(self.service.iter().flat_map(|service| service.answers.requests()))
    }

    pub fn suspended_jobs(&self) -> usize {
        self.jobs.len()
    }
}

fn invocation(cx: &Context, members: &Members, asked: &Asked) -> Option<Invocation> {
    let Target::Object(request) = &asked.request.target else { return None };
    Some(Invocation {
        request: request.clone(),
        client: asked.request.id.client,
        writes: asked.writes,
        allowance: cx.env.rooms.allowance(members.all.keys().map(|at| at.osd)),
        map: cx.env.map().clone(),
        pool: cx.pool.clone(),
        classes: cx.env.classes.clone(),
        now: cx.env.now.wall,
        large_omap_keys: cx.env.options.large_omap_keys,
    })
}
