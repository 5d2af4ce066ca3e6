//! A client that dies at a chosen write. Of those that it submits with that one, any may still arrive.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};

use futures::FutureExt;
use futures::future::{BoxFuture, pending};
use futures::stream::BoxStream;
use spirula_client::{Op, Output};
use spirula_fs::{Backend, Errno, IfFull, MountId, Result, Space};
use tokio::sync::Notify;

pub struct Mortal {
    inner: Arc<dyn Backend>,
    life: Mutex<Life>,
    died: Notify,
}

struct Life {
    writes_left: usize,
    dead: bool,
    random: fastrand::Rng,
    /// Writes that did not arrive, and their objects, which no later one may overtake.
    lost: Vec<(String, Vec<Op>)>,
    cut_off: BTreeSet<String>,
}

impl Mortal {
    pub fn new(inner: Arc<dyn Backend>, seed: u64) -> Arc<Self> {
        let (random, (lost, cut_off)) = (fastrand::Rng::with_seed(seed), Default::default());
        let life = Life { writes_left: usize::MAX, dead: false, random, lost, cut_off }.into();
        Arc::new(Self { inner, life, died: Notify::new() })
    }

    /// Returns whether it died before the work was done.
    pub async fn live_for(&self, writes: usize, work: impl Future<Output = ()>) -> bool {
        self.life.lock().unwrap().writes_left = writes;
        tokio::select! {
            biased;
            () = self.died.notified() => true,
            () = work => false,
        }
    }

    /// The lost writes arrive after all, as those of a client that was only frozen would.
    pub async fn haunt(&self) {
        let lost = std::mem::take(&mut self.life.lock().unwrap().lost);
        for (object, ops) in lost {
            let late = self.inner.submit(&object, ops, IfFull::Try).await;
            assert_eq!(late.map_err(|error| error.errno), Err(Errno::EBLOCKLISTED));
        }
    }
}

impl Backend for Mortal {
    fn id(&self) -> MountId {
        self.inner.id()
    }

    fn submit(&self, object: &str, ops: Vec<Op>, if_full: IfFull) -> BoxFuture<'static, Result<Vec<Output>>> {
        let mut life = self.life.lock().unwrap();
        if ops.iter().any(|op| op.writes() || matches!(op, Op::Call { .. })) {
            life.dead |= life.writes_left == 0;
            life.writes_left = life.writes_left.saturating_sub(1);
        }
        if !life.dead {
            return self.inner.submit(object, ops, if_full);
        }
        if life.random.bool() && !life.cut_off.contains(object) {
            drop(self.inner.submit(object, ops, if_full));
        } else {
            life.cut_off.insert(object.into());
            life.lost.push((object.into(), ops));
        }
        self.died.notify_one();
        pending().boxed()
    }

    fn fence(&self, mount: MountId) -> BoxFuture<'_, Result<()>> {
        self.inner.fence(mount)
    }

    fn names(&self) -> BoxStream<'_, Result<String>> {
        self.inner.names()
    }

    fn space(&self) -> BoxFuture<'_, Result<Space>> {
        self.inner.space()
    }

    fn learn_of_fences(&self) -> BoxFuture<'_, Result<()>> {
        self.inner.learn_of_fences()
    }

    fn allows_reservations(&self) -> bool {
        self.inner.allows_reservations()
    }
}
