//! Runs a request's ops in order, against a draft of its object.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_cls::{Access, Host, Registry};
use spirula_ops::limits::{MAX_REQUEST_DATA, MAX_REQUEST_WORK, MAX_SNAPS, MAX_WATCHERS, MAX_WRITE_OUTPUT};
use spirula_ops::{CloneInfo, Errno, Error, ObjectRequest, Op, Output, Reply, Step, Watcher, WatcherId};
use spirula_osdmap::{ClientId, OsdMap, Pool, SnapId, Timestamp};

use super::draft::Draft;
use super::ops::{self, Stop, refuse};
use super::proposal::{self, Proposal};
use super::{Shards, Unavailable};
use crate::free_space::{Allowance, Demand};
use crate::object_info::{Body, ObjectInfo};
use crate::overlay::Overlay;

pub(crate) struct Invocation {
    pub request: ObjectRequest,
    pub client: ClientId,
    pub writes: bool,
    pub allowance: Allowance,
    pub map: Arc<OsdMap>,
    pub pool: Arc<Pool>,
    pub classes: Arc<Registry>,
    pub now: Timestamp,
    pub large_omap_keys: u64,
}

#[derive(Clone, Debug)]
pub(crate) enum WatchEvent {
    Alive(WatcherId),
    Left(WatcherId),
    Lost(WatcherId),
    Notify { id: u64, payload: Bytes, timeout: Duration, watchers: Vec<WatcherId> },
    Ack { id: u64, watcher: WatcherId, payload: Bytes },
}

pub(crate) struct Served {
    pub reply: Reply,
    pub proposal: Option<Proposal>,
    pub events: Vec<WatchEvent>,
}

impl From<Reply> for Served {
    fn from(reply: Reply) -> Self {
        Self { reply, proposal: None, events: Vec::new() }
    }
}

/// All that ops change, so that one that may fail can be taken back.
#[derive(Clone, Default)]
struct Effects {
    draft: Option<Draft>,
    modified: bool,
    demand: Demand,
    watchers: Vec<Watcher>,
    events: Vec<WatchEvent>,
}

struct Run<'a, 'y> {
    shards: &'a mut Shards<'y>,
    call: &'a Invocation,
    object_info: &'a ObjectInfo,
    effects: Effects,
    /// Set when a class method's read found too few shards. Whatever the method then returns is void.
    unavailable: bool,
    /// Of [`MAX_REQUEST_WORK`].
    spent: u64,
}

/// What looking at one pending key or extent counts as, in bytes.
const WORK_OF_AN_ENTRY: u64 = 64;

pub(crate) fn serve(shards: &mut Shards, mut call: Invocation) -> Result<Served, Unavailable> {
    let steps = std::mem::take(&mut call.request.steps);
    let object_info = shards.scene.object_info.clone().unwrap_or_default();
    let effects = Effects { watchers: object_info.watchers.clone(), ..Effects::default() };
    let mut run =
        Run { shards, call: &call, object_info: &object_info, effects, unavailable: false, spent: 0 };
    let body = call.request.at_snap.map_or(object_info.head, |snap| run.body_at(snap));
    run.effects.draft = body.map(Draft::of);
    let mut reply = Reply { version: body.map_or(0, |body| body.user_version), ..Reply::default() };
    let mut free_space = if call.writes { MAX_WRITE_OUTPUT as u64 } else { MAX_REQUEST_DATA };
    for step in steps {
        match run.step(step, &mut free_space) {
            Ok(output) => reply.outputs.push(output),
            Err(Stop::Refused(error)) => return Ok(Reply { error: Some(error), ..reply }.into()),
            Err(Stop::Unavailable) => return Err(Unavailable),
        }
    }
    let Effects { draft, modified, mut demand, watchers, events } = run.effects;
    let (old_size, size) =
        (object_info.head.map_or(0, |head| head.size), draft.as_ref().map(|draft| draft.body.size));
    demand.lengthens = modified && size > Some(old_size);
    let mut proposal = match modified {
        true if draft.is_some() || object_info.head.is_some() => {
            Some(proposal::of_request(shards, &call, &object_info, draft, watchers)?)
        }
        false if watchers != object_info.watchers => {
            Some(Proposal::of_record(ObjectInfo { watchers, ..(*object_info).clone() }))
        }
        _ => None,
    };
    if proposal.as_ref().is_some_and(|proposal| proposal.clones() > MAX_SNAPS) {
        let error = Error::new(
            Errno::E2BIG,
            format!("the object already has {MAX_SNAPS} clones; remove some snapshots"),
        );
        return Ok(Reply::from(error).into());
    }
    if let Some(proposal) = &mut proposal {
        if let Some(limit) = call.allowance.largest_write() {
            demand.copied = proposal.copied_bytes(shards, &object_info, limit)?;
        }
        proposal.bytes = demand.total();
    }
    if let Err(no_room) = call.allowance.check(demand, call.request.full_try, &call.pool) {
        return Ok(Reply::from(no_room).into());
    }
    Ok(Served { reply, proposal, events })
}

impl Run<'_, '_> {
    fn body_at(&self, snap: SnapId) -> Option<Body> {
        self.object_info.body_at(snap).filter(|_| !self.call.pool.snaps.is_removed(snap)).copied()
    }

    fn step(&mut self, Step { op, may_fail }: Step, free_space: &mut u64) -> Result<Output, Stop> {
        let changes = op.writes() || matches!(op, Op::Call { .. });
        self.spend(if may_fail && changes { self.pending_entries() * WORK_OF_AN_ENTRY } else { 0 })?;
        let saved = (may_fail && changes).then(|| self.effects.clone());
        let output =
            match (self.apply(op, if self.call.writes { MAX_REQUEST_DATA } else { *free_space }), saved) {
                (Err(Stop::Refused(error)), saved) if may_fail => {
                    saved.into_iter().for_each(|saved| self.effects = saved);
                    Output::Failed(error)
                }
                (outcome, _) => outcome?,
            };
        match free_space.checked_sub(output.payload_len() as u64) {
            Some(left) => *free_space = left,
            None if self.call.writes => {
                let message = format!(
                    "a request that writes may return {MAX_WRITE_OUTPUT} bytes; read in a request of its own"
                );
                return refuse(Errno::E2BIG, message);
            }
            None => return ops::too_much_to_return(),
        }
        Ok(output)
    }

    fn pending_entries(&self) -> u64 {
        self.effects
            .draft
            .as_ref()
            .map_or(0, |draft| draft.extents.len() + draft.updates.iter().map(Overlay::len).sum::<usize>())
            as u64
    }

    /// A request holds its worker's thread, so what it may do in all is bounded, whatever it returns.
    fn spend(&mut self, work: u64) -> Result<(), Stop> {
        self.spent = self.spent.saturating_add(work);
        if self.spent > MAX_REQUEST_WORK {
            return refuse(
                Errno::E2BIG,
                format!("the request reads and writes more than {MAX_REQUEST_WORK} bytes in all; split it"),
            );
        }
        Ok(())
    }

    fn work_of(&self, op: &Op) -> u64 {
        let size = self.effects.draft.as_ref().map_or(0, |draft| draft.body.size);
        match op {
            Op::SparseRead { offset, length } => {
                size.saturating_sub(*offset).min(if *length == 0 { size } else { *length })
            }
            Op::WriteSame { length, .. } => *length,
            Op::OmapGetKeys { .. } | Op::OmapGetValues { .. } | Op::GetXattrs => {
                self.pending_entries() * WORK_OF_AN_ENTRY / 8
            }
            op => op.payload_len() as u64,
        }
    }

    fn absent<T>(&self) -> Result<T, Stop> {
        refuse(
            Errno::ENOENT,
            format!("object {} does not exist in pool {}", self.shards.scene.object, self.call.pool.name),
        )
    }

    fn check_pool_allows(&self, op: &Op) -> Result<(), Stop> {
        let Pool { name, flags, .. } = &*self.call.pool;
        let size = self.effects.draft.as_ref().map_or(0, |draft| draft.body.size);
        let (what, flag) = match op {
            op if !flags.omap && op.uses_omap() => ("omap", "supports_omap"),
            op if !flags.overwrites && ops::overwrites(op, size) => ("overwrites", "allow_ec_overwrites"),
            _ => return Ok(()),
        };
        refuse(
            Errno::EOPNOTSUPP,
            format!("pool {name} does not support {what}; run `spirula osd pool set {name} {flag} true`"),
        )
    }

    fn apply(&mut self, op: Op, free_space: u64) -> Result<Output, Stop> {
        self.check_pool_allows(&op)?;
        self.spend(WORK_OF_AN_ENTRY + self.work_of(&op))?;
        let output = self.dispatch(op, free_space)?;
        self.spend(output.payload_len() as u64).map(|()| output)
    }

    fn dispatch(&mut self, op: Op, free_space: u64) -> Result<Output, Stop> {
        let exists = self.effects.draft.is_some();
        match op {
            Op::Call { class, method, input } => self.call_method(&class, &method, input),
            Op::ListSnaps => self.list_snaps(),
            Op::Rollback { snap } => self.roll_back(snap),
            Op::Create { exclusive: true } if exists => {
                refuse(Errno::EEXIST, format!("object {} already exists", self.shards.scene.object))
            }
            Op::Truncate { .. } | Op::Zero { .. } | Op::Unwatch { .. } if !exists => Ok(Output::Done),
            Op::WriteSame { length: 0, .. } => Ok(Output::Done),
            // As in Ceph, only a request that may create the object compares an absent one as zeros.
            Op::CmpExt { .. } if !exists && self.call.writes => {
                ops::read(&Draft::default(), self.shards, op, free_space)
            }
            Op::WatchPing { .. } if !exists => self.watch(op),
            Op::Remove
            | Op::RemoveXattr { .. }
            | Op::OmapRemoveKeys { .. }
            | Op::OmapRemoveRange { .. }
            | Op::OmapClear
            | Op::Watch { .. }
                if !exists =>
            {
                self.absent()
            }
            Op::Remove => Ok(self.restore(None)),
            Op::Watch { .. }
            | Op::Unwatch { .. }
            | Op::WatchPing { .. }
            | Op::ListWatchers
            | Op::Notify { .. }
            | Op::NotifyAck { .. }
                if exists =>
            {
                self.watch(op)
            }
            op if op.writes() => {
                let demand = Demand::of(&op, self.call.pool.layout);
                let draft = self.effects.draft.get_or_insert_default();
                if ops::write(draft, self.shards, op)? {
                    draft.body.mtime = self.call.request.mtime;
                    self.effects.demand.add(demand);
                    self.effects.modified = true;
                }
                Ok(Output::Done)
            }
            op => match (&self.effects.draft, op) {
                (None, _) => self.absent(),
                (Some(draft), Op::AssertVersion { version }) => {
                    assert_version(draft.body.user_version, version)
                }
                (Some(draft), op) => ops::read(draft, self.shards, op, free_space),
            },
        }
    }

    fn restore(&mut self, body: Option<Body>) -> Output {
        if body.is_none() {
            self.effects
                .events
                .extend(self.effects.watchers.drain(..).map(|watcher| WatchEvent::Lost(watcher.id)));
        }
        self.effects.draft = body.map(|body| Draft::of(Body { mtime: self.call.request.mtime, ..body }));
        self.effects.modified = true;
        Output::Done
    }

    fn roll_back(&mut self, snap: SnapId) -> Result<Output, Stop> {
        if self.call.pool.snaps.is_removed(snap) {
            return refuse(
                Errno::ENOENT,
                format!("snapshot {snap} of pool {} has been removed", self.call.pool.name),
            );
        }
        Ok(self.restore(self.body_at(snap)))
    }

    fn list_snaps(&self) -> Result<Output, Stop> {
        let snaps = &self.call.pool.snaps;
        let clones =
            self.object_info.clones.iter().filter(|clone| clone.is_needed(snaps)).map(|clone| CloneInfo {
                id: Some(clone.id),
                snaps: clone.snaps.iter().copied().filter(|snap| !snaps.is_removed(*snap)).collect(),
                size: clone.body.size,
            });
        let head = if self.call.request.at_snap.is_some() {
            self.object_info.head
        } else {
            self.effects.draft.as_ref().map(|draft| draft.body)
        };
        let all: Vec<_> = clones
            .chain(head.map(|head| CloneInfo { id: None, snaps: Vec::new(), size: head.size }))
            .collect();
        if all.is_empty() { self.absent() } else { Ok(Output::Clones(all)) }
    }

    fn watch(&mut self, op: Op) -> Result<Output, Stop> {
        let Effects { watchers, events, .. } = &mut self.effects;
        let own = |cookie| WatcherId { client: self.call.client, cookie };
        let unfenced = |watcher: &&Watcher| !self.call.map.blocklist.contains_key(&watcher.id.client);
        match op {
            Op::Watch { cookie, timeout } => {
                watchers.retain(|watcher| watcher.id != own(cookie));
                if watchers.len() >= MAX_WATCHERS {
                    return refuse(Errno::E2BIG, format!("the object already has {MAX_WATCHERS} watchers"));
                }
                watchers.insert(
                    watchers.partition_point(|watcher| watcher.id < own(cookie)),
                    Watcher { id: own(cookie), timeout },
                );
                events.push(WatchEvent::Alive(own(cookie)));
            }
            Op::Unwatch { cookie } => {
                watchers.retain(|watcher| watcher.id != own(cookie));
                events.push(WatchEvent::Left(own(cookie)));
            }
            Op::WatchPing { cookie } if watchers.iter().any(|watcher| watcher.id == own(cookie)) => {
                events.push(WatchEvent::Alive(own(cookie)));
            }
            Op::WatchPing { .. } => {
                return refuse(Errno::ENOTCONN, "the watch timed out or its object was removed; watch again");
            }
            Op::Notify { id, payload, timeout } => {
                let watchers = watchers.iter().filter(unfenced).map(|watcher| watcher.id).collect();
                events.push(WatchEvent::Notify { id, payload, timeout, watchers });
            }
            Op::NotifyAck { id, cookie, payload } => {
                events.push(WatchEvent::Ack { id, watcher: own(cookie), payload })
            }
            _ => return Ok(Output::Watchers(watchers.iter().filter(unfenced).copied().collect())),
        }
        Ok(Output::Done)
    }

    fn call_method(&mut self, class: &str, name: &str, input: Bytes) -> Result<Output, Stop> {
        let call = self.call;
        let Some(method) = call.classes.find(class, name) else {
            return refuse(Errno::EOPNOTSUPP, format!("this OSD has no class method {class:?}.{name:?}"));
        };
        match method.access() {
            Access::Read if self.effects.draft.is_none() => return self.absent(),
            Access::Write if call.request.at_snap.is_some() => {
                return refuse(Errno::EROFS, "a snapshot cannot be written");
            }
            _ => {}
        }
        let outcome = method.call(self, input);
        if self.unavailable { Err(Stop::Unavailable) } else { Ok(Output::Data(outcome?)) }
    }
}

fn assert_version(has: u64, wanted: u64) -> Result<Output, Stop> {
    let errno = match has.cmp(&wanted) {
        std::cmp::Ordering::Equal => return Ok(Output::Done),
        std::cmp::Ordering::Greater => Errno::ERANGE,
        std::cmp::Ordering::Less => Errno::EOVERFLOW,
    };
    refuse(errno, format!("the object is at version {has}, not {wanted}"))
}

impl Host for Run<'_, '_> {
    fn apply(&mut self, op: Op) -> Result<Output, Error> {
        op.check()?;
        // A method may go on after an error, so a failed op must not leave an object that it created.
        let existed = self.effects.draft.is_some();
        Run::apply(self, op, MAX_REQUEST_DATA).map_err(|stop| {
            self.effects.draft.take_if(|_| !existed);
            match stop {
                Stop::Refused(error) => error,
                Stop::Unavailable => {
                    self.unavailable = true;
                    Error::new(Errno::EIO, "too few shards of the object can be read")
                }
            }
        })
    }

    fn client(&self) -> ClientId {
        self.call.client
    }

    fn now(&self) -> Timestamp {
        self.call.now
    }
}
