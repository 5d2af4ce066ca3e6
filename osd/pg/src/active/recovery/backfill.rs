//! Finds what backfill targets lack, a window at a time, by comparing stamps. Recovery then rebuilds those objects.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use super::reservation::{Purpose, Reservation};
use crate::active::members::Members;
use crate::context::Context;
use crate::listing::{self, Window};
use crate::message::ToReplica;
use crate::shard::LastBackfill;
use crate::version::Version;

#[derive(Default)]
pub(super) struct Backfill {
    /// Targets that are listing their next window.
    scanning: BTreeSet<PgShard>,
    /// Targets that have stored that they are complete.
    done: BTreeSet<PgShard>,
}

impl Backfill {
    pub fn new(members: &Members) -> Self {
        let complete = members.targets().filter(|(_, member)| member.last_backfill == LastBackfill::Complete);
        Self { scanning: BTreeSet::new(), done: complete.map(|(at, _)| at).collect() }
    }

    pub fn is_scanning(&self) -> bool {
        !self.scanning.is_empty()
    }

    pub fn is_done(&self, members: &Members) -> bool {
        members.targets().all(|(at, _)| self.done.contains(&at))
    }

    /// Has each target list its next window, or tells it that it is complete. Call it only when every object that
    /// the targets are known to miss has been rebuilt or is unfound.
    pub fn step(&mut self, cx: &mut Context, members: &mut Members, reservation: &Reservation) {
        assert_eq!(
            reservation.holds(),
            Some(Purpose::Backfill),
            "a backfill runs only while it holds its slots"
        );
        assert!(!self.is_scanning(), "a backfill scans one window at a time");
        let targets =
            Vec::from_iter(members.targets().map(|(at, member)| (at, member.last_backfill.clone())));
        // One rebuild serves every target that misses the object, so targets that are ahead wait for the others.
        let cursors = targets.iter().filter_map(|(_, last_backfill)| {
            if let LastBackfill::UpTo(cursor) = last_backfill { Some(cursor) } else { None }
        });
        let least = cursors.min().cloned();
        for (at, last_backfill) in targets {
            match last_backfill {
                LastBackfill::UpTo(after) if Some(&after) == least.as_ref() => {
                    self.scanning.insert(at);
                    cx.send_later(at, ToReplica::Scan { after, limit: cx.env.options.scan_objects.max(1) });
                }
                LastBackfill::Scanned => {
                    members.set_last_backfill(at, LastBackfill::Complete);
                    let last_backfill = LastBackfill::Complete;
                    cx.send_later(at, ToReplica::Advance { last_backfill, missing: Vec::new() });
                }
                LastBackfill::UpTo(_) | LastBackfill::Complete => {}
            }
        }
    }

    /// Compares a target's window with the primary's, moves its cursor past the window, and marks the objects that
    /// differ as missing.
    ///
    /// No write can slip between the two lists. The target's is still true, because it applies no write beyond its
    /// cursor. The primary's is read now, and every later write in the window is sent after the new cursor.
    pub fn handle_scanned(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        from: PgShard,
        theirs: Vec<(ObjectId, Version)>,
        more: bool,
    ) -> Result<(), StoreError> {
        let Some(member) = members.get(from).filter(|_| self.scanning.remove(&from)) else { return Ok(()) };
        let LastBackfill::UpTo(after) = &member.last_backfill else { return Ok(()) };
        let Window { objects: ours, end } =
            listing::window(&cx.own.stored, after.as_ref(), cx.env.options.scan_objects)?;
        let their_end = theirs.last().filter(|_| more).map(|(object, _)| object.clone());
        let end = end.into_iter().chain(their_end).min();
        let last_backfill = end.map_or(LastBackfill::Scanned, |end| LastBackfill::UpTo(Some(end)));
        members.set_last_backfill(from, last_backfill.clone());

        let theirs = BTreeMap::from_iter(theirs);
        let objects = ours.keys().chain(theirs.keys()).filter(|object| last_backfill.covers(object));
        let mut missing = Vec::new();
        for object in BTreeSet::from_iter(objects) {
            let (has, own) = (theirs.get(object).copied().unwrap_or_default(), ours.get(object));
            if matches!(own, Some((_, Some(info))) if info.stamp(cx.pool.layout, from.shard) == has) {
                cx.env.add("backfill_skipped_equal", (has != Version::ZERO).into());
            } else {
                cx.env.add("backfill_removed_extra", own.is_none().into());
                members.mark_missing(from, object, has);
                missing.push((object.clone(), own.map(|(summary, _)| *summary).unwrap_or_default()));
            }
        }
        cx.send_later(from, ToReplica::Advance { last_backfill, missing });
        Ok(())
    }

    pub fn handle_backfilled(&mut self, cx: &mut Context, members: &Members, from: PgShard) {
        if members.get(from).is_some_and(|member| !member.acting) {
            cx.env.count("backfilled");
            tracing::info!(pg = %cx.id().pg, shard = %from, "a backfill is complete");
            self.done.insert(from);
        }
    }
}
