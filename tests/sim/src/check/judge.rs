//! Decides whether the model, in a given state, could have given the answer that a client got.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_cls::Registry;
use spirula_ops::{CloneInfo, Errno, ObjectRequest, Op, Output, Reply, Step, WatcherId};
use spirula_osdmap::{ClientId, Epoch, OsdMap, PoolId, SnapMode, Snaps};

use super::history::{Act, Call};
use crate::model::{self, Caller, Execution, Object};

/// No simulation lasts this long, so a watch with this timeout never expires. Any other may, at any moment.
pub const LASTING_WATCH: Duration = Duration::from_secs(3600);

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct State {
    pub object: Object,
    version: u64,
    /// A write whose answer was lost may have raised the version.
    version_is_stale: bool,
    /// Primaries never go back to an older map, so no later write ran under one older than this.
    epoch: Epoch,
}

impl State {
    fn may_be_at(&self, version: u64) -> bool {
        version == self.version || (self.version_is_stale && version > self.version)
    }
}

pub struct Judge<'a> {
    pub pool: PoolId,
    /// Every map, from epoch 1.
    pub maps: &'a [Arc<OsdMap>],
    pub classes: &'a Registry,
    pub may_forget_replies: bool,
}

impl Judge<'_> {
    /// Whether it has a place in its client's order of writes.
    pub fn is_write(&self, call: &Call) -> bool {
        matches!(&call.act, Act::Request { request, .. }
            if request.check().is_ok() && model::writes(request, self.classes))
    }

    /// Whether it changed nothing, whatever state it met.
    pub fn only_observes(&self, call: &Call) -> bool {
        let refused = matches!(&call.act, Act::Request { reply, .. } if reply.error.is_some());
        !self.is_write(call) || (refused && !self.is_in_doubt(call))
    }

    /// The states that the call can have left behind. There are none if its answer does not fit.
    pub fn successors(&self, state: &State, call: &Call) -> Vec<State> {
        let unchanged_if = |fits: bool| if fits { vec![state.clone()] } else { Vec::new() };
        let (request, reply) = match &call.act {
            Act::Listed { present } => return unchanged_if(*present == state.object.head.is_some()),
            Act::Request { request, reply, .. } => (request, reply),
        };
        if let Err(error) = request.check() {
            return unchanged_if(errno(reply) == Some(error.errno));
        }
        let in_doubt = self.is_in_doubt(call);
        if errno(reply) == Some(Errno::EBLOCKLISTED) && !in_doubt {
            return unchanged_if(self.is_fenced(call.id.client, *call.epochs.end()));
        }
        let observes = self.only_observes(call);
        let mut found = unchanged_if(in_doubt);
        for (epoch, snaps) in self.views(call, if observes { Epoch(0) } else { state.epoch }) {
            for version in possible_versions(state, request) {
                let caller = Caller { client: call.id.client, snaps, version, classes: self.classes };
                let run = state.object.execute(request, caller);
                if !in_doubt && !self.agrees(&run, request, reply) {
                    continue;
                }
                if observes {
                    return unchanged_if(reads_its_version(state, request, reply));
                }
                if run.error.is_none() {
                    let version = (!in_doubt).then_some(reply.version);
                    for next in outcomes(state, run, request, snaps, version) {
                        if !found.iter().any(|known| {
                            known.object == next.object && known.version_is_stale == next.version_is_stale
                        }) {
                            found.push(State { epoch, ..next });
                        }
                    }
                }
            }
        }
        found
    }

    /// Whether the clones that the state already has contradict a later read. A clone never changes.
    pub fn can_never_fit(&self, state: &State, call: &Call) -> bool {
        let Act::Request { request, reply, .. } = &call.act else { return false };
        match (request.at_snap, &reply.outputs[..]) {
            (Some(snap), _) => {
                // With self-managed snapshots, a client that is behind can undo an absence. So can any write
                // before the pool's first snapshot, since removing an object forgets its `seq`.
                let map = self.maps.get((state.epoch.0 as usize).wrapping_sub(1));
                let by_pool =
                    map.and_then(|map| map.pool(self.pool)).is_some_and(|it| it.snaps.mode == SnapMode::Pool);
                let is_settled = state.object.clones.iter().any(|clone| clone.snaps.contains(&snap))
                    || (snap <= state.object.seq && by_pool);
                is_settled && self.successors(state, call).is_empty()
            }
            (None, [Output::Clones(listed)]) => {
                let is_listed = |made: &CloneInfo| {
                    made.id.is_none() || listed.iter().any(|it| (it.id, it.size) == (made.id, made.size))
                };
                matches!(&self.expectation(state, call).outputs[..], [Output::Clones(made)] if !made.iter().all(is_listed))
            }
            _ => false,
        }
    }

    /// Whether a read saw the head as a rollback left it, and the clone that the state has would leave another.
    /// A rollback replaces all of the head, so this holds whatever is written before it.
    pub fn rollback_can_never_fit(&self, state: &State, rollback: &Call, read: &Call) -> bool {
        let (Act::Request { request, reply, .. }, Act::Request { request: asked, reply: told, .. }) =
            (&rollback.act, &read.act)
        else {
            return false;
        };
        let last_snap =
            request.steps.iter().zip(&reply.outputs).rev().find_map(|it| match (&it.0.op, it.1) {
                (Op::Rollback { snap }, Output::Done) => Some(snap),
                _ => None,
            });
        if !last_snap.is_some_and(|snap| state.object.clones.iter().any(|clone| clone.snaps.contains(snap))) {
            return false;
        }
        let reads_head_only = |step: &Step| !matches!(step.op, Op::ListSnaps | Op::ListWatchers);
        let sees_result = has_version(asked, told) && told.version == reply.version && reply.version > 0;
        if !sees_result
            || reply.error.is_some()
            || self.is_write(read)
            || !asked.steps.iter().all(reads_head_only)
        {
            return false;
        }
        let results = self.successors(state, rollback);
        !results.is_empty() && results.iter().all(|result| self.successors(result, read).is_empty())
    }

    /// Whether a read saw a version that the state has left behind.
    pub fn is_too_late(&self, state: &State, call: &Call) -> bool {
        matches!(&call.act, Act::Request { request, reply, .. }
            if has_version(request, reply) && (1..state.version).contains(&reply.version))
    }

    /// What the model would answer, for a report.
    pub fn expectation(&self, state: &State, call: &Call) -> Reply {
        let (Act::Request { request, .. }, Some((_, snaps))) = (&call.act, self.views(call, Epoch(0)).pop())
        else {
            return Reply::default();
        };
        let caller = Caller { client: call.id.client, snaps, version: state.version, classes: self.classes };
        let run = state.object.execute(request, caller);
        let error = run.error.map(|errno| spirula_ops::Error::new(errno, ""));
        Reply { version: state.version, outputs: run.outputs, error }
    }

    /// Whether the answer leaves open if the write was applied.
    fn is_in_doubt(&self, call: &Call) -> bool {
        let Act::Request { reply, resent: true, .. } = &call.act else { return false };
        self.is_write(call)
            && match errno(reply) {
                Some(Errno::OUTCOME_UNKNOWN) => self.may_forget_replies,
                Some(Errno::EBLOCKLISTED) => self.is_fenced(call.id.client, *call.epochs.end()),
                _ => false,
            }
    }

    pub fn is_fenced(&self, client: ClientId, epoch: Epoch) -> bool {
        self.maps[epoch.0 as usize - 1].blocklist.contains_key(&client)
    }

    /// Each set of snapshots under which the call may have run, with the first epoch that had it.
    fn views(&self, call: &Call, not_before: Epoch) -> Vec<(Epoch, &Snaps)> {
        let epochs = (call.epochs.start().0.max(not_before.0)..=call.epochs.end().0).map(Epoch);
        let allowed = epochs.filter(|epoch| !self.is_fenced(call.id.client, *epoch));
        let view = |epoch: Epoch| Some((epoch, &self.maps[epoch.0 as usize - 1].pool(self.pool)?.snaps));
        let mut views: Vec<_> = allowed.filter_map(view).collect();
        views.dedup_by_key(|(_, snaps)| (snaps.seq, snaps.live.len()));
        views
    }

    fn agrees(&self, run: &Execution, request: &ObjectRequest, reply: &Reply) -> bool {
        let may_be_gone = |id: &WatcherId| {
            run.watchers.get(id) != Some(&LASTING_WATCH)
                || self.is_fenced(id.client, Epoch(self.maps.len() as u32))
        };
        if let ([step], Some(Errno::ENOTCONN), None) = (&request.steps[..], errno(reply), run.error) {
            let named = |id: &&WatcherId| step.op == Op::WatchPing { cookie: id.cookie };
            return run.watchers.keys().filter(named).any(may_be_gone);
        }
        let same = |(expected, got): (&Output, &Output)| match (expected, got) {
            (Output::Failed(expected), Output::Failed(got)) => expected.errno == got.errno,
            (Output::Extents(expected), Output::Extents(got)) => is_sparse_form(got, &expected[0]),
            (Output::Watchers(expected), Output::Watchers(got)) => {
                got.iter().all(|watcher| expected.contains(watcher))
                    && expected.iter().all(|watcher| got.contains(watcher) || may_be_gone(&watcher.id))
            }
            // A watcher that leaves while the notify waits for it is in neither list.
            (Output::Watchers(expected), Output::Notified(got)) => {
                let mut named = got.acks.iter().map(|(id, _)| id).chain(&got.missed);
                named.all(|id| expected.iter().any(|watcher| watcher.id == *id))
            }
            _ => expected == got,
        };
        run.error == errno(reply)
            && run.outputs.len() == reply.outputs.len()
            && run.outputs.iter().zip(&reply.outputs).all(same)
    }
}

fn errno(reply: &Reply) -> Option<Errno> {
    reply.error.as_ref().map(|error| error.errno)
}

fn possible_versions(state: &State, request: &ObjectRequest) -> Vec<u64> {
    match request.steps.first().map(|step| &step.op) {
        Some(Op::AssertVersion { version }) if state.version_is_stale => {
            vec![state.version, state.version.max(*version), state.version.max(version + 1)]
        }
        _ => vec![state.version],
    }
}

/// Whether the answer's version is the one that the head had when the request took effect.
fn has_version(request: &ObjectRequest, reply: &Reply) -> bool {
    let waits =
        matches!(request.steps[0].op, Op::Notify { .. } | Op::NotifyAck { .. } | Op::WatchPing { .. });
    let is_unversioned = request.balance_reads && reply.version == 0 && is_plain_read(request);
    !waits && !is_unversioned && reply.error.is_none() && request.at_snap.is_none()
}

pub fn is_plain_read(request: &ObjectRequest) -> bool {
    matches!(request.steps[..], [Step { op: Op::Read { .. }, .. }])
}

fn reads_its_version(state: &State, request: &ObjectRequest, reply: &Reply) -> bool {
    !has_version(request, reply) || state.object.head.is_none() || state.may_be_at(reply.version)
}

/// The states after a write that succeeded, with this version in its answer if there was one.
fn outcomes(
    state: &State,
    run: Execution,
    request: &ObjectRequest,
    snaps: &Snaps,
    version: Option<u64>,
) -> Vec<State> {
    let with_watchers = |object| Object { watchers: run.watchers.clone(), ..object };
    if !run.modifies {
        let fits = run.head.is_none() || version.is_none_or(|version| state.may_be_at(version));
        return Vec::from_iter(fits.then(|| State { object: with_watchers(state.object.clone()), ..*state }));
    }
    let version = version.filter(|_| run.head.is_some());
    if version.is_some_and(|version| version <= state.version) {
        return Vec::new();
    }
    let forgotten = state.object.awaits_oblivion(snaps).then(Object::default);
    let changed = |object: &Object| State {
        object: with_watchers(object.changed_to(run.head.clone(), request, snaps)),
        version: version.unwrap_or(state.version),
        version_is_stale: version.is_none(),
        epoch: state.epoch,
    };
    forgotten.iter().chain([&state.object]).map(changed).collect()
}

/// Whether the extents are in order, none is all zeros, and with zeros between them they make up the bytes.
fn is_sparse_form(extents: &[(u64, Bytes)], (start, bytes): &(u64, Bytes)) -> bool {
    let mut rebuilt = Vec::with_capacity(bytes.len());
    for (offset, data) in extents {
        if *offset < start + rebuilt.len() as u64 || data.iter().all(|byte| *byte == 0) {
            return false;
        }
        rebuilt.resize((offset - start) as usize, 0);
        rebuilt.extend_from_slice(data);
    }
    rebuilt.resize(rebuilt.len().max(bytes.len()), 0);
    rebuilt == *bytes
}
