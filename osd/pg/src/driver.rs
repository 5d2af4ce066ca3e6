//! The contract between a [`Worker`](crate::Worker) and what drives it: the daemon or the simulator.

use std::sync::Arc;
use std::time::Duration;

use spirula_cls::Registry;
use spirula_ops::{Request, ToClient};
use spirula_osdmap::{ClientId, Epoch, OsdId, OsdMap, PgId, Timestamp};
use spirula_store::Store;

use crate::{FreeSpace, Options, PeerMessage, ReadAhead, ReadAheadId};

/// The time, read *after* the event that it goes with was taken from its queue.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Now {
    /// From any fixed origin. It keeps counting while the process or the machine is suspended.
    pub monotonic: Duration,
    pub wall: Timestamp,
}

/// Which of an OSD's workers this is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Share {
    pub index: usize,
    pub workers: usize,
}

impl Share {
    pub const ALL: Self = Self { index: 0, workers: 1 };

    /// The index of the worker that owns every shard of a PG.
    pub fn worker_of(pg: PgId, workers: usize) -> usize {
        (pg.seed as usize + pg.pool.0 as usize) % workers
    }

    pub fn owns(self, pg: PgId) -> bool {
        Self::worker_of(pg, self.workers) == self.index
    }
}

#[derive(Clone)]
pub struct Setup {
    pub osd: OsdId,
    pub share: Share,
    pub store: Arc<dyn Store>,
    pub classes: Arc<Registry>,
    pub options: Options,
}

/// Names a point in a worker's writes. Later tickets are larger.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// `Local` slots are held by primaries, and `Remote` slots by the OSDs that they push to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Direction {
    Local,
    Remote,
}

/// Tells one attempt to reserve slots from another, because a grant can arrive late.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Attempt {
    pub interval: Epoch,
    pub serial: u64,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Slot {
    pub direction: Direction,
    pub pg: PgId,
    pub attempt: Attempt,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotRequest {
    /// For a slot that is already queued or held, this only changes the priority.
    Want { slot: Slot, priority: u8 },
    /// Gives up a slot, held or queued. An unknown one is ignored.
    Release(Slot),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum SlotNews {
    Granted(Slot),
    /// The slot has already gone to a higher priority.
    Preempted(Slot),
}

/// An operator's command to a PG's primary.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Command {
    ForceRecovery(bool),
    ForceBackfill(bool),
    DeleteUnfound,
    Scrub(Scrub),
    /// Starts an incomplete PG again, with only the objects that can still be read.
    ForceCreate,
}

/// How an object's shards are compared.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Scrub {
    /// Data, parity and omap too, and not only records and xattrs.
    pub deep: bool,
    /// Repairs what is certain, even with automatic repair off.
    pub repair: bool,
    /// The OSD that loses where nothing else shows which shard is wrong.
    pub distrust: Option<OsdId>,
}

impl Scrub {
    pub const DEEP: Self = Self { deep: true, repair: false, distrust: None };
    pub const REPAIR: Self = Self { repair: true, ..Self::DEEP };
}

#[derive(Debug)]
pub enum Event {
    /// The next epoch. None may be skipped.
    Map(Arc<OsdMap>),
    /// The monitors have dropped the maps before this epoch, so the worker may too.
    MapsTrimmed(Epoch),
    /// A client's requests arrive in the order sent, and none from an older stream follows one from a newer.
    Request(Request),
    /// The client's stream ended. This comes before any request from its next one.
    ClientLeft(ClientId),
    /// While two OSDs stay up in the map, each gets the other's messages once and in order.
    Peer {
        from: OsdId,
        message: PeerMessage,
    },
    /// Everything written up to this ticket is durable.
    Synced(Ticket),
    /// An [`Effect::ReadAhead`] has ended. They may end in any order.
    ReadAhead(ReadAheadId),
    /// Due every [`Options::TICK`].
    Tick,
    Slot(SlotNews),
    Options(Options),
    /// Whether the disk is too full to take a backfill.
    BackfillFull(bool),
    /// The OSD's free space, which is taken to be ample until the first of these. Give it before the
    /// [`Self::Synced`] of the writes that it counts.
    FreeSpace(FreeSpace),
    /// New requests are waiting for memory, so those that are stuck should be dropped, for their clients to resend.
    Crowded,
    /// Whether it is the turn of light clients, in which recovery, scrubs and trimming begin no batch.
    HoldBackground(bool),
    /// The store has found damage at or near these keys of its data column. It names them again if the damage stays.
    SuspectBlocks(Vec<Vec<u8>>),
}

#[derive(Debug)]
pub enum Effect {
    /// `to` is never this OSD. The message is for the run of `to` that booted in `up_from`, and for no other.
    Peer { to: OsdId, up_from: Epoch, message: PeerMessage },
    /// The message is lost if the client has no stream.
    Client { to: ClientId, message: ToClient },
    /// End the client's stream, so that it sends all its requests again.
    HangUp(ClientId),
    /// Sync the store, off this thread, and then give back the ticket or a later one.
    Sync(Ticket),
    /// Run it, off this thread, and then give back its id.
    ReadAhead(Box<ReadAhead>),
    /// Asks the monitor to raise this OSD's `up_thru` to at least this epoch. It is repeated until a map shows it.
    Alive(Epoch),
    /// Asks the monitor for an acting set, or with an empty one for the up set. It is repeated too. The monitor
    /// ignores it unless this OSD is still the primary, and raises its `up_thru` when it agrees.
    PgTemp { pg: PgId, acting: Vec<Option<OsdId>>, epoch: Epoch },
    /// For the OSD's reservers, which all its workers share.
    Slot(SlotRequest),
}
