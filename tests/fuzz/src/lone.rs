//! One OSD with a store in memory, which holds the only copy of a pool with one PG.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use spirula_cls::Registry;
use spirula_ops::{ObjectRequest, Op, Reply, Request, RequestId, SnapContext, Target, Tid, ToClient};
use spirula_osdmap::{
    ClientId, Epoch, Layout, ObjectId, Osd, OsdId, OsdMap, PgId, Pool, PoolId, Release, SnapId, Timestamp,
    Weight,
};
use spirula_pg::{Command, Effect, Event, Now, Options, Setup, Share, SlotNews, SlotRequest, Worker};
use spirula_store::{MemoryStore, Store, StoreError};

pub const CLIENT: ClientId = ClientId(1);
pub const PG: PgId = PgId { pool: PoolId(1), seed: 0 };

pub static CLASSES: LazyLock<Arc<Registry>> = LazyLock::new(|| {
    let mut registry = Registry::builtin();
    spirula_fs_class::register(&mut registry);
    spirula_rbd_class::register(&mut registry);
    spirula_s3_class::register(&mut registry);
    Arc::new(registry)
});

/// The OSD has just booted in it.
fn map(epoch: Epoch, required_release: Release) -> Arc<OsdMap> {
    let pool = Pool::new(PG.pool, "data", Epoch(1), Layout::Replicated { size: 1 }, 1);
    let osd = Osd { up: true, up_from: epoch, up_thru: epoch, reweight: Weight::ONE, ..Osd::default() };
    Arc::new(OsdMap {
        epoch,
        required_release,
        osds: [(OsdId(0), Arc::new(osd))].into(),
        pg_temp: Arc::new([(PG, vec![Some(OsdId(0))])].into()),
        pools: [(pool.id, Arc::new(pool))].into(),
        ..OsdMap::default()
    })
}

/// With the snapshots up to `snap` taken.
pub fn request(tid: u64, snap: u64, ops: impl IntoIterator<Item = Op>) -> Request {
    let object = ObjectId::new(b"", b"a").expect("the name is valid");
    let mut target = ObjectRequest::new(object, Timestamp(1), ops);
    target.snap_context = SnapContext { seq: SnapId(snap), snaps: (1..=snap).rev().map(SnapId).collect() };
    Request {
        id: RequestId { client: CLIENT, tid: Tid(tid) },
        lowest_unanswered: Tid(1),
        epoch: Epoch(1),
        first_sent: Default::default(),
        is_resend: false,
        pg: PG,
        target: Target::Object(target),
    }
}

/// They give an object each of its parts.
pub fn filling() -> Vec<Op> {
    let (key, value) = (Bytes::from("key"), Bytes::from("value"));
    vec![
        Op::Write { offset: 16_380, data: value.clone() },
        Op::SetXattr { name: key.clone(), value: value.clone() },
        Op::OmapSetHeader { header: value.clone() },
        Op::OmapSet { entries: vec![(key, value)] },
    ]
}

pub struct LoneOsd {
    worker: Worker,
    store: Arc<MemoryStore>,
    now: Now,
    pub replies: Vec<Reply>,
}

impl LoneOsd {
    /// Each boot on the same store needs a later epoch.
    pub fn boot(store: Arc<MemoryStore>, epoch: u32) -> Result<Self, StoreError> {
        Self::boot_at(Release::CURRENT, store, epoch)
    }

    /// The release that the map requires decides the version in which records are written.
    pub fn boot_at(release: Release, store: Arc<MemoryStore>, epoch: u32) -> Result<Self, StoreError> {
        let options = Options { min_log_entries: 2, ..Options::default() };
        let setup = Setup {
            osd: OsdId(0),
            share: Share::ALL,
            store: store.clone(),
            classes: CLASSES.clone(),
            options,
        };
        let worker = Worker::start(
            setup,
            (1..=epoch).map(|epoch| map(Epoch(epoch), release)).collect(),
            Now::default(),
        )?;
        let mut osd = Self { worker, store, now: Now::default(), replies: Vec::new() };
        osd.wait(Duration::from_secs(10))?;
        Ok(osd)
    }

    pub fn submit(&mut self, request: Request) -> Result<(), StoreError> {
        self.give(Event::Request(Request { epoch: self.worker.epoch(), ..request }))
    }

    pub fn order(&mut self, command: Command) -> Result<(), StoreError> {
        let _ = self.worker.command(self.now, PG, command);
        self.wait(Duration::from_secs(1))
    }

    /// Lets the time pass in a few ticks.
    pub fn wait(&mut self, time: Duration) -> Result<(), StoreError> {
        (0..4).try_for_each(|_| {
            self.now.monotonic += time / 4;
            self.give(Event::Tick)
        })
    }

    fn give(&mut self, event: Event) -> Result<(), StoreError> {
        let mut events = vec![event];
        while let Some(event) = events.pop() {
            self.worker.handle(self.now, event)?;
            for effect in self.worker.effects() {
                match effect {
                    Effect::Sync(ticket) => events.push(self.store.sync().map(|()| Event::Synced(ticket))?),
                    Effect::Slot(SlotRequest::Want { slot, .. }) => {
                        events.push(Event::Slot(SlotNews::Granted(slot)))
                    }
                    Effect::Client { message: ToClient::Reply { reply, .. }, .. } => self.replies.push(reply),
                    Effect::Client { message: ToClient::Part { .. }, .. } => {
                        self.replies.push(Reply::default())
                    }
                    _ => {}
                }
            }
        }
        Ok(())
    }
}
