//! Raft's state machine. It lives in memory, and a restart rebuilds it from the last snapshot and the log.

use std::io::Cursor;
use std::sync::Arc;

use openraft::storage::RaftStateMachine;
use openraft::{EntryPayload, LogIdOptionExt, RaftSnapshotBuilder, Snapshot};
use rocksdb::WriteBatch;
use spirula_mon_state::{Rejected, State};
use spirula_proto::packed::pack;
use tokio::sync::{Mutex, watch};
use uuid::Uuid;

use crate::MonError;
use crate::committed::SnapshotCheck;
use crate::database::{Database, decode};
use crate::log::{unreadable, unwritable};
use crate::raft::{Entry, LogId, Membership, Node, StorageError, StoreId, Types};

const META_KEY: &[u8] = b"snapshot-meta";
const DATA_KEY: &[u8] = b"snapshot-data";

type SnapshotMeta = openraft::SnapshotMeta<StoreId, Node>;
type SnapshotData = Box<Cursor<Vec<u8>>>;

/// The state that results from all the entries applied so far.
#[derive(Clone)]
pub(crate) struct Applied {
    pub last: Option<LogId>,
    pub membership: Membership,
    pub state: State,
}

impl Applied {
    fn from_snapshot(meta: &SnapshotMeta, data: &[u8]) -> Result<Self, MonError> {
        Ok(Self { last: meta.last_log_id, membership: meta.last_membership.clone(), state: decode(data)? })
    }

    fn apply(&mut self, entry: Entry) -> bool {
        self.last = Some(entry.log_id);
        match entry.payload {
            EntryPayload::Blank | EntryPayload::Normal(None) => {}
            EntryPayload::Membership(membership) => self.membership = Membership::new(self.last, membership),
            EntryPayload::Normal(Some(proposal)) => match self.state.apply(&proposal) {
                Ok(()) => {}
                Err(Rejected::Overtaken) => return false,
                Err(Rejected::BadMap(cause)) => {
                    tracing::error!(
                        "skipping Raft entry {}, which is a bug to report: {cause}",
                        entry.log_id
                    );
                    return false;
                }
            },
        }
        true
    }
}

pub(crate) struct Machine {
    pub snapshots: SnapshotCheck,
    applied: watch::Sender<Applied>,
    snapshot_store: Arc<SnapshotStore>,
}

/// Stores the one snapshot that is kept.
struct SnapshotStore {
    database: Database,
    /// How many log entries the snapshot covers. The lock is held while the snapshot is read or replaced.
    covered: Mutex<watch::Sender<u64>>,
}

impl SnapshotStore {
    /// Replaces the stored snapshot, unless that one is newer. The leader may have sent one while this one was being
    /// built.
    async fn store(&self, meta: &SnapshotMeta, state: &State, data: &[u8]) -> Result<(), StorageError> {
        let covered = self.covered.lock().await;
        if meta.last_log_id.next_index() >= *covered.borrow() {
            let mut batch = WriteBatch::default();
            self.database.require(state.map().required_release, &mut batch);
            batch.put(META_KEY, pack(meta));
            batch.put(DATA_KEY, data);
            self.database.commit(batch).await.map_err(unwritable)?;
            covered.send_replace(meta.last_log_id.next_index());
        }
        Ok(())
    }
}

fn read_snapshot(database: &Database) -> Result<Option<(SnapshotMeta, Vec<u8>)>, MonError> {
    Ok(database.get(META_KEY)?.zip(database.raw().get(DATA_KEY).map_err(MonError::database)?))
}

impl Machine {
    pub fn load(database: Database, fsid: Uuid) -> Result<Self, MonError> {
        let applied = match read_snapshot(&database)? {
            Some((meta, data)) => Applied::from_snapshot(&meta, &data)?,
            None => Applied { last: None, membership: Membership::default(), state: State::new(fsid) },
        };
        let covered = Mutex::new(watch::Sender::new(applied.last.next_index()));
        Ok(Self {
            snapshots: SnapshotCheck::default(),
            applied: watch::Sender::new(applied),
            snapshot_store: Arc::new(SnapshotStore { database, covered }),
        })
    }

    pub fn applied(&self) -> watch::Receiver<Applied> {
        self.applied.subscribe()
    }

    /// Follows how many log entries the stored snapshot covers.
    pub async fn covered(&self) -> watch::Receiver<u64> {
        self.snapshot_store.covered.lock().await.subscribe()
    }
}

impl RaftStateMachine<Types> for Machine {
    type SnapshotBuilder = SnapshotBuilder;

    async fn applied_state(&mut self) -> Result<(Option<LogId>, Membership), StorageError> {
        let applied = self.applied.borrow();
        Ok((applied.last, applied.membership.clone()))
    }

    async fn apply<I>(&mut self, entries: I) -> Result<Vec<bool>, StorageError>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut results = Vec::new();
        self.applied
            .send_modify(|applied| results.extend(entries.into_iter().map(|entry| applied.apply(entry))));
        Ok(results)
    }

    async fn get_snapshot_builder(&mut self) -> SnapshotBuilder {
        SnapshotBuilder {
            applied: Arc::new(self.applied.borrow().clone()),
            snapshot_store: self.snapshot_store.clone(),
        }
    }

    async fn begin_receiving_snapshot(&mut self) -> Result<SnapshotData, StorageError> {
        Ok(SnapshotData::default())
    }

    async fn install_snapshot(
        &mut self,
        meta: &SnapshotMeta,
        data: SnapshotData,
    ) -> Result<(), StorageError> {
        let applied = Applied::from_snapshot(meta, data.get_ref()).map_err(unreadable)?;
        self.snapshots.admit(&self.applied.borrow().state, &applied.state).map_err(unwritable)?;
        self.snapshot_store.store(meta, &applied.state, data.get_ref()).await?;
        self.applied.send_replace(applied);
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> Result<Option<Snapshot<Types>>, StorageError> {
        let _unchanging = self.snapshot_store.covered.lock().await;
        let stored = read_snapshot(&self.snapshot_store.database).map_err(unreadable)?;
        Ok(stored.map(|(meta, data)| Snapshot { meta, snapshot: Box::new(Cursor::new(data)) }))
    }
}

pub(crate) struct SnapshotBuilder {
    applied: Arc<Applied>,
    snapshot_store: Arc<SnapshotStore>,
}

impl RaftSnapshotBuilder<Types> for SnapshotBuilder {
    async fn build_snapshot(&mut self) -> Result<Snapshot<Types>, StorageError> {
        let applied = self.applied.clone();
        let packing = tokio::task::spawn_blocking(move || Vec::from(pack(&applied.state)));
        let data = packing.await.map_err(MonError::database).map_err(unwritable)?;
        let meta = SnapshotMeta {
            last_log_id: self.applied.last,
            last_membership: self.applied.membership.clone(),
            snapshot_id: Uuid::new_v4().to_string(),
        };
        self.snapshot_store.store(&meta, &self.applied.state, &data).await?;
        Ok(Snapshot { meta, snapshot: Box::new(Cursor::new(data)) })
    }
}
