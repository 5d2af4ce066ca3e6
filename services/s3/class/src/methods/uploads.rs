//! Multipart uploads and their parts.

use std::collections::BTreeMap;

use spirula_cls::{Errno, Error, Object, Registry, Wire};
use spirula_ops::Op;

use super::keys::{self, UPLOADS};
use super::shard::Shard;
use super::versions::growth;
use crate::Refusal;
use crate::catalog::Page;
use crate::index::{self, MAX_PARTS, NewVersion, Outcome, Target};
use crate::records::{BlobId, Content, Details, Extent, Part, Sequence, Summary, Usage};

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(index::START_UPLOAD, start)
        .writer(index::PUT_PART, put_part)
        .reader(index::UPLOAD, describe)
        .writer(index::COMPLETE, complete)
        .writer(index::ABORT, abort);
}

pub(super) fn bytes(bytes: u64) -> Usage {
    Usage { objects: 0, bytes }
}

impl Shard<'_, '_> {
    pub fn upload(&mut self, key: &str, upload: Sequence) -> Result<Summary, Error> {
        Ok(self.object.omap_get_as(keys::ranked(UPLOADS, key, upload))?.ok_or(Refusal::NoSuchUpload)?)
    }

    pub fn part(&mut self, upload: Sequence, number: u32) -> Result<Option<Part>, Error> {
        self.object.omap_get_as(keys::part(upload, number))
    }

    /// Removes an upload, and leaves its parts to the collector, except those in `kept`.
    fn end_upload(&mut self, key: &str, upload: Sequence, kept: &[Extent]) -> Result<(), Error> {
        let mut removed = vec![keys::ranked(UPLOADS, key, upload).into(), keys::details(upload).into()];
        let mut blobs = BTreeMap::new();
        for (stored, value) in self.object.omap_entries(keys::parts(upload))? {
            let part = Part::decode(value)?;
            self.header.used = self.header.used.minus(bytes(part.blob.size));
            blobs.insert(part.number, part.blob);
            removed.push(stored);
        }
        if kept.iter().any(|extent| blobs.remove(&extent.number) != Some(extent.blob)) {
            return Err(Refusal::InvalidPart.into());
        }
        self.object.apply(Op::OmapRemoveKeys { keys: removed })?;
        self.loosen(blobs.into_values())
    }
}

fn start(object: &mut Object, (target, details): (Target, Details)) -> Result<Sequence, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let (sequence, modified, content) = (shard.next_sequence(), shard.object.now(), Content::Blobs);
    let summary =
        Summary { sequence, null: false, latest: false, content, size: 0, etag: String::new(), modified };
    shard.object.omap_set(keys::ranked(UPLOADS, &target.key, sequence), summary.encode())?;
    shard.object.omap_set(keys::details(sequence), details.encode())?;
    shard.save()?;
    Ok(sequence)
}

fn put_part(
    object: &mut Object,
    (target, intent, (upload, part)): (Target, Option<BlobId>, (Sequence, Part)),
) -> Result<Outcome, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    if !(1..=MAX_PARTS).contains(&part.number) || intent != Some(part.blob.id) {
        return Err(Error::new(
            Errno::EINVAL,
            "a part needs a valid number, and the blob of the write's intent",
        ));
    }
    let summary = shard.upload(&target.key, upload)?;
    let replaced = shard.part(upload, part.number)?.map(|old| old.blob);
    let (added, freed) = (bytes(part.blob.size), bytes(replaced.map_or(0, |blob| blob.size)));
    shard.commit(intent, added.minus(freed), |shard| {
        let modified = shard.object.now();
        shard.loosen(replaced)?;
        shard.header.used = shard.header.used.plus(added).minus(freed);
        shard.object.omap_set(keys::part(upload, part.number), Part { modified, ..part }.encode())?;
        Ok(Summary { modified, ..summary })
    })
}

fn describe(
    object: &mut Object,
    (target, upload, (after, limit)): (Target, Sequence, (u32, u32)),
) -> Result<(Details, Page<Part>), Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    shard.upload(&target.key, upload)?;
    let (mut parts, mut more) = (Vec::<Part>::new(), true);
    while more && parts.len() < limit as usize {
        let after = keys::part(upload, parts.last().map_or(after, |part| part.number));
        let page = shard.object.omap_page(after, keys::parts(upload), limit - parts.len() as u32)?;
        more = page.more;
        for (_, value) in page.entries {
            parts.push(Part::decode(value)?);
        }
    }
    Ok((shard.details(upload)?, (parts, more)))
}

fn complete(
    object: &mut Object,
    (target, intent, new): (Target, Option<BlobId>, NewVersion),
) -> Result<Outcome, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let upload = new.details.upload.ok_or(Refusal::NoSuchUpload)?;
    shard.upload(&target.key, upload)?;
    shard.require(&target.key, &new.conditions)?;
    let replaced = shard.replaced(&target.key)?;
    // The bytes of the parts are in the bucket's usage already, so this adds only an object.
    shard.commit(intent, growth(0, replaced.as_ref()), |shard| {
        shard.end_upload(&target.key, upload, &new.details.extents)?;
        shard.add(&target.key, replaced, Some(new))
    })
}

fn abort(object: &mut Object, (target, upload): (Target, Sequence)) -> Result<(), Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    shard.upload(&target.key, upload)?;
    shard.end_upload(&target.key, upload, &[])?;
    shard.save()
}
