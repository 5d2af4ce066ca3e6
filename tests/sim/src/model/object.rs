//! An object with its clones and watchers, and what a whole request does to it.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::rc::Rc;
use std::time::Duration;

use spirula_cls::{Access, Host, Registry};
use spirula_ops::{CloneInfo, Errno, Error, ObjectRequest, Op, Output, SnapContext, Watcher, WatcherId};
use spirula_osdmap::{ClientId, SnapId, SnapMode, Snaps, Timestamp};

use super::body::{self, Body, Head};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Preserved {
    pub id: SnapId,
    /// The snapshots that read it, oldest first.
    pub snaps: Vec<SnapId>,
    pub body: Rc<Body>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Object {
    pub head: Head,
    /// Oldest first. The model never trims: it ignores clones whose snapshots are all removed.
    pub clones: Vec<Preserved>,
    /// Snapshots above this read the head.
    pub seq: SnapId,
    pub watchers: BTreeMap<WatcherId, Duration>,
}

/// Everything outside the object that a request's result depends on.
#[derive(Clone, Copy)]
pub struct Caller<'a> {
    pub client: ClientId,
    /// The pool's snapshots in the primary's map.
    pub snaps: &'a Snaps,
    pub version: u64,
    pub classes: &'a Registry,
}

/// A request's result, before the object takes it.
pub struct Execution {
    pub outputs: Vec<Output>,
    pub error: Option<Errno>,
    /// Whether it makes a new version. A write can, though it leaves every byte as it was.
    pub modifies: bool,
    pub head: Head,
    pub watchers: BTreeMap<WatcherId, Duration>,
}

/// Whether a request may change its object.
pub fn writes(request: &ObjectRequest, classes: &Registry) -> bool {
    request.steps.iter().any(|step| match &step.op {
        Op::Call { class, method, .. } => {
            classes.find(class, method).is_some_and(|method| method.access() == Access::Write)
        }
        op => op.writes(),
    })
}

impl Object {
    pub fn execute(&self, request: &ObjectRequest, caller: Caller) -> Execution {
        let head = request.at_snap.map_or_else(|| self.head.clone(), |snap| self.at(snap, caller.snaps));
        let mut draft = Draft {
            before: self,
            caller,
            mtime: request.mtime,
            writes: request.at_snap.is_none() && writes(request, caller.classes),
            head,
            watchers: self.watchers.clone(),
            modified: false,
        };
        let mut outputs = Vec::new();
        let mut error = None;
        for step in &request.steps {
            let checkpoint = step.may_fail.then(|| draft.clone());
            // A method that panics ends the whole request, with no outputs.
            let Ok(outcome) = catch_unwind(AssertUnwindSafe(|| draft.run(&step.op))) else {
                (outputs, error) = (Vec::new(), Some(Errno::EIO));
                break;
            };
            match (outcome, checkpoint) {
                (Ok(output), _) => outputs.push(output),
                (Err(errno), Some(checkpoint)) => {
                    draft = checkpoint;
                    outputs.push(Output::Failed(Error::new(errno, "")));
                }
                (Err(errno), None) => {
                    error = Some(errno);
                    break;
                }
            }
        }
        let modifies = draft.modified && (self.head.is_some() || draft.head.is_some());
        Execution { outputs, error, modifies, head: draft.head, watchers: draft.watchers }
    }

    /// Takes a new head, having cloned the old one if a snapshot needs it.
    pub fn changed_to(&self, head: Head, request: &ObjectRequest, snaps: &Snaps) -> Self {
        let context = match snaps.mode {
            SnapMode::Pool => {
                SnapContext { seq: snaps.seq, snaps: snaps.live.keys().rev().copied().collect() }
            }
            _ => request.snap_context.clone(),
        };
        let mut clones = self.clones.clone();
        let unpreserved = |snap: &SnapId| *snap > self.seq && !snaps.is_removed(*snap);
        let needy: Vec<SnapId> = context.snaps.into_iter().rev().filter(unpreserved).collect();
        if let Some(old) = self.head.clone().filter(|_| !needy.is_empty()) {
            clones.push(Preserved { id: context.seq, snaps: needy, body: old });
        }

        // With neither head nor clones, nothing is left to remember a snapshot by.
        let seq = if head.is_none() && clones.is_empty() { SnapId(0) } else { self.seq.max(context.seq) };
        Self { head, clones, seq, watchers: self.watchers.clone() }
    }

    /// Whether trimming may, at any moment, remove the last trace of it.
    pub fn awaits_oblivion(&self, snaps: &Snaps) -> bool {
        self.head.is_none() && !self.clones.is_empty() && self.live_clones(snaps).next().is_none()
    }

    pub fn live_clones<'a>(&'a self, snaps: &'a Snaps) -> impl Iterator<Item = &'a Preserved> {
        self.clones.iter().filter(|clone| clone.snaps.iter().any(|snap| !snaps.is_removed(*snap)))
    }

    fn at(&self, snap: SnapId, snaps: &Snaps) -> Head {
        if snaps.is_removed(snap) {
            None
        } else if snap > self.seq {
            self.head.clone()
        } else {
            self.clones.iter().find(|clone| clone.snaps.contains(&snap)).map(|clone| clone.body.clone())
        }
    }
}

/// The object partway through a request.
#[derive(Clone)]
struct Draft<'a> {
    before: &'a Object,
    caller: Caller<'a>,
    mtime: Timestamp,
    /// Whether the request may change its object.
    writes: bool,
    head: Head,
    watchers: BTreeMap<WatcherId, Duration>,
    modified: bool,
}

impl Draft<'_> {
    fn run(&mut self, op: &Op) -> Result<Output, Errno> {
        let output = match op {
            Op::Rollback { snap } if self.caller.snaps.is_removed(*snap) => return Err(Errno::ENOENT),
            Op::Rollback { snap } => {
                self.head = self.before.at(*snap, self.caller.snaps);
                self.touch()
            }
            Op::ListSnaps => self.list_snaps()?,
            Op::Call { class, method, input } => {
                let method = self.caller.classes.find(class, method).ok_or(Errno::EOPNOTSUPP)?;
                if method.access() == Access::Read && self.head.is_none() {
                    return Err(Errno::ENOENT);
                }
                Output::Data(method.call(self, input.clone()).map_err(|error| error.errno)?)
            }
            Op::AssertVersion { .. }
            | Op::Watch { .. }
            | Op::Unwatch { .. }
            | Op::WatchPing { .. }
            | Op::ListWatchers
            | Op::Notify { .. }
            | Op::NotifyAck { .. } => self.run_on_record(op)?,
            Op::CmpExt { .. } if self.head.is_none() && !self.writes => return Err(Errno::ENOENT),
            _ if !op.writes() => body::read(self.head.as_deref(), op)?,
            _ if body::write(&mut self.head, op)? => self.touch(),
            _ => Output::Done,
        };
        if self.head.is_none() {
            self.watchers.clear();
        }
        Ok(output)
    }

    fn touch(&mut self) -> Output {
        self.modified = true;
        self.head.iter_mut().for_each(|body| Rc::make_mut(body).mtime = self.mtime);
        Output::Done
    }

    fn run_on_record(&mut self, op: &Op) -> Result<Output, Errno> {
        // An absent object has no watchers, which is all that these two need to know.
        if self.head.is_none() && !matches!(op, Op::Unwatch { .. } | Op::WatchPing { .. }) {
            return Err(Errno::ENOENT);
        }
        let own = |cookie: &u64| WatcherId { client: self.caller.client, cookie: *cookie };
        match op {
            Op::AssertVersion { version } if self.caller.version > *version => return Err(Errno::ERANGE),
            Op::AssertVersion { version } if self.caller.version < *version => return Err(Errno::EOVERFLOW),
            Op::Watch { cookie, timeout } => drop(self.watchers.insert(own(cookie), *timeout)),
            Op::Unwatch { cookie } => drop(self.watchers.remove(&own(cookie))),
            Op::WatchPing { cookie } if !self.watchers.contains_key(&own(cookie)) => {
                return Err(Errno::ENOTCONN);
            }
            // For a notify, these are the watchers whom it may name.
            Op::ListWatchers | Op::Notify { .. } => {
                let watchers = self.watchers.iter().map(|(&id, &timeout)| Watcher { id, timeout });
                return Ok(Output::Watchers(watchers.collect()));
            }
            _ => {}
        }
        Ok(Output::Done)
    }

    fn list_snaps(&self) -> Result<Output, Errno> {
        let snaps = self.caller.snaps;
        let clones = self.before.live_clones(snaps).map(|clone| CloneInfo {
            id: Some(clone.id),
            snaps: clone.snaps.iter().copied().filter(|snap| !snaps.is_removed(*snap)).collect(),
            size: clone.body.data.len() as u64,
        });
        let head = self.head.iter().map(|body| CloneInfo {
            id: None,
            snaps: Vec::new(),
            size: body.data.len() as u64,
        });
        let all: Vec<CloneInfo> = clones.chain(head).collect();
        if all.is_empty() { Err(Errno::ENOENT) } else { Ok(Output::Clones(all)) }
    }
}

/// A method's own code is not what is on trial, but the OSD's way of running it. So the model runs the same code.
impl Host for Draft<'_> {
    fn apply(&mut self, op: Op) -> Result<Output, Error> {
        self.run(&op).map_err(|errno| Error::new(errno, ""))
    }

    fn client(&self) -> ClientId {
        self.caller.client
    }

    fn now(&self) -> Timestamp {
        self.mtime
    }
}
