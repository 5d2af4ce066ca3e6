//! Finds what backfill targets lack, a window at a time, by comparing stamps. Recovery then copies it.

use std::collections::{BTreeMap, BTreeSet};

use spirula_osdmap::{ObjectId, PgShard};
use spirula_store::StoreError;

use super::listing::{self, Window};
use super::members::Members;
use crate::context::Context;
use crate::message::ToReplica;
use crate::shard::LastBackfill;
use crate::version::Version;

#[derive(Default)]
pub(crate) struct Backfill {
    scanning: BTreeSet<PgShard>,
    /// Targets that have stored that they are complete.
    pub done: BTreeSet<PgShard>,
}

impl Backfill {
    pub fn is_scanning(&self) -> bool {
        !self.scanning.is_empty()
    }

    /// Takes the next step for each target. They must miss nothing that can be found.
    pub fn step(&mut self, cx: &mut Context, members: &mut Members) {
        // Targets that are level share the reads of each rebuild, so those ahead wait for the rest.
        let cursors = members.targets().filter_map(|(_, member)| {
            if let LastBackfill::UpTo(cursor) = &member.last_backfill { Some(cursor) } else { None }
        });
        let last = cursors.min().cloned();
        for (at, member) in members.all.iter_mut().filter(|(_, member)| !member.acting) {
            match &member.last_backfill {
                LastBackfill::UpTo(after) if Some(after) == last.as_ref() => {
                    self.scanning.insert(*at);
                    cx.send_later(
                        *at,
                        ToReplica::Scan { after: after.clone(), limit: cx.env.options.scan_objects.max(1) },
                    );
                }
                LastBackfill::Scanned => {
                    member.last_backfill = LastBackfill::Complete;
                    cx.send_later(
                        *at,
                        ToReplica::Advance { last_backfill: LastBackfill::Complete, missing: Vec::new() },
                    );
                }
                LastBackfill::UpTo(_) | LastBackfill::Complete => {}
            }
        }
    }

    /// The target's list is still true: beyond its cursor it applies nothing. The primary's is read now, and
    /// from this order on the target gets the writes to the window.
    pub fn scanned(
        &mut self,
        cx: &mut Context,
        members: &mut Members,
        from: PgShard,
        theirs: Vec<(ObjectId, Version)>,
        more: bool,
    ) -> Result<(), StoreError> {
        let Some(member) = members.all.get_mut(&from).filter(|_| self.scanning.remove(&from)) else {
            return Ok(());
        };
        let LastBackfill::UpTo(after) = &member.last_backfill else { return Ok(()) };
        let Window { objects: ours, end } =
            listing::window(&cx.own.stored, after.as_ref(), cx.env.options.scan_objects)?;
        let their_end = theirs.last().filter(|_| more).map(|(object, _)| object.clone());
        member.last_backfill = end
            .into_iter()
            .chain(their_end)
            .min()
            .map_or(LastBackfill::Scanned, |end| LastBackfill::UpTo(Some(end)));

        let theirs: BTreeMap<ObjectId, Version> = theirs.into_iter().collect();
        let objects: BTreeSet<&ObjectId> =
            ours.keys().chain(theirs.keys()).filter(|object| member.last_backfill.covers(object)).collect();
        let mut missing = Vec::new();
        for object in objects {
            let (has, own) = (theirs.get(object).copied().unwrap_or_default(), ours.get(object));
            match own {
                Some((_, Some(object_info))) if object_info.stamp(cx.pool.layout, from.shard) == has => {
                    cx.env.add("backfill_skipped_equal", (has != Version::ZERO).into());
                }
                _ => {
                    cx.env.add("backfill_removed_extra", own.is_none().into());
                    member.missing.insert(object.clone(), has);
                    missing.push((object.clone(), own.map(|(summary, _)| *summary).unwrap_or_default()));
                }
            }
        }
        cx.send_later(from, ToReplica::Advance { last_backfill: member.last_backfill.clone(), missing });
        Ok(())
    }
}
