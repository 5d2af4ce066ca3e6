//! Turns a finished draft into a new record, and into the change for each shard that it touches.

use std::sync::Arc;

use spirula_ops::Watcher;
use spirula_ops::limits::{MAX_PAGE_BYTES, MAX_PAGE_ENTRIES};
use spirula_osdmap::{Layout, Shard, SnapId, SnapMode};

use super::draft::Draft;
use super::{Invocation, Shards, Unavailable};
use crate::change::{Edit, ShardChange, TableChange};
use crate::code::{self, Base, shard_len};
use crate::object_info::{CloneBody, ObjectInfo, Table, TableKind};
use crate::overlay::{PageQuery, next_start};
use crate::version::{Generation, ShardSet, Version};

/// A write that has no version yet.
pub(crate) struct Proposal {
    object_info: ObjectInfo,
    /// Whether clients see a new version of the object.
    pub modifies: bool,
    /// The space that it takes on the shard that gets most.
    pub bytes: u64,
    /// The generation of data that the edits go on top of.
    source: Generation,
    /// Indexed by shard.
    edits: Vec<Vec<Edit>>,
    tables: Vec<TableChange>,
}

/// The snapshots taken since the object last changed, oldest first, and the newest id that the writer knows.
fn snaps_since(call: &Invocation, seq: SnapId) -> (Vec<SnapId>, SnapId) {
    let (pool, given) = (&call.pool.snaps, &call.request.snap_context);
    match pool.mode {
        SnapMode::Pool => {
            (pool.live.range(seq..).map(|(id, _)| *id).filter(|id| *id > seq).collect(), pool.seq)
        }
        SnapMode::Undecided | SnapMode::SelfManaged => (
            given.snaps.iter().rev().copied().filter(|id| *id > seq && !pool.is_removed(*id)).collect(),
            given.seq,
        ),
    }
}

/// `draft` is absent if the request removed the object. If a snapshot was taken since the object last changed, the
/// old head becomes a clone, and whatever the request writes goes to a new generation.
pub(super) fn of_request(
    shards: &mut Shards,
    call: &Invocation,
    before: &ObjectInfo,
    draft: Option<Draft>,
    watchers: Vec<Watcher>,
) -> Result<Proposal, Unavailable> {
    let mut object_info = ObjectInfo { head: None, watchers, ..before.clone() };
    let (snaps, seq) = snaps_since(call, object_info.snap_seq);
    object_info.snap_seq = object_info.snap_seq.max(seq);
    if let Some(body) = before.head.filter(|_| !snaps.is_empty()) {
        object_info.clones.push(CloneBody { id: seq, snaps, body });
    }
    let mut proposal = Proposal { modifies: true, ..Proposal::of_record(object_info) };
    let Some(mut draft) = draft else { return Ok(proposal) };
    draft.tally_omap(shards, call.large_omap_keys)?;
    let (mut head, clones) = (draft.body, &proposal.object_info.clones);

    proposal.source = head.data;
    if !draft.extents.is_empty() {
        let (layout, codec) = (shards.layout(), shards.context.codec.clone());
        let len = |shard| {
            if shards.stamp(shard) == Version::ZERO { 0 } else { shard_len(layout, draft.stored_size, shard) }
        };
        let base = Base {
            lens: code::shards(layout).take(layout.k()).map(len).collect(),
            allow_delta: !draft.truncated,
        };
        proposal.edits =
            code::encode(&codec, &base, &draft.extents, |wanted| shards.data(head.data, wanted))?;
        let needs_new_generation =
            head.data == Generation::EMPTY || clones.iter().any(|clone| clone.body.data == head.data);
        if needs_new_generation && proposal.edits.iter().any(|edits| !edits.is_empty()) {
            head.data = Generation::NEW;
        }
    }
    for (kind, updates) in
        TableKind::ALL.into_iter().zip(draft.updates).filter(|(_, updates)| !updates.is_empty())
    {
        let old = head.table(kind);
        if old.generation == Generation::EMPTY || clones.iter().any(|clone| clone.body.table(kind) == old) {
            head.tables[kind as usize] = Generation::NEW;
        }
        proposal.tables.push(TableChange { table: head.table(kind), source: old.generation, updates });
    }
    proposal.object_info.head = Some(head);
    Ok(proposal)
}

impl Proposal {
    /// A change to the record alone, such as its watchers or the clones that it keeps.
    pub fn of_record(object_info: ObjectInfo) -> Self {
        let source = object_info.head.map_or(Generation::EMPTY, |head| head.data);
        Self { object_info, modifies: false, bytes: 0, source, edits: Vec::new(), tables: Vec::new() }
    }

    pub fn clones(&self) -> usize {
        self.object_info.clones.len()
    }

    /// What a shard must copy because a clone shares it. No record has the size of an omap, so this reads it, but
    /// only until the sum passes `limit`.
    pub(super) fn copied_bytes(
        &self,
        shards: &mut Shards,
        before: &ObjectInfo,
        limit: u64,
    ) -> Result<u64, Unavailable> {
        let is_data_copied = self.object_info.head.is_some_and(|head| head.data == Generation::NEW);
        let size = before.data_generations().get(&self.source).copied().filter(|_| is_data_copied);
        let mut bytes = shard_len(shards.layout(), size.unwrap_or(0), Shard(0));
        for change in self.tables.iter().filter(|change| change.source != change.table.generation) {
            let source = Table { generation: change.source, ..change.table };
            let mut query = PageQuery {
                max_entries: MAX_PAGE_ENTRIES,
                max_bytes: MAX_PAGE_BYTES,
                ..PageQuery::everything()
            };
            while bytes <= limit {
                let page = shards.page(source, &query)?;
                bytes +=
                    page.entries.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum::<u64>();
                let Some(next) = next_start(&page) else { break };
                query.from = next;
            }
        }
        Ok(bytes)
    }

    /// Names the new generations after `version`, and works out which shards the write touches and their stamps.
    pub fn with_version(
        mut self,
        layout: Layout,
        version: Version,
        before: Option<&ObjectInfo>,
    ) -> VersionedWrite {
        let name = |generation: &mut Generation| {
            if *generation == Generation::NEW {
                *generation = Generation(version);
            }
        };
        self.object_info.version = version;
        if let Some(head) = &mut self.object_info.head {
            head.tables.iter_mut().chain([&mut head.data]).for_each(name);
            head.user_version = if self.modifies { version.counter } else { head.user_version };
        }
        self.tables.iter_mut().for_each(|change| name(&mut change.table.generation));

        let shape = |object_info: &ObjectInfo| -> Vec<_> {
            let clones = object_info.clones.iter().map(|clone| (Some(clone.id), clone.body.data));
            clones.chain(object_info.head.map(|head| (None, head.data))).collect()
        };
        let reshaped = !self.object_info.stamps.is_empty()
            && before.is_some_and(|before| shape(before) != shape(&self.object_info));
        let touches = |shard: &Shard| {
            layout.is_primary_capable(*shard)
                || self.edits.get(usize::from(shard.0)).is_some_and(|edits| !edits.is_empty())
                || reshaped && self.object_info.stamps.contains_key(shard)
        };
        let touched: ShardSet = code::shards(layout).filter(touches).collect();
        for shard in touched.iter().filter(|shard| !layout.is_primary_capable(*shard)) {
            // A shard keeps a generation even once a truncate has emptied its part. Rolling forward destroys
            // what a shard let go of, and would take with it the blocks of any later write in that generation.
            let held = |generation| {
                before.is_some_and(|before| {
                    before.stamps.contains_key(&shard) && before.bodies().any(|body| body.data == generation)
                })
            };
            let holds = self.object_info.bodies().any(|body| {
                body.data != Generation::EMPTY && (shard_len(layout, body.size, shard) > 0 || held(body.data))
            });
            match holds {
                true => self.object_info.stamps.insert(shard, version),
                false => self.object_info.stamps.remove(&shard),
            };
        }
        let exists = self.object_info.bodies().next().is_some();
        let object_info = exists.then(|| Arc::new(self.object_info));
        VersionedWrite {
            layout,
            object_info,
            touched,
            source: self.source,
            edits: self.edits,
            tables: self.tables,
        }
    }
}

/// A proposal that has its version, and is ready to be logged.
pub(crate) struct VersionedWrite {
    layout: Layout,
    pub object_info: Option<Arc<ObjectInfo>>,
    pub touched: ShardSet,
    source: Generation,
    edits: Vec<Vec<Edit>>,
    tables: Vec<TableChange>,
}

impl VersionedWrite {
    pub fn change_for(&self, shard: Shard) -> ShardChange {
        let object_info = self
            .object_info
            .clone()
            .filter(|object_info| object_info.stamp(self.layout, shard) != Version::ZERO);
        ShardChange {
            edits: self
                .edits
                .get(usize::from(shard.0))
                .filter(|_| object_info.is_some())
                .cloned()
                .unwrap_or_default(),
            object_info,
            source: self.source,
            tables: if self.layout.is_primary_capable(shard) { self.tables.clone() } else { Vec::new() },
        }
    }
}
