//! Runs a request's ops in order, against a draft of its object.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_cls::{Access, Host, Registry};
use spirula_ops::limits::{MAX_REQUEST_DATA, MAX_REQUEST_WORK, MAX_SNAPS, MAX_WATCHERS, MAX_WRITE_OUTPUT};
use spirula_ops::{CloneInfo, Errno, Error, ObjectRequest, Op, Output, Reply, Step, Watcher, WatcherId};
use spirula_osdmap::{ClientId, OsdMap, Pool, SnapId, Timestamp};

use super::draft::Draft;
use super::op_groups::{object_ops, read_ops, watch_ops, write_ops};
use super::ops::{self, Stop, refuse};
use super::proposal::{self, Proposal};
use super::{Shards, Unavailable};
use crate::free_space::{Allowance, Demand};
use crate::object_info::{Body, ObjectInfo};
use crate::overlay::Overlay;

/// A request, with all that it needs from its PG.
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
    /// The watcher has registered or pinged.
    Alive(WatcherId),
    /// It has unwatched.
    Left(WatcherId),
    /// Its watch timed out, or its object was removed.
    Lost(WatcherId),
    Notify {
        id: u64,
        payload: Bytes,
        timeout: Duration,
        watchers: Vec<WatcherId>,
    },
    Ack {
        id: u64,
        watcher: WatcherId,
        payload: Bytes,
    },
}

pub(crate) struct Served {
    pub reply: Reply,
    /// Absent if the request changes nothing.
    pub proposal: Option<Proposal>,
    pub events: Vec<WatchEvent>,
}

impl From<Reply> for Served {
    fn from(reply: Reply) -> Self {
        Self { reply, proposal: None, events: Vec::new() }
    }
}

/// Everything that ops change. A copy is saved before an op that is allowed to fail, so that it can be taken back.
#[derive(Clone, Default)]
struct Changes {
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
    changes: Changes,
    /// Set when a class method's read found too few shards. Whatever the method then returns is void.
    unavailable: bool,
    /// How much of [`MAX_REQUEST_WORK`] the request has used.
    spent: u64,
}

/// What looking at one pending key or extent counts as, in bytes.
const WORK_OF_AN_ENTRY: u64 = 64;

pub(crate) fn serve(shards: &mut Shards, mut call: Invocation) -> Result<Served, Unavailable> {
    let steps = std::mem::take(&mut call.request.steps);
    let object_info = shards.context.object_info.clone().unwrap_or_default();
    let changes = Changes { watchers: object_info.watchers.clone(), ..Changes::default() };
    let mut run =
        Run { shards, call: &call, object_info: &object_info, changes, unavailable: false, spent: 0 };
    let body = call.request.at_snap.map_or(object_info.head, |snap| run.body_at(snap));
    run.changes.draft = body.map(Draft::of);
    let mut reply = Reply { version: body.map_or(0, |body| body.user_version), ..Reply::default() };
    let mut max_output = if call.writes { MAX_WRITE_OUTPUT as u64 } else { MAX_REQUEST_DATA };
    for step in steps {
        match run.step(step, &mut max_output) {
            Ok(output) => reply.outputs.push(output),
            Err(Stop::Refused(error)) => return Ok(Reply { error: Some(error), ..reply }.into()),
            Err(Stop::Unavailable) => return Err(Unavailable),
        }
    }
    let Changes { draft, modified, mut demand, watchers, events } = run.changes;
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
    if let Err(no_space) = call.allowance.check(demand, call.request.full_try, &call.pool) {
        return Ok(Reply::from(no_space).into());
    }
    Ok(Served { reply, proposal, events })
}

impl Run<'_, '_> {
    fn body_at(&self, snap: SnapId) -> Option<Body> {
        self.object_info.body_at(snap).filter(|_| !self.call.pool.snaps.is_removed(snap)).copied()
    }

    fn step(&mut self, Step { op, may_fail }: Step, max_output: &mut u64) -> Result<Output, Stop> {
        let changes = op.writes() || matches!(op, Op::Call { .. });
        self.spend(if may_fail && changes { self.pending_entries() * WORK_OF_AN_ENTRY } else { 0 })?;
        let saved = (may_fail && changes).then(|| self.changes.clone());
        let output =
            match (self.apply(op, if self.call.writes { MAX_REQUEST_DATA } else { *max_output }), saved) {
                (Err(Stop::Refused(error)), saved) if may_fail => {
                    saved.into_iter().for_each(|saved| self.changes = saved);
                    Output::Failed(error)
                }
                (outcome, _) => outcome?,
            };
        match max_output.checked_sub(output.payload_len() as u64) {
            Some(left) => *max_output = left,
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
        self.changes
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

    /// What an op costs besides its output. For most ops that is the bytes that they carry.
    fn work_of(&self, op: &Op) -> u64 {
        let size = self.changes.draft.as_ref().map_or(0, |draft| draft.body.size);
        if let Op::SparseRead { offset, length } = *op {
            size.saturating_sub(offset).min(if length == 0 { size } else { length })
        } else if let Op::WriteSame { length, .. } = *op {
            length
        } else if matches!(op, Op::OmapGetKeys { .. } | Op::OmapGetValues { .. } | Op::GetXattrs) {
            self.pending_entries() * WORK_OF_AN_ENTRY / 8
        } else {
            op.payload_len() as u64
        }
    }

    fn absent<T>(&self) -> Result<T, Stop> {
        refuse(
            Errno::ENOENT,
            format!("object {} does not exist in pool {}", self.shards.context.object, self.call.pool.name),
        )
    }

    fn check_pool_allows(&self, op: &Op) -> Result<(), Stop> {
        let Pool { name, flags, .. } = &*self.call.pool;
        let size = self.changes.draft.as_ref().map_or(0, |draft| draft.body.size);
        let (what, flag) = if !flags.omap && op.uses_omap() {
            ("omap", "supports_omap")
        } else if !flags.overwrites && ops::overwrites(op, size) {
            ("overwrites", "allow_ec_overwrites")
        } else {
            return Ok(());
        };
        refuse(
            Errno::EOPNOTSUPP,
            format!("pool {name} does not support {what}; run `spirula osd pool set {name} {flag} true`"),
        )
    }

    fn apply(&mut self, op: Op, max_output: u64) -> Result<Output, Stop> {
        self.check_pool_allows(&op)?;
        self.spend(WORK_OF_AN_ENTRY + self.work_of(&op))?;
        let output = self.dispatch(op, max_output)?;
        self.spend(output.payload_len() as u64).map(|()| output)
    }

    fn dispatch(&mut self, op: Op, max_output: u64) -> Result<Output, Stop> {
        let exists = self.changes.draft.is_some();
        match op {
            Op::Call { class, method, input } => self.call_method(&class, &method, input),
            Op::ListSnaps => self.list_snaps(),
            Op::Rollback { snap } => self.roll_back(snap),
            Op::Create { exclusive: true } if exists => {
                refuse(Errno::EEXIST, format!("object {} already exists", self.shards.context.object))
            }
            Op::Truncate { .. } | Op::Zero { .. } | Op::Unwatch { .. } if !exists => Ok(Output::Done),
            Op::WriteSame { length: 0, .. } => Ok(Output::Done),
            // As in Ceph, only a request that may create the object compares an absent one as zeros.
            Op::CmpExt { .. } if !exists && self.call.writes => {
                ops::read(&Draft::default(), self.shards, op, max_output)
            }
            Op::WatchPing { .. } if !exists => self.watch(op),
            Op::Remove
            | Op::RemoveXattr { .. }
            | Op::OmapRemoveKeys { .. }
            | Op::OmapRemoveRange { .. }
            | Op::OmapClear
            | watch_ops!()
                if !exists =>
            {
                self.absent()
            }
            Op::Remove => Ok(self.restore(None)),
            watch_ops!() => self.watch(op),
            write_ops!() => {
                let demand = Demand::of(&op, self.call.pool.layout);
                let draft = self.changes.draft.get_or_insert_default();
                if ops::write(draft, self.shards, op)? {
                    draft.body.mtime = self.call.request.mtime;
                    self.changes.demand.add(demand);
                    self.changes.modified = true;
                }
                Ok(Output::Done)
            }
            read_ops!() => match &self.changes.draft {
                Some(draft) => ops::read(draft, self.shards, op, max_output),
                None => self.absent(),
            },
            _ => ops::unsupported(),
        }
    }

    /// Replaces the draft with a stored body, or with none to remove the object.
    fn restore(&mut self, body: Option<Body>) -> Output {
        if body.is_none() {
            self.changes
                .events
                .extend(self.changes.watchers.drain(..).map(|watcher| WatchEvent::Lost(watcher.id)));
        }
        self.changes.draft = body.map(|body| Draft::of(Body { mtime: self.call.request.mtime, ..body }));
        self.changes.modified = true;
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
            self.changes.draft.as_ref().map(|draft| draft.body)
        };
        let all: Vec<_> = clones
            .chain(head.map(|head| CloneInfo { id: None, snaps: Vec::new(), size: head.size }))
            .collect();
        if all.is_empty() { self.absent() } else { Ok(Output::Clones(all)) }
    }

    fn watch(&mut self, op: Op) -> Result<Output, Stop> {
        let Changes { watchers, events, .. } = &mut self.changes;
        let own = |cookie| WatcherId { client: self.call.client, cookie };
        let is_allowed = |watcher: &&Watcher| !self.call.map.blocklist.contains_key(&watcher.id.client);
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
                let watchers = watchers.iter().filter(is_allowed).map(|watcher| watcher.id).collect();
                events.push(WatchEvent::Notify { id, payload, timeout, watchers });
            }
            Op::NotifyAck { id, cookie, payload } => {
                events.push(WatchEvent::Ack { id, watcher: own(cookie), payload })
            }
            Op::ListWatchers => {
                return Ok(Output::Watchers(watchers.iter().filter(is_allowed).copied().collect()));
            }
            write_ops!() => unreachable!("write ops are applied elsewhere"),
            read_ops!() => unreachable!("read ops are applied elsewhere"),
            object_ops!() => unreachable!("object ops are applied elsewhere"),
            _ => return ops::unsupported(),
        }
        Ok(Output::Done)
    }

    fn call_method(&mut self, class: &str, name: &str, input: Bytes) -> Result<Output, Stop> {
        let call = self.call;
        let Some(method) = call.classes.find(class, name) else {
            return refuse(Errno::EOPNOTSUPP, format!("this OSD has no class method {class:?}.{name:?}"));
        };
        match method.access() {
            Access::Read if self.changes.draft.is_none() => return self.absent(),
            Access::Write if call.request.at_snap.is_some() => {
                return refuse(Errno::EROFS, "a snapshot cannot be written");
            }
            Access::Read | Access::Write => {}
        }
        let outcome = method.call(self, input);
        if self.unavailable { Err(Stop::Unavailable) } else { Ok(Output::Data(outcome?)) }
    }
}

impl Host for Run<'_, '_> {
    fn apply(&mut self, op: Op) -> Result<Output, Error> {
        op.check()?;
        // A method may go on after an error, so a failed op must not leave an object that it created.
        let existed = self.changes.draft.is_some();
        Run::apply(self, op, MAX_REQUEST_DATA).map_err(|stop| {
            self.changes.draft.take_if(|_| !existed);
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
