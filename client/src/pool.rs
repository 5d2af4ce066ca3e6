//! A handle on a pool, and the general ways to submit a request through it.

use std::sync::Arc;

use spirula_objecter::Submission;

use crate::dispatch::{Outcome, Waiter, wall_clock};
use crate::internal::Internals;
use crate::pending::succeeded;
use crate::{
    Bytes, Cluster, Errno, Error, ObjectId, ObjectRequest, Op, Pending, PoolId, PoolInfo, Reply, Result,
    SnapContext, SnapId, Step, Tid,
};

/// A pool, with the namespace, locator and snapshots that its requests use. Clones are independent.
#[derive(Clone)]
pub struct Pool {
    cluster: Cluster,
    id: PoolId,
    /// Objects of the same name in different namespaces are different objects. It is empty by default.
    pub namespace: Bytes,
    /// Unless it is empty, objects are placed by this and not by their names. It is part of their identity.
    pub locator: Bytes,
    /// The self-managed snapshots that writes must preserve.
    pub snap_context: SnapContext,
    /// If this is set, reads see that snapshot, and writes fail with `EROFS`.
    pub read_snap: Option<SnapId>,
    /// See [`Self::with_full_try`].
    pub full_try: bool,
    /// See [`Self::with_balanced_reads`].
    pub balance_reads: bool,
}

impl Pool {
    pub(crate) fn new(cluster: Cluster, id: PoolId) -> Self {
        let (namespace, locator, snap_context) = Default::default();
        Self {
            cluster,
            id,
            namespace,
            locator,
            snap_context,
            read_snap: None,
            full_try: false,
            balance_reads: false,
        }
    }

    /// The connection that its requests go through.
    pub fn cluster(&self) -> &Cluster {
        &self.cluster
    }

    /// The pool's id, which stays the same when the pool is renamed.
    pub fn id(&self) -> PoolId {
        self.id
    }

    /// The pool's name, layout, flags and snapshots in the current map. `ENOENT` once it has been deleted.
    pub fn info(&self) -> Result<PoolInfo> {
        self.definition().map(|pool| PoolInfo::of(&pool))
    }

    pub(crate) fn definition(&self) -> Result<Arc<spirula_osdmap::Pool>> {
        let deleted = || Error::new(Errno::ENOENT, format!("pool {} has been deleted", self.id));
        self.cluster.map().pool(self.id).cloned().ok_or_else(deleted)
    }

    /// A copy of this handle with another [`namespace`](Self::namespace).
    pub fn with_namespace(&self, namespace: impl Into<Bytes>) -> Self {
        Self { namespace: namespace.into(), ..self.clone() }
    }

    /// A copy of this handle with another [`locator`](Self::locator).
    pub fn with_locator(&self, locator: impl Into<Bytes>) -> Self {
        Self { locator: locator.into(), ..self.clone() }
    }

    /// A copy of this handle whose writes preserve these self-managed snapshots.
    pub fn with_snap_context(&self, snap_context: SnapContext) -> Self {
        Self { snap_context, ..self.clone() }
    }

    /// A copy of this handle that reads a snapshot and cannot write. `None` undoes that.
    pub fn at_snap(&self, snap: impl Into<Option<SnapId>>) -> Self {
        Self { read_snap: snap.into(), ..self.clone() }
    }

    /// A copy of this handle whose requests, at a full disk or quota, may still write a little omap or xattrs, and
    /// overwrite data, but not lengthen it. It is meant for the bookkeeping of deletes: requests that only remove need
    /// no flag.
    pub fn with_full_try(&self) -> Self {
        Self { full_try: true, ..self.clone() }
    }

    /// A copy of this handle whose reads within one chunk are answered by the shard that holds it, in one hop. In a
    /// replicated pool any copy answers. The bytes are as current as the primary's, but the reply's version may be 0.
    pub fn with_balanced_reads(&self) -> Self {
        Self { balance_reads: true, ..self.clone() }
    }

    /// Applies ops to an object, in order and all or nothing. The reply has an output for each.
    pub fn operate(
        &self,
        name: impl AsRef<[u8]>,
        steps: impl IntoIterator<Item = impl Into<Step>>,
    ) -> Pending<Result<Reply>> {
        self.start(self.request(name, steps), succeeded)
    }

    /// A request with this handle's settings and the present time, to adjust and then submit. It fails if the
    /// name is empty, or the name, the namespace or the locator is too long or holds a NUL.
    pub fn request(
        &self,
        name: impl AsRef<[u8]>,
        steps: impl IntoIterator<Item = impl Into<Step>>,
    ) -> Result<ObjectRequest> {
        let object = ObjectId::with_locator(&self.namespace, &self.locator, name.as_ref())?;
        let mut request = ObjectRequest::new(object, wall_clock(), steps);
        request.at_snap = self.read_snap;
        request.snap_context = self.snap_context.clone();
        request.full_try = self.full_try;
        request.balance_reads = self.balance_reads;
        Ok(request)
    }

    /// Like [`Self::operate`], but a failed reply keeps the outputs of the ops before the one that failed.
    pub fn submit(&self, request: ObjectRequest) -> Pending<Reply> {
        self.start(Ok(request), |reply| reply)
    }

    /// Submits from any thread, with no future and no task.
    ///
    /// The callback runs exactly once and may submit more. It must not block, for it runs on the task that
    /// reads replies, or on this thread before the call returns if the request is refused.
    pub fn submit_with(&self, request: ObjectRequest, callback: impl FnOnce(Reply) + Send + 'static) -> Tid {
        self.submit_for_outcome(request, |outcome| callback(outcome.into()))
    }

    /// As [`Self::submit_with`], for a caller that copies a read's bytes to memory of its own.
    #[doc(hidden)]
    pub fn submit_for_outcome(
        &self,
        request: ObjectRequest,
        callback: impl FnOnce(Outcome) + Send + 'static,
    ) -> Tid {
        let submission = Submission::Object { pool: self.id, request };
        self.cluster.dispatcher().submit(submission, Waiter::Callback(Box::new(callback)))
    }

    pub(crate) fn start<T>(&self, request: Result<ObjectRequest>, interpret: fn(Reply) -> T) -> Pending<T> {
        let submission = request.map(|request| Submission::Object { pool: self.id, request });
        Pending::new(&self.cluster, submission, interpret)
    }

    pub(crate) fn ask<T>(&self, name: impl AsRef<[u8]>, op: Op, interpret: fn(Reply) -> T) -> Pending<T> {
        self.start(self.request(name, [op]), interpret)
    }

    pub(crate) fn apply(&self, name: impl AsRef<[u8]>, op: Op) -> Pending<Result<()>> {
        self.ask(name, op, |reply| succeeded(reply).map(drop))
    }
}
