//! `rados_ioctx_t`: a pool with its namespace and snapshots, and the two ways to send it a request.

use std::ffi::c_int;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::RwLock;
use spirula_client::{ObjectRequest, Pool, Result};
use tokio::sync::oneshot;

use crate::action::unexpected;
use crate::batch::{Batch, Delivery};
use crate::completion::Completion;
use crate::flush::Writes;
use crate::guard::{self, count, status};
use crate::pointers::{Handle, Text};
use crate::session::{Rados, Session};

pub type Io = Handle<IoContext>;

pub struct IoContext {
    pub rados: Arc<Rados>,
    pub session: Arc<Session>,
    pub writes: Arc<Writes>,
    /// The object's version in the reply to the last synchronous request.
    pub last_version: AtomicU64,
    pool: RwLock<Arc<Pool>>,
}

impl IoContext {
    pub fn new(rados: Arc<Rados>, session: Arc<Session>, pool: Pool) -> Self {
        let pool = RwLock::new(Arc::new(pool));
        Self { rados, session, writes: Arc::default(), last_version: AtomicU64::new(0), pool }
    }

    /// The pool with the context's present settings. Later changes do not affect the result.
    pub fn pool(&self) -> Arc<Pool> {
        self.pool.read().clone()
    }

    pub fn wait<T: Send>(&self, work: impl Future<Output = T> + Send) -> T {
        self.session.engine.wait(work)
    }
}

impl Io {
    /// Returns the context, or an error if its connection has been shut down.
    pub fn open(&self) -> Result<&IoContext> {
        let context = self.get()?;
        context.session.engine.check().map(|()| context)
    }

    /// The body of a function that changes a setting for later requests.
    pub fn configure(self, change: impl FnOnce(&mut Pool)) {
        guard::or((), || {
            change(Arc::make_mut(&mut self.open()?.pool.write()));
            Ok(())
        });
    }

    /// The body of a synchronous call.
    pub fn run<B: Into<Batch>>(self, object: Text, batch: impl FnOnce() -> Result<B>) -> c_int {
        count(|| {
            let context = self.open()?;
            let pool = context.pool();
            let (request, delivery) = request(&pool, object, batch()?.into())?;
            let (sender, outcome) = oneshot::channel();
            pool.submit_for_outcome(request, |outcome| _ = sender.send(outcome));
            let outcome = context.wait(outcome).map_err(|_| unexpected())?;
            context.last_version.store(outcome.version(), Ordering::Relaxed);
            delivery.deliver(outcome)
        })
    }

    /// The body of an asynchronous call. If it returns an error, the completion is left unused.
    pub fn start<B: Into<Batch>>(
        self,
        object: Text,
        completion: Handle<Completion>,
        batch: impl FnOnce() -> Result<B>,
    ) -> c_int {
        status(|| {
            let (context, completion) = (self.open()?, completion.share()?);
            // This holds its own reference to the pool, since the callback may release the context before this call has
            // returned.
            let pool = context.pool();
            pool.cluster().room_blocking();
            let batch: Batch = batch()?.into();
            let write = batch.may_write().then(|| context.writes.begin());
            let (request, delivery) = request(&pool, object, batch)?;
            let in_flight = completion.clone().begin(&context.session.engine)?;
            completion.follow(pool.submit_for_outcome(request, move |outcome| {
                let version = outcome.version();
                in_flight.finish(&guard::catch(|| delivery.deliver(outcome)), version);
                drop(write);
            }));
            Ok(())
        })
    }
}

fn request(pool: &Pool, object: Text, batch: Batch) -> Result<(ObjectRequest, Delivery)> {
    let mut request = pool.request(object.bytes()?, batch.steps)?;
    request.mtime = batch.mtime.unwrap_or(request.mtime);
    request.full_try |= batch.full_try;
    request.balance_reads = batch.balance_reads;
    Ok((request, batch.delivery))
}
