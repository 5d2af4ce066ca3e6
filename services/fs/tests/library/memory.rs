//! A pool in memory. Requests take effect at once, and their answers come after random delays.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, LazyLock};
use std::time::Duration;

use futures::future::{BoxFuture, ready};
use futures::stream::{self, BoxStream};
use futures::{FutureExt, StreamExt};
use parking_lot::{Mutex, MutexGuard};
use spirula_client::{ClientId, Op, Output, Timestamp};
use spirula_cls::{Host, MemoryHost, Registry};
use spirula_fs::{
    Backend, CheckReport, Errno, Error, FileSystem, IfFull, MountId, Result, Settings, Space, catalog,
};

static CLASSES: LazyLock<Registry> = LazyLock::new(|| {
    let mut registry = Registry::default();
    spirula_fs_class::register(&mut registry);
    registry
});

#[derive(Clone)]
pub struct State {
    pub objects: BTreeMap<String, MemoryHost>,
    pub full: bool,
    /// The pool is full for just the request that follows so many.
    pub full_at: Option<usize>,
    /// Without this, clients that connect make the requests of release 1.
    pub allows_reservations: bool,
    /// Requests so far.
    pub requests: usize,
    fenced: BTreeSet<MountId>,
    clients: u64,
    now: Timestamp,
    random: fastrand::Rng,
}

#[derive(Clone)]
pub struct Memory(Arc<Mutex<State>>);

impl Memory {
    /// With an empty file system.
    pub async fn new(seed: u64) -> Self {
        let (objects, fenced, now) = Default::default();
        let random = fastrand::Rng::with_seed(seed);
        let pool = Self::of(State {
            objects,
            full: false,
            full_at: None,
            allows_reservations: true,
            requests: 0,
            fenced,
            clients: 0,
            now,
            random,
        });
        catalog::format(pool.connect(), (0, 0)).await.unwrap();
        pool
    }

    fn of(state: State) -> Self {
        Self(Arc::new(Mutex::new(state)))
    }

    pub fn copy(&self) -> Self {
        Self::of(self.state().clone())
    }

    pub fn state(&self) -> MutexGuard<'_, State> {
        self.0.lock()
    }

    pub fn pass(&self, time: Duration) {
        let mut state = self.state();
        state.now = state.now.plus(time);
    }

    pub fn connect(&self) -> Arc<dyn Backend> {
        let mut state = self.state();
        state.clients += 1;
        Arc::new(Client(self.clone(), MountId(state.clients), state.allows_reservations))
    }

    pub async fn mount(&self) -> FileSystem {
        FileSystem::join(self.connect(), Settings::default()).await.unwrap()
    }

    pub async fn check(&self) -> CheckReport {
        spirula_fs::check(self.connect()).await.unwrap()
    }
}

impl State {
    fn apply(&mut self, client: MountId, name: &str, ops: Vec<Op>, if_full: IfFull) -> Result<Vec<Output>> {
        self.requests += 1;
        if self.fenced.contains(&client) {
            return Err(Error::new(Errno::EBLOCKLISTED, "fenced"));
        } else if (self.full || self.full_at == Some(self.requests - 1)) && if_full == IfFull::Fail {
            return Err(Error::new(Errno::ENOSPC, "full"));
        }
        let mut draft = self.objects.get(name).cloned().unwrap_or_default();
        (draft.client, draft.now) = (ClientId(client.0), self.now);
        let apply = |op| match op {
            Op::Call { class, method, input } => {
                CLASSES.find(&class, &method).unwrap().call(&mut draft, input).map(Output::Data)
            }
            op => draft.apply(op),
        };
        let outputs = ops.into_iter().map(apply).collect::<Result<_>>()?;
        match draft.apply(Op::Stat) {
            Ok(_) => self.objects.insert(name.into(), draft),
            Err(_) => self.objects.remove(name),
        };
        Ok(outputs)
    }
}

struct Client(Memory, MountId, bool);

impl Backend for Client {
    fn id(&self) -> MountId {
        self.1
    }

    fn submit(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> BoxFuture<'static, Result<Vec<Output>>> {
        let mut state = self.0.state();
        let (answer, delay) = (state.apply(self.1, object, ops, if_full), state.random.u8(..4).pow(2));
        Box::pin(async move {
            for _ in 0..delay {
                tokio::task::yield_now().await;
            }
            answer
        })
    }

    fn fence(&self, mount: MountId) -> BoxFuture<'_, Result<()>> {
        self.0.state().fenced.insert(mount);
        ready(Ok(())).boxed()
    }

    fn allows_reservations(&self) -> bool {
        self.2
    }

    fn names(&self) -> BoxStream<'_, Result<String>> {
        stream::iter(Vec::from_iter(self.0.state().objects.keys().cloned())).map(Ok).boxed()
    }

    fn space(&self) -> BoxFuture<'_, Result<Space>> {
        ready(Err(Error::new(Errno::EOPNOTSUPP, "memory is not measured"))).boxed()
    }
}
