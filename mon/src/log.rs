//! The Raft log and vote, in RocksDB.

use std::fmt::Debug;
use std::ops::{Bound, RangeBounds};

use openraft::storage::{LogFlushed, RaftLogStorage};
use openraft::{AnyError, EntryPayload, LogState, RaftLogReader, StorageIOError, Vote};
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};
use spirula_proto::packed::pack;
use tokio::sync::watch;

use crate::MonError;
use crate::database::{Database, decode};
use crate::raft::{Entry, LogId, StorageError, StoreId, Types};

const VOTE_KEY: &[u8] = b"vote";
const COMMITTED_KEY: &[u8] = b"committed";
const PURGED_KEY: &[u8] = b"purged";

#[derive(Clone)]
pub(crate) struct Log {
    database: Database,
    /// How many log entries the stored snapshot covers.
    covered: watch::Receiver<u64>,
}

fn key(index: u64) -> Vec<u8> {
    [&b"log/"[..], &index.to_be_bytes()].concat()
}

pub(crate) fn unreadable(cause: MonError) -> StorageError {
    StorageIOError::read(AnyError::new(&cause)).into()
}

pub(crate) fn unwritable(cause: MonError) -> StorageError {
    StorageIOError::write(AnyError::new(&cause)).into()
}

impl Log {
    pub fn new(database: Database, covered: watch::Receiver<u64>) -> Self {
        Self { database, covered }
    }

    fn scan(
        &self,
        start: u64,
        end: u64,
        mode: IteratorMode,
    ) -> impl Iterator<Item = Result<Entry, MonError>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(key(start)..key(end.max(start)));
        let records = self.database.raw().iterator_opt(mode, options);
        records.map(|record| decode(&record.map_err(MonError::database)?.1))
    }
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R>(&mut self, range: R) -> Result<Vec<Entry>, StorageError>
    where
        R: RangeBounds<u64> + Clone + Debug + Send,
    {
        let start = match range.start_bound() {
            Bound::Included(index) => *index,
            Bound::Excluded(index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(index) => index.saturating_add(1),
            Bound::Excluded(index) => *index,
            Bound::Unbounded => u64::MAX,
        };
        self.scan(start, end, IteratorMode::Start).collect::<Result<_, _>>().map_err(unreadable)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Self;

    async fn get_log_state(&mut self) -> Result<LogState<Types>, StorageError> {
        let last = self.scan(0, u64::MAX, IteratorMode::End).next().transpose().map_err(unreadable)?;
        let last_purged_log_id = self.database.get(PURGED_KEY).map_err(unreadable)?;
        Ok(LogState {
            last_purged_log_id,
            last_log_id: last.map(|entry| entry.log_id).or(last_purged_log_id),
        })
    }

    async fn get_log_reader(&mut self) -> Self {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote<StoreId>) -> Result<(), StorageError> {
        self.database.put(VOTE_KEY, vote).await.map_err(unwritable)
    }

    async fn read_vote(&mut self) -> Result<Option<Vote<StoreId>>, StorageError> {
        self.database.get(VOTE_KEY).map_err(unreadable)
    }

    /// The commit index is not synced. Losing it is harmless: after a restart nothing is served until a new entry has
    /// committed all before it.
    async fn save_committed(&mut self, committed: Option<LogId>) -> Result<(), StorageError> {
        self.database
            .raw()
            .put(COMMITTED_KEY, pack(&committed))
            .map_err(MonError::database)
            .map_err(unwritable)
    }

    async fn read_committed(&mut self) -> Result<Option<LogId>, StorageError> {
        Ok(self.database.get::<Option<LogId>>(COMMITTED_KEY).map_err(unreadable)?.flatten())
    }

    async fn append<I>(&mut self, entries: I, flushed: LogFlushed<Types>) -> Result<(), StorageError>
    where
        I: IntoIterator<Item = Entry, IntoIter: Send> + Send,
    {
        let mut batch = WriteBatch::default();
        for entry in entries {
            if let EntryPayload::Normal(Some(proposal)) = &entry.payload {
                self.database.require(proposal.required_release(), &mut batch);
            }
            batch.put(key(entry.log_id.index), pack(&entry));
        }
        self.database.commit(batch).await.map_err(unwritable)?;
        flushed.log_io_completed(Ok(()));
        Ok(())
    }

    async fn truncate(&mut self, first: LogId) -> Result<(), StorageError> {
        let mut batch = WriteBatch::default();
        batch.delete_range(key(first.index), key(u64::MAX));
        self.database.commit(batch).await.map_err(unwritable)
    }

    async fn purge(&mut self, last: LogId) -> Result<(), StorageError> {
        // Raft asks for a purge while a snapshot from the leader is still being stored. The purge waits for it, since a
        // crash in between would leave neither the entries nor the snapshot.
        let stored = self.covered.wait_for(|covered| *covered > last.index).await.map(drop);
        stored.map_err(MonError::database).map_err(unwritable)?;
        let mut batch = WriteBatch::default();
        batch.put(PURGED_KEY, pack(&last));
        batch.delete_range(key(0), key(last.index + 1));
        self.database.commit(batch).await.map_err(unwritable)
    }
}

#[cfg(test)]
mod tests {
    use openraft::testing::{StoreBuilder, Suite};
    use tempfile::TempDir;
    use uuid::Uuid;

    use super::*;
    use crate::machine::Machine;

    struct InTemporaryFolder;

    impl StoreBuilder<Types, Log, Machine, TempDir> for InTemporaryFolder {
        async fn build(&self) -> Result<(TempDir, Log, Machine), StorageError> {
            let folder = tempfile::tempdir().unwrap();
            let (database, _) = Database::open(folder.path(), Uuid::nil(), "a").unwrap();
            let machine = Machine::load(database.clone(), Uuid::nil()).unwrap();
            // openraft's test suite purges entries that no snapshot covers, so this log is told that all are covered.
            Ok((folder, Log::new(database, watch::channel(u64::MAX).1), machine))
        }
    }

    #[test]
    fn the_store_passes_the_suite_of_openraft() {
        Suite::test_all(InTemporaryFolder).unwrap();
    }
}
