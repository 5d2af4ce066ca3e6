//! The rows that a generation keeps for its clones: listing them, and deleting those that no view reads.
//!
//! A history row holds a block or a key's value as it was at a point. A frozen [`View`] reads the first row at or after
//! its own point, and the live row if there is none. Shards that hold the same views may have different rows: one
//! that was rebuilt has none where a write left the bytes as they were.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;

use bytes::Bytes;
use spirula_osdmap::ObjectId;
use spirula_store::{Batch, Change, Column, StoreError};

use super::disk::Disk;
use super::keys::{Rows, under};
use crate::message::{ChangePage, Clear};
use crate::object_info::{ObjectInfo, Readers, Subject};
use crate::overlay::KeySpan;
use crate::version::{Generation, Version, View};

/// Gathers a page of changes from several sources. Each may end the page early.
pub(super) struct ChangePageBuilder {
    pub span: KeySpan,
    is_cut: bool,
    changes: BTreeMap<Bytes, BTreeSet<Version>>,
}

impl ChangePageBuilder {
    pub fn add(&mut self, name: Bytes, point: Version) {
        self.changes.entry(name).or_default().insert(point);
    }

    /// Leaves this name and all later ones to the next page.
    pub fn cut_at(&mut self, name: Bytes) {
        if self.span.contains(&name) {
            (self.span.end, self.is_cut) = (Some(name), true);
        }
    }

    pub fn finish(self) -> ChangePage {
        let changes = self.changes.into_iter().filter(|(name, _)| self.span.contains(name));
        let changes = changes.map(|(name, points)| (name, Vec::from_iter(points))).collect();
        ChangePage { changes, next: self.span.end.filter(|_| self.is_cut) }
    }
}

/// What an entry stops reading of one generation.
pub(super) struct Dropped {
    subject: Subject,
    generation: Generation,
    before: Readers,
    /// Absent if nothing reads the generation any more.
    after: Option<Readers>,
}

impl Dropped {
    pub fn is_whole(&self) -> bool {
        self.after.is_none()
    }
}

/// The generations that lose a view between two records.
pub(super) fn dropped(subject: Subject, from: Option<&ObjectInfo>, to: Option<&ObjectInfo>) -> Vec<Dropped> {
    let Some(from) = from.filter(|from| !to.is_some_and(|to| from.is_kept_by(to, subject))) else {
        return Vec::new();
    };
    let mut kept = to.map(|to| to.generations(subject)).unwrap_or_default();
    let compare = |(generation, before): (Generation, Readers)| {
        let after = kept.remove(&generation);
        let is_kept = after
            .as_ref()
            .is_some_and(|after| after.is_live >= before.is_live && after.points.is_superset(&before.points));
        (!is_kept).then_some(Dropped { subject, generation, before, after })
    };
    from.generations(subject).into_iter().filter_map(compare).collect()
}

impl Disk {
    /// About `limit` of the history rows in a span. A name's rows are never divided between pages.
    pub(super) fn changes(
        &self,
        rows: &Rows,
        span: KeySpan,
        limit: usize,
    ) -> Result<ChangePageBuilder, StoreError> {
        let range = rows.older_in(&span);
        let mut page = ChangePageBuilder { span, is_cut: false, changes: BTreeMap::new() };
        let mut count = 0;
        self.scan_keys(rows.column, &range, |key| {
            let (name, point) = rows.parse_older(key)?;
            if count >= limit.max(1) && !page.changes.contains_key(&name) {
                page.cut_at(name);
                return Ok(false);
            }
            count += 1;
            page.add(name, point);
            Ok(true)
        })?;
        Ok(page)
    }

    /// The deletions of what only dropped views read. Rows after `up_to` are of later entries, and stay.
    pub(super) fn deletions(
        &self,
        object: &ObjectId,
        dropped: &[Dropped],
        up_to: Version,
    ) -> Result<Batch, StoreError> {
        let mut batch = Batch::new();
        for Dropped { subject, generation, before, after } in dropped {
            let rows = self.keys.rows(object, *subject, *generation);
            match after {
                // Only blocks are kept before their entry rolls forward, so a table has no rows of later entries.
                Some(after) if subject.is_some() && after.points.is_empty() => {
                    batch.extend(self.clearing(rows.column, rows.older_in(&KeySpan::all())))
                }
                Some(after) => {
                    let has_new_base = before.base(*generation) != after.base(*generation);
                    self.prune(&rows, after, up_to, has_new_base, &mut batch)?;
                }
                None if !before.points.is_empty() => {
                    batch.extend(self.clearing(rows.column, rows.live_in(&KeySpan::all())));
                    batch.extend(self.clearing(rows.column, rows.older_in(&KeySpan::all())));
                }
                None if subject.is_none() => self
                    .blocks(&*self.store, object, View::live(*generation), before.size)
                    .destroy(&mut batch),
                None => batch.extend(self.clearing(rows.column, rows.live_in(&KeySpan::all()))),
            }
        }
        Ok(batch)
    }

    /// Deletes the history rows that are not the first at or after any point. With `live_too`, and if no view is live,
    /// it also deletes the live rows that the last point does not read.
    fn prune(
        &self,
        rows: &Rows,
        readers: &Readers,
        up_to: Version,
        live_too: bool,
        batch: &mut Batch,
    ) -> Result<(), StoreError> {
        let hides_live = readers.points.last().filter(|_| live_too && !readers.is_live);
        let mut previous: Option<(Bytes, Version)> = None;
        self.scan_keys(rows.column, &rows.older_in(&KeySpan::all()), |key| {
            let (name, at) = rows.parse_older(key)?;
            let earlier = previous.take().filter(|(held, _)| *held == name).map(|(_, earlier)| earlier);
            let reader = readers.point_of(at).filter(|point| Some(*point) > earlier);
            if reader.is_none() && at <= up_to {
                batch.push((rows.column, Change::Delete(key.to_vec())));
            } else if reader.is_some() && reader.as_ref() == hides_live {
                batch.push((rows.column, Change::Delete(rows.live(&name))));
            }
            previous = Some((name, at));
            Ok(true)
        })
    }

    /// Deletes all that a copy holds and its record does not need. The object must have no entries in the journal.
    pub fn prune_copy(&mut self, object: &ObjectId, record: &ObjectInfo) -> Result<(), StoreError> {
        self.flush()?;
        let mut batch = Batch::new();
        let mut needed: BTreeMap<Column, Vec<Range<Vec<u8>>>> =
            [(Column::Data, Vec::new()), (Column::Tables, Vec::new())].into();
        for subject in self.subjects() {
            for (generation, readers) in record.generations(subject) {
                let rows = self.keys.rows(object, subject, generation);
                let live = match subject {
                    None => self.blocks(&*self.store, object, View::live(generation), readers.size).keys(),
                    Some(_) => rows.live_in(&KeySpan::all()),
                };
                needed.entry(rows.column).or_default().extend([live, rows.older_in(&KeySpan::all())]);
                self.prune(&rows, &readers, Version::MAX, true, &mut batch)?;
            }
        }
        for (column, mut needed) in needed {
            needed.sort_by(|left, right| left.start.cmp(&right.start));
            let Range { mut start, end } = under(&self.keys.object(object));
            for range in needed {
                batch.extend(self.clearing(column, start..range.start));
                start = range.end;
            }
            batch.extend(self.clearing(column, start..end));
        }
        self.batch.append(&mut batch);
        Ok(())
    }

    /// Deletes the live rows of a span, and its history from a point on, so that a push can replace them.
    pub(super) fn clear_span(&mut self, object: &ObjectId, clear: &Clear) -> Result<(), StoreError> {
        let rows = self.keys.rows(object, clear.subject, clear.generation);
        let (mut batch, older) =
            (self.clearing(rows.column, rows.live_in(&clear.span)), rows.older_in(&clear.span));
        if clear.from == Version::ZERO {
            batch.extend(self.clearing(rows.column, older));
        } else {
            self.scan_keys(rows.column, &older, |key| {
                let is_cleared = rows.parse_older(key)?.1 >= clear.from;
                batch.extend(is_cleared.then(|| (rows.column, Change::Delete(key.to_vec()))));
                Ok(true)
            })?;
        }
        self.batch.append(&mut batch);
        Ok(())
    }
}
