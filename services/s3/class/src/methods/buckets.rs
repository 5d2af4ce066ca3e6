//! Buckets in the catalog, from draft to deletion.
//!
//! A change is recorded here first, and then copied to the shards. Until then the bucket is *unsettled*, and any
//! gateway that finds it so finishes the copying.

use spirula_cls::{Error, Object, OrAbsent, Registry, Wire};

use super::{open_catalog, page, users};
use crate::Refusal;
use crate::catalog::{self, Change, Instance, MAX_BUCKETS, NewBucket, Page};
use crate::records::{Bucket, Identity, LooseIndex, Settings, Stage, User};

const BUCKETS: &str = "bucket/";
const LOOSE: &str = "loose/";

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(catalog::DRAFT, draft)
        .writer(catalog::PUBLISH, publish)
        .reader(catalog::BUCKET, |object, name| bucket(object, &name))
        .reader(catalog::BUCKETS, list)
        .writer(catalog::CHANGE, change)
        .writer(catalog::SETTLE, settle)
        .reader(catalog::LOOSE_INDEXES, |object, after| page(object, LOOSE, &after))
        .writer(catalog::CONDEMN_INDEX, condemn)
        .writer(catalog::FORGET_INDEX, |object, id| object.omap_remove(format!("{LOOSE}{id}")));
}

/// The prefix of the keys that hold the names of a user's buckets.
fn owned_by(owner: &str) -> String {
    format!("owner/{owner}/")
}

fn bucket(object: &mut Object, name: &str) -> Result<Bucket, Error> {
    open_catalog(object)?;
    Ok(object.omap_get_as(format!("{BUCKETS}{name}"))?.ok_or(Refusal::NoSuchBucket)?)
}

fn instance(object: &mut Object, (name, id): &Instance) -> Result<Bucket, Error> {
    let bucket = bucket(object, name)?;
    if bucket.identity.id == *id { Ok(bucket) } else { Err(Refusal::NoSuchBucket.into()) }
}

fn save(object: &mut Object, bucket: &Bucket) -> Result<(), Error> {
    object.omap_set(format!("{BUCKETS}{}", bucket.name), bucket.encode())
}

/// Stores a bucket, and starts a new revision if its shards need other settings.
fn revise(object: &mut Object, mut bucket: Bucket, wanted: Settings, owner: &User) -> Result<(), Error> {
    let wanted = Settings { limited: bucket.quota.is_set() || owner.quota.is_set(), ..wanted };
    if wanted != bucket.settings {
        bucket.settings = Settings { revision: bucket.settings.revision + 1, ..wanted };
        bucket.settled = false;
    }
    save(object, &bucket)
}

fn loosen(object: &mut Object, identity: Identity, stage: Stage) -> Result<(), Error> {
    let due = object.now().plus(identity.grace);
    object.omap_set(format!("{LOOSE}{}", identity.id), LooseIndex { identity, stage, due }.encode())
}

fn draft(object: &mut Object, identity: Identity) -> Result<(), Error> {
    open_catalog(object)?;
    loosen(object, identity, Stage::Unfinished)
}

fn publish(object: &mut Object, NewBucket { name, id, location, public }: NewBucket) -> Result<(), Error> {
    let draft: Option<LooseIndex> = object.omap_get_as(format!("{LOOSE}{id}"))?;
    let identity = draft.filter(|draft| draft.stage == Stage::Unfinished).ok_or(Refusal::Expired)?.identity;
    if object.omap_get(format!("{BUCKETS}{name}"))?.is_some() {
        return Err(Refusal::BucketExists.into());
    }
    let mut owner = users::user(object, &identity.owner).or_absent()?.ok_or(Refusal::AccessDenied)?;
    if owner.buckets >= MAX_BUCKETS {
        return Err(Refusal::TooManyBuckets.into());
    }
    owner.buckets += 1;
    users::save(object, &owner)?;
    object.omap_remove(format!("{LOOSE}{id}"))?;
    object.omap_set(owned_by(&owner.name) + &name, name.encode())?;
    let (created, settings, (quota, tags)) = (object.now(), Settings::INITIAL, Default::default());
    let bucket = Bucket { name, identity, created, location, settings, settled: true, quota, tags };
    revise(object, bucket, Settings { public, ..settings }, &owner)
}

fn list(object: &mut Object, (owner, after): (Option<String>, String)) -> Result<Page<Bucket>, Error> {
    let Some(owner) = owner else { return page(object, BUCKETS, &after) };
    let (names, more) = page::<String>(object, &owned_by(&owner), &after)?;
    Ok((names.iter().map(|name| bucket(object, name)).collect::<Result<_, _>>()?, more))
}

pub(super) fn follow_quota(object: &mut Object, owner: &User) -> Result<(), Error> {
    for (_, name) in object.omap_entries(owned_by(&owner.name))? {
        let bucket = bucket(object, &String::decode(name)?)?;
        let settings = bucket.settings;
        if settings.limited != (bucket.quota.is_set() || owner.quota.is_set()) {
            revise(object, bucket, settings, owner)?;
        }
    }
    Ok(())
}

fn change(object: &mut Object, (which, change): (Instance, Change)) -> Result<(), Error> {
    let mut bucket = instance(object, &which)?;
    let owner = users::user(object, &bucket.identity.owner)?;
    let old = bucket.settings;
    let wanted = Settings {
        public: change.public.unwrap_or(old.public),
        versioning: change.versioning.unwrap_or(old.versioning),
        closed: change.close || old.closed,
        ..old
    };
    bucket.quota = change.quota.unwrap_or(bucket.quota);
    bucket.tags = change.tags.unwrap_or(bucket.tags);
    revise(object, bucket, wanted, &owner)
}

fn settle(object: &mut Object, (which, revision, empty): (Instance, u64, bool)) -> Result<(), Error> {
    let bucket = instance(object, &which)?;
    let settings = bucket.settings;
    if settings.revision != revision {
        return Ok(());
    }
    if !settings.closed {
        return save(object, &Bucket { settled: true, ..bucket });
    }
    let mut owner = users::user(object, &bucket.identity.owner)?;
    if !empty {
        return revise(object, bucket, Settings { closed: false, ..settings }, &owner);
    }
    owner.buckets = owner.buckets.saturating_sub(1);
    users::save(object, &owner)?;
    object.omap_remove(format!("{BUCKETS}{}", bucket.name))?;
    object.omap_remove(owned_by(&owner.name) + &bucket.name)?;
    loosen(object, bucket.identity, Stage::Condemned)
}

fn condemn(object: &mut Object, id: String) -> Result<bool, Error> {
    match object.omap_get_as::<LooseIndex>(format!("{LOOSE}{id}"))? {
        Some(loose) if loose.stage == Stage::Condemned => Ok(true),
        Some(loose) if loose.due <= object.now() => {
            loosen(object, loose.identity, Stage::Condemned).map(|()| true)
        }
        _ => Ok(false),
    }
}
