//! Turns a finished draft into a new record, and into the change for each shard that it touches.

use std::collections::BTreeSet;
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::Watcher;
use spirula_ops::limits::{MAX_PAGE_BYTES, MAX_PAGE_ENTRIES};
use spirula_osdmap::{Layout, Release, Shard, SnapId, SnapMode};

use super::draft::Draft;
use super::{Invocation, Shards, Unavailable};
use crate::change::{Edit, ShardChange, TableChange};
use crate::code::{self, Base, shard_len};
use crate::log::ChangedPart;
use crate::object_info::{Body, CloneBody, ObjectInfo, SUBJECTS, Subject, Table, TableKind};
use crate::overlay::{KeySpan, PageQuery, next_start};
use crate::shard::BLOCK;
use crate::version::{Generation, ShardSet, Version, View};

/// A write that has no version yet.
pub(crate) struct Proposal {
    object_info: ObjectInfo,
    /// Whether clients see a new version of the object.
    pub modifies: bool,
    /// The space that it takes on the shard that gets most.
    pub bytes: u64,
    /// Whether the map lets a head be written in a generation that its clones share.
    may_share: bool,
    /// The view of the data that the edits go on top of.
    source: View,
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
/// old head becomes a clone.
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
    let may_share = call.map.requires(Release::V2);
    let mut proposal = Proposal { modifies: true, may_share, ..Proposal::of_record(object_info) };
    let Some(mut draft) = draft else { return Ok(proposal) };
    draft.tally_omap(shards, call.large_omap_keys)?;
    let (mut head, clones) = (draft.body, &mut proposal.object_info.clones);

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
        if proposal.edits.iter().any(|edits| !edits.is_empty()) {
            make_writable(&mut head, clones, None, may_share);
        }
    }
    for (kind, updates) in
        TableKind::ALL.into_iter().zip(draft.updates).filter(|(_, updates)| !updates.is_empty())
    {
        let old = head.table(kind);
        make_writable(&mut head, clones, Some(kind), may_share);
        proposal.tables.push(TableChange { table: head.table(kind), source: old.view, updates });
    }
    proposal.object_info.head = Some(head);
    Ok(proposal)
}

/// Separates the head from the clones with the same view. They are frozen at this write, whose version is not known
/// yet. A head that was rolled back to a frozen view is copied to a new generation, as release 1 does for any clone.
fn make_writable(head: &mut Body, clones: &mut [CloneBody], subject: Subject, may_share: bool) {
    let view = head.view(subject);
    let mut sharing =
        clones.iter_mut().map(|clone| clone.body.view_mut(subject)).filter(|held| **held == view);
    if view == View::EMPTY || !view.is_live() || !may_share && sharing.next().is_some() {
        *head.view_mut(subject) = View::NEW;
    } else {
        sharing.for_each(|held| held.until = Version::MAX);
    }
}

impl Proposal {
    /// A change to the record alone, such as its watchers or the clones that it keeps.
    pub fn of_record(object_info: ObjectInfo) -> Self {
        let source = object_info.head.map_or(View::EMPTY, |head| head.data);
        let (edits, tables) = (Vec::new(), Vec::new());
        Self { object_info, modifies: false, bytes: 0, may_share: false, source, edits, tables }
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
        let is_shared = |subject, view: View| self.object_info.last_point(subject, view.generation).is_some();
        let mut bytes = shard_len(shards.layout(), before.size_in(self.source), Shard(0));
        if self.source == View::EMPTY || self.object_info.head.is_none_or(|head| head.data != View::NEW) {
            // A block that is replaced whole is kept without being copied.
            let ends = |edits: &Vec<Edit>| {
                let ends = edits.iter().map(Edit::range).flat_map(|range| [range.start, range.end]);
                BTreeSet::from_iter(ends.filter(|end| end % BLOCK != 0).map(|end| end / BLOCK)).len() as u64
            };
            let blocks = self.edits.iter().filter(|_| is_shared(None, self.source)).map(ends).max();
            bytes = bytes.min(blocks.unwrap_or(0) * BLOCK);
        }
        let weight = |(key, value): &(Bytes, Bytes)| (key.len() + value.len()) as u64;
        for change in &self.tables {
            let source = Table { view: change.source, ..change.table };
            let mut spans = vec![KeySpan::all()];
            if change.is_in_place() {
                if !is_shared(Some(source.kind), source.view) {
                    continue;
                }
                let keys = Vec::from_iter(change.updates.entries.keys().cloned());
                for keys in keys.chunks(MAX_PAGE_ENTRIES) {
                    if bytes <= limit {
                        bytes +=
                            shards.values(source, keys.to_vec())?.entries.iter().map(weight).sum::<u64>();
                    }
                }
                let removed = change.updates.removed.clone().into_iter();
                spans = removed.map(|(start, end)| KeySpan { start, end: Some(end) }).collect();
            }
            for span in spans {
                let mut query = PageQuery {
                    from: span.start.clone(),
                    max_entries: MAX_PAGE_ENTRIES,
                    max_bytes: MAX_PAGE_BYTES,
                    ..PageQuery::everything()
                };
                while bytes <= limit {
                    let page = shards.page(source, &query)?;
                    bytes +=
                        page.entries.iter().filter(|(key, _)| span.contains(key)).map(weight).sum::<u64>();
                    let Some(next) = next_start(&page).filter(|next| span.contains(next)) else { break };
                    query.from = next;
                }
            }
        }
        Ok(bytes)
    }

    /// Names the new generations and points after `version`, and works out which shards the write touches and their stamps.
    pub fn with_version(
        mut self,
        layout: Layout,
        version: Version,
        before: Option<&ObjectInfo>,
    ) -> VersionedWrite {
        let name = |view: &mut View| {
            if *view == View::NEW {
                view.generation = Generation(version);
            } else if view.until == Version::MAX {
                view.until = version;
            }
        };
        for clone in &mut self.object_info.clones {
            SUBJECTS.into_iter().for_each(|subject| name(clone.body.view_mut(subject)));
        }
        self.object_info.version = version;
        if let Some(head) = &mut self.object_info.head {
            head.tables.iter_mut().chain([&mut head.data]).for_each(name);
            head.user_version = if self.modifies { version.counter } else { head.user_version };
        }
        self.tables.iter_mut().for_each(|change| name(&mut change.table.view));

        // A new clone changes nothing on a shard until its bytes do, but release 1 tells every shard of one.
        let keeps_shape = |before: &ObjectInfo| {
            before.is_kept_by(&self.object_info, None)
                && (self.may_share || before.clones.len() == self.clones())
        };
        let reshaped = !self.object_info.stamps.is_empty() && !before.is_none_or(keeps_shape);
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
                    before.stamps.contains_key(&shard)
                        && before.bodies().any(|body| body.data.generation == generation)
                })
            };
            let holds = self.object_info.bodies().any(|body| {
                body.data != View::EMPTY
                    && (shard_len(layout, body.size, shard) > 0 || held(body.data.generation))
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
    source: View,
    edits: Vec<Vec<Edit>>,
    tables: Vec<TableChange>,
}

impl VersionedWrite {
    /// All that it changes in place, or puts in an empty generation. A generation that it copies is left out.
    pub fn changed_parts(&self) -> Vec<ChangedPart> {
        let head = self.object_info.as_ref().and_then(|object_info| object_info.head);
        let data = head.map(|head| head.data).filter(|data| [*data, View::EMPTY].contains(&self.source));
        let ranges = self.edits.iter().flatten().map(Edit::range);
        let blocks = Vec::from_iter(ranges.map(|range| range.start / BLOCK..range.end.div_ceil(BLOCK)));
        let data =
            data.filter(|_| !blocks.is_empty()).map(|data| ChangedPart::of_blocks(data.generation, blocks));
        let tables = self.tables.iter().filter(|change| change.is_in_place() || change.source == View::EMPTY);
        let tables = tables.map(|TableChange { table, updates, .. }| ChangedPart {
            subject: Some(table.kind),
            generation: table.view.generation,
            blocks: Vec::new(),
            keys: updates.entries.keys().cloned().collect(),
            spans: Vec::from_iter(
                updates
                    .removed
                    .iter()
                    .map(|(start, end)| KeySpan { start: start.clone(), end: Some(end.clone()) }),
            ),
        });
        data.into_iter().chain(tables).collect()
    }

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
