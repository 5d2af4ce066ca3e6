//! The journal against a plain map: what is read, what is undone, and what is left on disk.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use proptest::prelude::*;
use spirula_osdmap::{Epoch, Layout, ObjectId, PgId, Pool, PoolId, Shard, ShardId, SnapId};
use spirula_store::{Column, MemoryStore, StoreError};

use super::{LastBackfill, Section, StoredShard};
use crate::change::{Edit, ShardChange, TableChange};
use crate::format::Format;
use crate::inspect;
use crate::log::{DupOps, Entry, Tail};
use crate::message::{Push, PushEnd, Returned};
use crate::object_info::{Body, CloneBody, ObjectInfo, TableKind};
use crate::overlay::{Overlay, PageQuery, successor};
use crate::version::{Generation, Version, View};

type Omap = BTreeMap<Bytes, Bytes>;

#[derive(Clone, Debug)]
enum Update {
    Set(u8, u8),
    Remove(u8),
    RemoveRange(u8, u8),
}

fn key(number: u8) -> Bytes {
    vec![b'a' + number / 4, number % 4].into()
}

struct Bench {
    store: Arc<MemoryStore>,
    pool: Pool,
    shard: StoredShard,
    object: ObjectId,
    epoch: Epoch,
}

const ID: ShardId = ShardId { pg: PgId { pool: PoolId(1), seed: 0 }, shard: Shard(0) };

impl Bench {
    fn new() -> Self {
        let store = Arc::new(MemoryStore::default());
        let pool =
            Pool::new(PoolId(1), "data", Epoch(1), Layout::Erasure { k: 2, m: 1, stripe_unit: 4096 }, 1);
        let shard = StoredShard::absent(store.clone(), &pool, ID, Format::V1);
        Self { store, pool, shard, object: ObjectId::new(b"", b"a").unwrap(), epoch: Epoch(1) }
    }

    fn object_info(&mut self) -> ObjectInfo {
        self.shard
            .disk
            .record(&self.object)
            .unwrap()
            .map(|object_info| (*object_info).clone())
            .unwrap_or_default()
    }

    fn log(&mut self, change: impl FnOnce(&mut ObjectInfo, Version) -> Vec<TableChange>) {
        self.log_edits(Vec::new(), change);
    }

    fn log_edits(
        &mut self,
        edits: Vec<Edit>,
        change: impl FnOnce(&mut ObjectInfo, Version) -> Vec<TableChange>,
    ) {
        let (version, mut object_info) = (self.shard.log.head().next(self.epoch), self.object_info());
        let before = object_info.summary();
        let tables = change(&mut object_info, version);
        let source = object_info.head.map_or(View::EMPTY, |head| head.data);
        object_info.version = version;
        let object_info = (object_info.bodies().count() > 0).then(|| Arc::new(object_info));
        let after = object_info.as_deref().map(ObjectInfo::summary).unwrap_or_default();
        let touched = [ID.shard].into_iter().collect();
        let entry = Entry {
            version,
            object: self.object.clone(),
            touched,
            before,
            after,
            logged_reply: None,
            changed: None,
        };
        self.shard.append(&entry, Some(ShardChange { object_info, source, edits, tables })).unwrap();
        self.shard.save().unwrap();
    }

    fn update(&mut self, steps: &[Update]) {
        let mut updates = Overlay::default();
        for step in steps {
            match *step {
                Update::Set(at, value) => drop(updates.entries.insert(key(at), Some(vec![value].into()))),
                Update::Remove(at) => drop(updates.entries.insert(key(at), None)),
                Update::RemoveRange(start, end) => updates.remove_range(key(start)..key(end)),
            }
        }
        let may_share = self.shard.disk.format == Format::V2;
        self.log(|object_info, version| {
            let head = object_info.head.get_or_insert_default();
            let old = head.table(TableKind::Omap);
            let views = object_info.clones.iter_mut().map(|clone| clone.body.view_mut(Some(old.kind)));
            let mut sharing = views.filter(|view| **view == old.view);
            if old.view == View::EMPTY || !may_share && sharing.next().is_some() {
                head.tables[old.kind as usize] = View::live(Generation(version));
            } else {
                sharing.for_each(|view| view.until = version);
            }
            vec![TableChange { table: head.table(old.kind), source: old.view, updates }]
        });
    }

    fn delete(&mut self) {
        self.log(|object_info, _| {
            object_info.head = None;
            Vec::new()
        });
    }

    /// Replaces the one clone with the head as it is now.
    fn snapshot(&mut self) {
        self.log(|object_info, version| {
            object_info.clones = Vec::from_iter(object_info.head.map(|body| CloneBody {
                id: SnapId(version.counter),
                snaps: Vec::new(),
                body,
            }));
            Vec::new()
        });
    }

    fn unsettled(&self) -> Vec<Version> {
        self.shard.log.after(self.shard.settled()).map(|entry| entry.version).collect()
    }

    fn commit(&mut self, entries: usize) {
        if let Some(to) = self.unsettled().into_iter().take(entries).next_back() {
            self.shard.roll_forward(to).unwrap();
            self.shard.save().unwrap();
        }
    }

    fn undo_last(&mut self) {
        let base = self.unsettled().into_iter().nth_back(1).unwrap_or_default();
        self.shard.undo_after(base).unwrap();
        self.epoch = self.epoch.next();
    }

    /// It also raises the format, so that the store holds records of both.
    fn restart(&mut self) {
        let format = Format::V2;
        self.shard = StoredShard::load(self.store.clone(), &self.pool, ID, format).unwrap();
    }

    fn read(&self, body: Option<Body>, prefix: &[u8], page_size: usize) -> Omap {
        let table = body.unwrap_or_default().table(TableKind::Omap);
        let mut query =
            PageQuery { max_entries: page_size, prefix: prefix.to_vec().into(), ..PageQuery::everything() };
        let mut all = Omap::new();
        loop {
            let page = self.shard.journal.page(&self.shard.disk, &self.object, table, &query).unwrap();
            assert!(page.entries.is_sorted() && page.entries.len() <= page_size);
            assert!(!page.entries.is_empty() || all.is_empty(), "a page promised more, and there was none");
            all.extend(page.entries.iter().cloned());
            match page.entries.last() {
                Some((last, _)) if page.more => query.from = successor(last),
                _ => return all,
            }
        }
    }

    fn head(&mut self) -> Omap {
        let head = self.object_info().head;
        self.read(head, b"", 1024)
    }

    fn orphans(&self) -> Vec<String> {
        inspect::shard(self.store.clone(), &self.pool, ID).unwrap().orphans
    }
}

fn omap(entries: &[(u8, u8)]) -> Omap {
    entries.iter().map(|(at, value)| (key(*at), vec![*value].into())).collect()
}

#[test]
fn an_update_is_read_from_the_journal_and_stored_only_at_roll_forward() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 7)]);
    let table = bench.object_info().head.unwrap().table(TableKind::Omap);
    assert_eq!(bench.head(), omap(&[(1, 7)]));
    assert_eq!(bench.shard.disk.value(&bench.object, table, &key(1)), Ok(None));
    bench.commit(1);
    assert_eq!(bench.shard.disk.value(&bench.object, table, &key(1)), Ok(Some(vec![7].into())));
}

#[test]
fn updates_before_and_after_a_delete_go_to_their_own_generations() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 1)]);
    bench.delete();
    bench.update(&[Update::Set(2, 2)]);
    for _ in 0..3 {
        assert_eq!(bench.head(), omap(&[(2, 2)]));
        bench.commit(1);
    }
    assert_eq!(bench.head(), omap(&[(2, 2)]));
    assert_eq!(bench.orphans(), [""; 0]);
}

#[test]
fn undoing_a_delete_brings_back_updates_that_rolled_forward_behind_it() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 1)]);
    bench.delete();
    bench.commit(1);
    bench.undo_last();
    assert_eq!(bench.head(), omap(&[(1, 1)]));
}

#[test]
fn a_clone_has_the_updates_that_were_only_in_the_journal() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 1)]);
    bench.snapshot();
    bench.update(&[Update::Set(1, 2)]);
    bench.commit(3);
    let clone = bench.object_info().clones[0].body;
    assert_eq!(bench.read(Some(clone), b"", 10), omap(&[(1, 1)]));
    assert_eq!(bench.head(), omap(&[(1, 2)]));
}

#[test]
fn undoing_a_patch_of_a_hole_that_a_clone_shares_leaves_no_block() {
    let mut bench = Bench::new();
    bench.restart();
    bench.log(|object_info, version| {
        object_info.head =
            Some(Body { size: 1 << 20, data: View::live(Generation(version)), ..Body::default() });
        Vec::new()
    });
    bench.snapshot();
    bench.log_edits(vec![Edit::Put(100_000, "new".into())], |object_info, version| {
        object_info.clones[0].body.data.until = version;
        Vec::new()
    });
    assert_eq!(bench.store.keys(Column::Data).len(), 2);
    bench.undo_last();
    assert_eq!(bench.store.keys(Column::Data).len(), 0);
}

/// Leaves entry 3 committed, with no space to copy the omap that the snapshot shares.
fn waiting_for_space() -> Bench {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 1)]);
    bench.commit(1);
    bench.store.set_spare_bytes(0);
    bench.snapshot();
    bench.update(&[Update::Set(2, 2)]);
    bench.commit(2);
    assert_eq!(bench.store.keys(Column::Tables).len(), 1);
    bench
}

#[test]
fn the_copy_of_an_omap_waits_for_space_and_is_not_taken_for_damage() {
    let mut bench = waiting_for_space();
    bench.restart();
    bench.shard.retry_lingering().unwrap();
    assert_eq!((bench.shard.lingering().len(), bench.shard.journal.stalled.len()), (0, 0));
    assert_eq!(bench.head(), omap(&[(1, 1), (2, 2)]));
    bench.store.set_spare_bytes(1 << 20);
    bench.shard.retry_lingering().unwrap();
    assert_eq!(bench.store.keys(Column::Tables).len(), 3);
    assert_eq!(bench.head(), omap(&[(1, 1), (2, 2)]));
}

#[test]
fn removing_an_object_frees_it_although_its_copy_has_no_space() {
    let mut bench = waiting_for_space();
    bench.delete();
    bench.snapshot();
    bench.commit(2);
    bench.shard.retry_lingering().unwrap();
    assert_eq!(bench.store.keys(Column::Tables).len(), 0);
    assert_eq!(bench.orphans(), [""; 0]);
}

/// Replaces the history by one whose tail has this counter, while entry 3 cannot copy the omap.
fn replaced_while_lingering(counter: u64) -> Bench {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(1, 1)]);
    bench.commit(1);
    bench.snapshot();
    bench.update(&[Update::Set(2, 2)]);
    bench.store.keys(Column::Tables).iter().for_each(|key| bench.store.spoil(Column::Tables, key));
    let valid = bench.shard.log.head();
    let tail = Tail { version: Version { epoch: Epoch(2), counter }, ..Tail::default() };
    bench.shard.restart_from(valid, tail, DupOps::default()).unwrap();
    bench.shard.save().unwrap();
    bench.store.heal();
    bench.restart();
    bench.shard.retry_lingering().unwrap();
    assert_eq!((bench.shard.missing.len(), bench.shard.lingering().len()), (0, 0));
    assert_eq!(bench.orphans(), [""; 0]);
    bench
}

#[test]
fn a_lingering_entry_outlasts_its_history_unless_the_new_one_reuses_its_counter() {
    assert_eq!(replaced_while_lingering(3).head(), omap(&[(1, 1), (2, 2)]));
    assert_eq!(replaced_while_lingering(2).object_info().head, None);
}

#[derive(Clone, Debug)]
enum Action {
    Update(Vec<Update>),
    Delete,
    Snapshot,
    Commit(usize),
    Undo,
    Restart,
}

fn action() -> impl Strategy<Value = Action> {
    let update = prop_oneof![
        5 => (0..16u8, any::<u8>()).prop_map(|(at, value)| Update::Set(at, value)),
        2 => (0..16u8).prop_map(Update::Remove),
        1 => (0..16u8, 0..17u8).prop_map(|(start, end)| Update::RemoveRange(start, end)),
    ];
    prop_oneof![
        10 => prop::collection::vec(update, 1..8).prop_map(Action::Update),
        1 => Just(Action::Delete),
        1 => Just(Action::Snapshot),
        3 => (1..5usize).prop_map(Action::Commit),
        2 => Just(Action::Undo),
        1 => Just(Action::Restart),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { failure_persistence: None, ..ProptestConfig::with_cases(128) })]

    #[test]
    fn the_journal_reads_like_a_plain_map(actions in prop::collection::vec(action(), 1..40), page_size in 1..5usize) {
        let mut bench = Bench::new();
        // The head and the clone, after each entry.
        let mut history = vec![(Omap::new(), Omap::new())];
        for action in actions {
            let (mut head, clone) = history.last().unwrap().clone();
            match action {
                Action::Update(steps) => {
                    bench.update(&steps);
                    for step in steps {
                        match step {
                            Update::Set(at, value) => head.extend(omap(&[(at, value)])),
                            Update::Remove(at) => head.retain(|held, _| *held != key(at)),
                            Update::RemoveRange(start, end) => head.retain(|held, _| !(key(start)..key(end)).contains(held)),
                        }
                    }
                    history.push((head, clone));
                }
                Action::Delete => {
                    bench.delete();
                    history.push((Omap::new(), clone));
                }
                Action::Snapshot => {
                    bench.snapshot();
                    history.push((head.clone(), head));
                }
                Action::Commit(entries) => bench.commit(entries),
                Action::Undo if bench.unsettled().is_empty() => {}
                Action::Undo => {
                    bench.undo_last();
                    history.pop();
                }
                Action::Restart => bench.restart(),
            }
            let ((head, clone), object_info) = (history.last().unwrap(), bench.object_info());
            prop_assert_eq!(&bench.read(object_info.head, b"", page_size), head);
            prop_assert_eq!(&bench.read(object_info.clones.first().map(|clone| clone.body), b"", page_size), clone);
            let with_prefix: Omap = head.clone().into_iter().filter(|(key, _)| key.starts_with(b"b")).collect();
            prop_assert_eq!(bench.read(object_info.head, b"b", page_size), with_prefix);
        }
        bench.commit(usize::MAX);
        prop_assert_eq!(&bench.head(), &history.last().unwrap().0);
        prop_assert_eq!(bench.orphans(), [""; 0]);
    }
}

#[test]
fn a_stored_log_whose_versions_do_not_rise_is_an_error() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(0, 1)]);
    let first = bench.shard.log.after(Version::ZERO).next().unwrap().clone();
    bench.shard.disk.put(Section::Entries, &2_u64.to_be_bytes(), &first);
    bench.shard.save().unwrap();
    let loaded = StoredShard::load(bench.store.clone(), &bench.pool, ID, Format::V2);
    assert!(matches!(loaded, Err(StoreError::Damaged(why)) if why.contains("has 1'1 after 1'1")));
}

#[test]
fn an_entry_whose_undo_data_is_gone_leaves_its_object_missing() {
    let mut bench = Bench::new();
    bench.update(&[Update::Set(0, 1)]);
    bench.commit(1);
    bench.update(&[Update::Set(0, 2)]);
    bench.shard.disk.delete(Section::Pending, &2_u64.to_be_bytes());
    bench.shard.save().unwrap();
    bench.undo_last();
    assert_eq!(bench.shard.missing[&bench.object].version.counter, 1);
}

/// An object with one block, which a clone shares.
fn with_a_shared_block() -> Bench {
    let mut bench = Bench::new();
    bench.restart();
    bench.log_edits(vec![Edit::Put(0, "old".into())], |object_info, version| {
        object_info.head = Some(Body { size: 3, data: View::live(Generation(version)), ..Body::default() });
        Vec::new()
    });
    bench.snapshot();
    bench.commit(2);
    bench
}

#[test]
fn a_push_that_cannot_scan_its_blocks_fails_and_leaves_the_copy_to_be_rebuilt() {
    for state in ["missing", "backfilled", "held"] {
        let mut bench = with_a_shared_block();
        let (object, record) = (bench.object.clone(), Arc::new(bench.object_info()));
        match state {
            "missing" => bench.shard.mark_missing(&object, record.summary()),
            "backfilled" => bench.shard.state.last_backfill = LastBackfill::UpTo(None),
            _ => {}
        }
        bench.store.fail_key_scans();
        let push = Push { prunes: true, end: PushEnd::Record(record), ..Push::new(object.clone()) };
        assert!(matches!(bench.shard.handle_push(push), Ok(Returned::Failed)), "{state}");
        assert_eq!(bench.shard.disk.suspects.contains(&object), state == "held");
        assert_eq!(bench.store.keys(Column::Data).is_empty(), state != "held");
        assert_eq!(bench.shard.missing.contains_key(&object), state == "missing");
    }
}

#[test]
fn a_trim_that_cannot_scan_its_blocks_lingers_and_is_reported() {
    let mut bench = with_a_shared_block();
    bench.log_edits(vec![Edit::Put(0, "new".into())], |object_info, version| {
        object_info.clones[0].body.data.until = version;
        Vec::new()
    });
    bench.log(|object_info, _| {
        object_info.clones.clear();
        Vec::new()
    });
    bench.store.fail_key_scans();
    bench.commit(2);
    assert_eq!(bench.shard.journal.stalled, std::slice::from_ref(&bench.object));
    bench.store.heal();
    bench.shard.retry_lingering().unwrap();
    assert_eq!(bench.store.keys(Column::Data).len(), 1);
}

#[test]
fn a_suspect_key_names_its_object_with_or_without_a_block() {
    let bench = with_a_shared_block();
    let keys = &bench.shard.disk.keys;
    for key in [bench.store.keys(Column::Data).remove(0), keys.object(&bench.object)] {
        assert_eq!(keys.object_of_block(&key).as_ref(), Some(&bench.object));
    }
}
