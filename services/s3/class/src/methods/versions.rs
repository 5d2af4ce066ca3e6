//! The versions of a key: finding, adding, changing and removing them.

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use super::keys::{self, CURRENT, NULLS, OLDER};
use super::shard::Shard;
use crate::Refusal;
use crate::index::{self, Amendment, Conditions, Found, MAX_INLINE, NewVersion, Outcome, Target};
use crate::records::{BlobId, Content, Details, NULL_VERSION, Sequence, Summary, Usage, Versioning};

pub(super) fn register(registry: &mut Registry) {
    registry
        .reader(index::GET, get)
        .writer(index::PUT, put)
        .writer(index::DELETE, delete)
        .writer(index::AMEND, amend);
}

fn is_current(summary: &Summary) -> bool {
    summary.latest && !summary.is_marker()
}

fn place(key: &str, summary: &Summary) -> Vec<u8> {
    if is_current(summary) { keys::named(CURRENT, key) } else { keys::ranked(OLDER, key, !summary.sequence) }
}

fn absent(version: Option<Sequence>) -> Refusal {
    if version.is_some() { Refusal::NoSuchVersion } else { Refusal::NoSuchKey }
}

fn holds(conditions: &Conditions, summary: &Summary) -> bool {
    let matches = |etag: &String| etag == "*" || *etag == summary.etag;
    conditions.matches.as_ref().is_none_or(matches)
        && !conditions.differs.as_ref().is_some_and(matches)
        && conditions.size.is_none_or(|size| size == summary.size)
        && conditions.modified.is_none_or(|seconds| seconds == (summary.modified.0 / 1_000_000_000) as i64)
}

impl Shard<'_, '_> {
    fn versioning(&self) -> Versioning {
        self.header.settings.versioning
    }

    fn current(&mut self, key: &str) -> Result<Option<Summary>, Error> {
        self.object.omap_get_as(keys::named(CURRENT, key))
    }

    fn newest_older(&mut self, key: &str) -> Result<Option<Summary>, Error> {
        let start = keys::named(OLDER, key);
        self.object
            .omap_page(&start, &start, 1)?
            .entries
            .pop()
            .map(|(_, value)| Summary::decode(value))
            .transpose()
    }

    /// A version, or else the latest. Either may be a delete marker.
    fn find(&mut self, key: &str, version: Option<Sequence>) -> Result<Option<Summary>, Error> {
        let wanted = |summary: &Summary| version.is_none_or(|version| summary.version() == version);
        let current = self.current(key)?.filter(wanted);
        if current.is_some() || self.versioning() == Versioning::Never {
            return Ok(current);
        }
        let sequence = match version {
            None => return self.newest_older(key),
            Some(NULL_VERSION) => self.object.omap_get_as::<Sequence>(keys::named(NULLS, key))?,
            Some(sequence) => Some(sequence),
        };
        let Some(sequence) = sequence else { return Ok(None) };
        Ok(self.object.omap_get_as(keys::ranked(OLDER, key, !sequence))?.filter(wanted))
    }

    /// The version that a new one destroys.
    pub fn replaced(&mut self, key: &str) -> Result<Option<Summary>, Error> {
        if self.versioning() == Versioning::Enabled { Ok(None) } else { self.find(key, Some(NULL_VERSION)) }
    }

    fn link(&mut self, key: &str, summary: &Summary) -> Result<(), Error> {
        if summary.null && !is_current(summary) {
            self.object.omap_set(keys::named(NULLS, key), summary.sequence.encode())?;
        }
        self.object.omap_set(place(key, summary), summary.encode())
    }

    fn unlink(&mut self, key: &str, summary: &Summary) -> Result<(), Error> {
        if summary.null && !is_current(summary) {
            self.object.omap_remove(keys::named(NULLS, key))?;
        }
        self.object.omap_remove(place(key, summary))
    }

    fn set_latest(&mut self, key: &str, summary: Summary, latest: bool) -> Result<(), Error> {
        self.unlink(key, &summary)?;
        self.link(key, &Summary { latest, ..summary })
    }

    fn destroy(&mut self, key: &str, summary: &Summary) -> Result<(), Error> {
        self.unlink(key, summary)?;
        self.header.used = self.header.used.minus(summary.usage());
        match summary.content {
            Content::DeleteMarker => {
                self.header.delete_markers = self.header.delete_markers.saturating_sub(1);
                return Ok(());
            }
            Content::Inline => {
                self.header.inline_bytes = self.header.inline_bytes.saturating_sub(summary.size)
            }
            Content::Blobs => {
                let extents = self.details(summary.sequence)?.extents;
                self.loosen(extents.iter().map(|extent| extent.blob))?;
            }
        }
        self.object.omap_remove(keys::details(summary.sequence))
    }

    /// Adds the latest version of a key in place of [`Self::replaced`]. Without a version it is a delete marker.
    pub fn add(
        &mut self,
        key: &str,
        replaced: Option<Summary>,
        new: Option<NewVersion>,
    ) -> Result<Summary, Error> {
        if let Some(replaced) = &replaced {
            self.destroy(key, replaced)?;
        }
        if self.versioning() != Versioning::Never
            && let Some(previous) = self.find(key, None)?.filter(|previous| previous.latest)
        {
            self.set_latest(key, previous, false)?;
        }
        let sequence = self.next_sequence();
        let (content, size, etag) = match new {
            None => {
                self.header.delete_markers += 1;
                (Content::DeleteMarker, 0, String::new())
            }
            Some(NewVersion { etag, details, .. }) => {
                self.header.inline_bytes += details.inline.len() as u64;
                self.object.omap_set(keys::details(sequence), details.encode())?;
                (
                    if details.extents.is_empty() { Content::Inline } else { Content::Blobs },
                    size_of_body(&details),
                    etag,
                )
            }
        };
        let (null, modified) = (self.versioning() != Versioning::Enabled, self.object.now());
        let summary = Summary { sequence, null, latest: true, content, size, etag, modified };
        self.header.used = self.header.used.plus(summary.usage());
        self.link(key, &summary)?;
        Ok(summary)
    }

    /// Checks the conditions of a write. A key whose latest version is a delete marker counts as absent.
    pub fn require(&mut self, key: &str, conditions: &Conditions) -> Result<(), Error> {
        if *conditions == Conditions::default() {
            return Ok(());
        }
        match self.current(key)? {
            Some(current) if !holds(conditions, &current) => Err(Refusal::PreconditionFailed.into()),
            None if conditions.matches.is_some() => Err(Refusal::NoSuchKey.into()),
            _ => Ok(()),
        }
    }
}

fn size_of_body(details: &Details) -> u64 {
    details
        .extents
        .iter()
        .fold(details.inline.len() as u64, |size, extent| size.saturating_add(extent.blob.size))
}

/// What an object of this size adds to a bucket.
pub(super) fn growth(bytes: u64, replaced: Option<&Summary>) -> Usage {
    Usage { objects: 1, bytes }.minus(replaced.map(Summary::usage).unwrap_or_default())
}

fn get(
    object: &mut Object,
    (target, version, with_body): (Target, Option<Sequence>, bool),
) -> Result<Found, Error> {
    let mut shard = Shard::open(object)?;
    let summary = shard.find(&target.key, version)?;
    let details = match &summary {
        Some(summary) if !summary.is_marker() => Some(shard.details(summary.sequence)?),
        _ => None,
    };
    // Only those who may list a bucket learn that a key is absent.
    let allowed = match &details {
        Some(details) => details.public || shard.is_owner(&target.caller),
        None => shard.may_list(&target.caller),
    };
    if !allowed {
        return Err(Refusal::AccessDenied.into());
    }
    let mut details = details.unwrap_or_default();
    if !with_body {
        details.inline.clear();
    }
    Ok(Found { versioning: shard.versioning(), summary: summary.ok_or(absent(version))?, details })
}

fn put(
    object: &mut Object,
    (target, intent, new): (Target, Option<BlobId>, NewVersion),
) -> Result<Outcome, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let inline = new.details.inline.len() as u64;
    if inline > MAX_INLINE || new.details.extents.iter().any(|extent| Some(extent.blob.id) != intent) {
        return Err(Error::new(Errno::EINVAL, "a body must be small, or be the blob of the write's intent"));
    }
    shard.require(&target.key, &new.conditions)?;
    if inline > 0 && !shard.has_room_inline(inline) {
        return Err(Refusal::NoRoomInline.into());
    }
    let replaced = shard.replaced(&target.key)?;
    let needs = growth(size_of_body(&new.details), replaced.as_ref());
    shard.commit(intent, needs, |shard| shard.add(&target.key, replaced, Some(new)))
}

fn delete(
    object: &mut Object,
    (target, version, conditions): (Target, Option<Sequence>, Conditions),
) -> Result<Option<Summary>, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let key = &target.key;
    let found = shard.find(key, version)?;
    // `If-Match: *` asks whether the object exists, and under a delete marker it does not.
    let is_hidden = |found: &Summary| found.is_marker() && version.is_none() && conditions.matches.is_some();
    if found.as_ref().is_some_and(|found| is_hidden(found) || !holds(&conditions, found)) {
        return Err(Refusal::PreconditionFailed.into());
    }
    let marks = version.is_none() && shard.versioning() != Versioning::Never;
    let affected = match found {
        None if !marks || conditions != Conditions::default() => return Ok(None),
        Some(found) if !marks => {
            shard.destroy(key, &found)?;
            if found.latest
                && shard.versioning() != Versioning::Never
                && let Some(next) = shard.newest_older(key)?
            {
                shard.set_latest(key, next, true)?;
            }
            found
        }
        _ => {
            let replaced = shard.replaced(key)?;
            shard.add(key, replaced, None)?
        }
    };
    shard.save()?;
    Ok(Some(affected))
}

fn amend(
    object: &mut Object,
    (target, version, amendment): (Target, Option<Sequence>, Amendment),
) -> Result<Summary, Error> {
    let mut shard = Shard::as_owner(object, &target)?;
    let summary = shard.find(&target.key, version)?.ok_or(absent(version))?;
    if summary.is_marker() {
        return Err(if version.is_some() { Refusal::DeleteMarker } else { Refusal::NoSuchKey }.into());
    }
    let mut details = shard.details(summary.sequence)?;
    details.public = amendment.public.unwrap_or(details.public);
    details.tags = amendment.tags.unwrap_or(details.tags);
    shard.object.omap_set(keys::details(summary.sequence), details.encode())?;
    Ok(summary)
}
