//! Loose blobs, which no version or part refers to. From before its first byte is written until its last is removed, a
//! blob is named by exactly one record of its shard: a version, a part, or a [`LooseBlob`]. It passes between them in
//! one step.

use spirula_cls::{Bytes, Error, Object, Registry, Wire};
use spirula_ops::{Op, Output};

use super::keys::{self, LOOSE, PARTS};
use super::shard::Shard;
use super::uploads::bytes;
use super::versions::growth;
use crate::Refusal;
use crate::index::{self, Begun, Intent, Outcome, Target};
use crate::records::{Blob, BlobId, LooseBlob, Part, Stage, Summary, Usage};

/// As many blobs as fit the output of a write.
const PAGE: u32 = 256;

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(index::BEGIN, begin)
        .writer(index::RESERVE, reserve)
        .writer(index::HOLD, hold)
        .reader(index::DUE, due)
        .writer(index::CONDEMN, condemn)
        .writer(index::FORGET, forget)
        .writer(index::REMOVE_SHARD, remove_shard);
}

impl Shard<'_, '_> {
    fn loose(&mut self, ids: &[BlobId]) -> Result<Vec<LooseBlob>, Error> {
        let keys = ids.iter().map(|id| keys::loose(*id).into()).collect();
        let Output::Omap(page) = self.object.apply(Op::OmapGetByKeys { keys })? else {
            return Ok(Vec::new());
        };
        page.entries.into_iter().map(|(_, value)| LooseBlob::decode(value)).collect()
    }

    fn unfinished(&mut self, id: BlobId) -> Result<LooseBlob, Error> {
        Ok(self
            .loose(&[id])?
            .pop()
            .filter(|loose| loose.stage == Stage::Unfinished)
            .ok_or(Refusal::Expired)?)
    }

    /// Stores records, each with a new period of grace.
    fn note(&mut self, records: impl IntoIterator<Item = (Blob, Stage, Usage)>) -> Result<(), Error> {
        let due = self.object.now().plus(self.header.identity.grace);
        let entry = |(blob, stage, reserved): (Blob, Stage, Usage)| {
            (Bytes::from(keys::loose(blob.id)), LooseBlob { blob, stage, due, reserved }.encode())
        };
        let entries: Vec<_> = records.into_iter().map(entry).collect();
        if !entries.is_empty() {
            self.object.apply(Op::OmapSet { entries })?;
        }
        Ok(())
    }

    /// Leaves blobs to the collector.
    pub fn loosen(&mut self, blobs: impl IntoIterator<Item = Blob>) -> Result<(), Error> {
        self.note(blobs.into_iter().map(|blob| (blob, Stage::Unlinked, Usage::default())))
    }

    fn drop_record(&mut self, loose: &LooseBlob) -> Result<(), Error> {
        self.header.reserved = self.header.reserved.minus(loose.reserved);
        self.object.omap_remove(keys::loose(loose.blob.id))
    }

    /// Makes a write and removes its intent. If the bucket has a quota and the write needs more than the intent has
    /// reserved, it changes nothing, and returns what is needed.
    pub fn commit(
        mut self,
        intent: Option<BlobId>,
        needs: Usage,
        write: impl FnOnce(&mut Self) -> Result<Summary, Error>,
    ) -> Result<Outcome, Error> {
        let intent = intent.map(|id| self.unfinished(id)).transpose()?;
        let reserved = intent.as_ref().map(|intent| intent.reserved).unwrap_or_default();
        if self.header.settings.limited && !needs.minus(reserved).is_zero() {
            return Ok(Outcome { written: None, needs });
        }
        if let Some(intent) = &intent {
            self.drop_record(intent)?;
        }
        let written = Some(write(&mut self)?);
        self.count_inline()?;
        self.save()?;
        Ok(Outcome { written, needs })
    }
}

fn begin(object: &mut Object, (target, intent): (Target, Intent)) -> Result<Begun, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let (added, algorithm) = match intent.part {
        Some((upload, number)) => {
            shard.upload(&target.key, upload)?;
            let freed = shard.part(upload, number)?.map_or(0, |old| old.blob.size);
            let algorithm = shard.details(upload)?.checksum.map(|checksum| checksum.algorithm);
            (bytes(intent.blob.size.saturating_sub(freed)), algorithm)
        }
        None => (growth(intent.blob.size, shard.replaced(&target.key)?.as_ref()), None),
    };
    let reserved =
        if shard.header.settings.limited { intent.growth.unwrap_or(added) } else { Usage::default() };
    shard.header.reserved = shard.header.reserved.plus(reserved);
    shard.note([(intent.blob, Stage::Unfinished, reserved)])?;
    shard.save()?;
    Ok(Begun { reserved, algorithm })
}

fn reserve(object: &mut Object, (id, reserved): (BlobId, Usage)) -> Result<(), Error> {
    let mut shard = Shard::load(object)?;
    let loose = shard.unfinished(id)?;
    shard.header.reserved = shard.header.reserved.minus(loose.reserved).plus(reserved);
    shard.note([(loose.blob, loose.stage, reserved)])?;
    shard.save()
}

/// Gives loose blobs a new period of grace. Others need nothing: one that becomes loose later gets its whole period
/// then.
fn hold(object: &mut Object, ids: Vec<BlobId>) -> Result<(), Error> {
    let mut shard = Shard::load(object)?;
    let held = shard.loose(&ids)?.into_iter().filter(|loose| loose.stage != Stage::Condemned);
    shard.note(held.map(|loose| (loose.blob, loose.stage, loose.reserved)))
}

fn is_due(object: &Object, loose: &LooseBlob) -> bool {
    loose.stage == Stage::Condemned || loose.due <= object.now()
}

fn due(object: &mut Object, after: Option<BlobId>) -> Result<(Vec<BlobId>, Option<BlobId>), Error> {
    let page = object.omap_page(after.map(keys::loose).unwrap_or_default(), [LOOSE], PAGE)?;
    let (mut ids, mut last) = (Vec::new(), None);
    for (_, value) in page.entries {
        let loose = LooseBlob::decode(value)?;
        last = Some(loose.blob.id);
        ids.extend(last.filter(|_| is_due(object, &loose)));
    }
    Ok((ids, last.filter(|_| page.more)))
}

fn condemn(object: &mut Object, ids: Vec<BlobId>) -> Result<Vec<Blob>, Error> {
    let mut shard = Shard::load(object)?;
    let mut condemned = shard.loose(&ids)?;
    condemned.retain(|loose| is_due(shard.object, loose));
    shard.note(condemned.iter().map(|loose| (loose.blob, Stage::Condemned, loose.reserved)))?;
    Ok(condemned.iter().map(|loose| loose.blob).collect())
}

fn forget(object: &mut Object, ids: Vec<BlobId>) -> Result<(), Error> {
    let mut shard = Shard::load(object)?;
    for loose in shard.loose(&ids)? {
        shard.drop_record(&loose)?;
    }
    shard.save()
}

fn remove_shard(object: &mut Object, (): ()) -> Result<bool, Error> {
    let mut shard = Shard::load(object)?;
    if !shard.header.is_empty() {
        return Err(Refusal::BucketNotEmpty.into());
    }
    for (stored, value) in shard.object.omap_page([], [PARTS], 1024)?.entries {
        shard.loosen([Part::decode(value)?.blob])?;
        shard.object.omap_remove(stored)?;
    }
    let done = shard.object.omap_page([], [LOOSE], 1)?.entries.is_empty();
    if done {
        object.remove()?;
    }
    Ok(done)
}
