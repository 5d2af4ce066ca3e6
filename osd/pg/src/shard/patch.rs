//! A shard's side of a push that changes its old copy in place, or that ends a copy made in steps.

use spirula_osdmap::ObjectId;
use spirula_store::StoreError;

use super::StoredShard;
use crate::message::{Push, PushEnd, Returned};
use crate::object_info::ObjectInfo;
use crate::version::Version;

impl StoredShard {
    /// The answer may leave only once the store is synced.
    pub fn handle_push(&mut self, mut push: Push) -> Result<Returned, StoreError> {
        let object = push.object.clone();
        if push.base != Version::ZERO {
            if !self.may_patch(&object, push.base) {
                return Ok(Returned::Stale);
            }
            // Pruning takes a second batch, and a crash between the two would cost the old copy.
            if let PushEnd::Record(record) = &push.end {
                push.prunes &= !self.keeps_every_view(&object, record);
            }
            // From this batch to the last, the copy is neither the old version nor the new, so it has no stamp.
            self.disk.set_record(&object, true, None);
        }
        match self.accept_and_prune(push) {
            Err(error @ (StoreError::Read(_) | StoreError::Damaged(_))) => {
                tracing::warn!(shard = %self.id(), %object, %error, "cannot update a copy, so it will be rebuilt");
                self.disk.flush()?;
                if self.has_object(&object) {
                    // The PG counts on this copy, so only a scrub may discard it.
                    self.disk.suspect(&object);
                } else {
                    // An object beyond the backfill's cursor is not listed as missing, and needs no summary.
                    self.discard(&object, self.missing.get(&object).copied().unwrap_or_default());
                }
                self.disk.flush().map(|()| Returned::Failed)
            }
            accepted => accepted.map(|()| Returned::Pushed),
        }
    }

    /// A copy with entries in the journal has table updates that are not stored, and undo data that a patch would break.
    fn may_patch(&mut self, object: &ObjectId, base: Version) -> bool {
        self.missing.contains_key(object)
            && !self.disk.suspects.contains(object)
            && self.journal.lingering(Version::MAX).all(|(_, pending)| pending != object)
            && self.disk.probe(object).is_ok_and(|record| self.disk.stamp_of(record.as_deref()) == base)
    }

    /// Whether a record has the same views as the stored one, none of them shorter, so that it needs all that is there.
    fn keeps_every_view(&mut self, object: &ObjectId, record: &ObjectInfo) -> bool {
        let Ok(Some(stored)) = self.disk.record(object) else { return false };
        self.disk.subjects().all(|subject| {
            let after = record.generations(subject);
            stored.generations(subject).iter().all(|(generation, old)| {
                after.get(generation).is_some_and(|new| {
                    new.size >= old.size && new.is_live == old.is_live && new.points == old.points
                })
            })
        })
    }

    fn accept_and_prune(&mut self, push: Push) -> Result<(), StoreError> {
        let (true, PushEnd::Record(record)) = (push.prunes, push.end.clone()) else {
            return self.accept(push);
        };
        let object = push.object.clone();
        self.accept(Push { end: PushEnd::More, ..push })?;
        self.disk.prune_copy(&object, &record)?;
        self.accept(Push { end: PushEnd::Record(record), ..Push::new(object) })
    }
}
