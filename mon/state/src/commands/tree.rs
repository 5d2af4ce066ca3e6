//! Commands that change the tree of failure domains. It has one root, and everything is under it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use spirula_commands::{OsdCrushAddBucket, OsdCrushMove, OsdCrushReweight, OsdCrushRm};
use spirula_ops::Error;
use spirula_osdmap::{Bucket, Level, OsdId, Tree};

use super::Done;
use super::args::{check_name, invalid, osd_named};
use crate::draft::Draft;
use crate::location;

const MAX_BUCKETS: usize = 20_000;

fn buckets<'a>(draft: &'a mut Draft) -> &'a mut BTreeMap<String, Bucket> {
    &mut Arc::make_mut(&mut draft.map_mut().tree).buckets
}

/// Creates a bucket, under the root if it is given no parent. A bucket that already exists stays where it is.
pub(crate) fn ensure_bucket(
    draft: &mut Draft,
    name: &str,
    level: Level,
    parent: Option<&str>,
) -> Result<(), Error> {
    match draft.map.tree.buckets.get(name) {
        Some(bucket) if bucket.level == level => return Ok(()),
        Some(bucket) => refuse!(EEXIST, "{name} is a {}, so it cannot name a {level} too", bucket.level),
        None => check_name(&level.to_string(), name)?,
    }
    if name.parse::<OsdId>().is_ok() {
        refuse!(EINVAL, "{name} would be taken for an OSD; give the {level} another name");
    }
    match level {
        Level::Osd => {
            refuse!(EINVAL, "a bucket is a host, a rack or a zone; an OSD joins the tree when it boots")
        }
        Level::Root => refuse!(EOPNOTSUPP, "a second root is not supported; use the root {}", Tree::ROOT),
        _ if draft.map.tree.buckets.len() >= MAX_BUCKETS => {
            refuse!(ERANGE, "the limit is {MAX_BUCKETS} buckets")
        }
        _ => {}
    }
    let records = draft.records_mut();
    records.last_bucket -= 1;
    let parent = Some(parent.unwrap_or(Tree::ROOT).to_owned());
    let bucket = Bucket { id: records.last_bucket, level, parent, flags: BTreeSet::new() };
    buckets(draft).insert(name.to_owned(), bucket);
    Ok(())
}

/// Creates what is missing of a location such as `zone=x rack=r1`, and returns its lowest bucket.
fn ensure_location(draft: &mut Draft, pairs: &[String], above: Level) -> Result<Option<String>, Error> {
    let mut location = BTreeMap::new();
    for pair in pairs {
        let Some((level, name)) = pair.split_once('=') else {
            refuse!(EINVAL, "{pair:?} is not a location; write it as rack=r1");
        };
        let level: Level = level.parse().map_err(invalid)?;
        if level <= above {
            refuse!(EINVAL, "a {above} cannot go inside a {level}");
        }
        if location.insert(level, name.to_owned()).is_some() {
            refuse!(EINVAL, "the location names two of {level}; give one");
        }
    }
    let mut parent: Option<String> = None;
    for (level, name) in location.into_iter().rev() {
        ensure_bucket(draft, &name, level, parent.as_deref())?;
        if let Some(parent) =
            parent.filter(|it| !draft.map.tree.ancestry(&name).any(|(above, _)| above == it))
        {
            refuse!(EINVAL, "{name} is not in {parent}; move it there first, or leave {parent} out");
        }
        parent = Some(name);
    }
    Ok(parent)
}

pub(super) fn add_bucket(draft: &mut Draft, args: &OsdCrushAddBucket) -> Result<Done, Error> {
    let (name, level) = (&args.name, args.r#type.parse()?);
    if draft.map.tree.buckets.get(name).is_some_and(|bucket| bucket.level == level) {
        return Ok(Done::saying(format!("{level} {name} already exists")));
    }
    let parent = ensure_location(draft, args.args.get()?, level)?;
    ensure_bucket(draft, name, level, parent.as_deref())?;
    Ok(Done::saying(format!("added {level} {name}")))
}

fn level_of(draft: &Draft, name: &str) -> Result<Level, Error> {
    match draft.map.tree.buckets.get(name) {
        Some(bucket) => Ok(bucket.level),
        None if name.parse::<OsdId>().is_ok() => osd_named(&draft.map, name).map(|_| Level::Osd),
        None => refuse!(ENOENT, "{name:?} is not in the tree; see `spirula osd tree`"),
    }
}

pub(super) fn relocate(draft: &mut Draft, args: &OsdCrushMove) -> Result<Done, Error> {
    let name = &args.name;
    let level = level_of(draft, name)?;
    let parent = ensure_location(draft, &args.args, level)?
        .ok_or_else(|| OsdCrushMove::SPEC.missing("args, such as rack=r1"))?;
    if let Some(bucket) = buckets(draft).get_mut(name) {
        bucket.parent = Some(parent.clone());
    } else if level_of(draft, &parent)? == Level::Host {
        let id = osd_named(&draft.map, name)?;
        location::override_host(draft, id, &parent);
    } else {
        refuse!(EINVAL, "an OSD goes inside a host; add host=NAME");
    }
    Ok(Done::saying(format!("moved {name} into {parent}")))
}

pub(super) fn reweight(draft: &mut Draft, args: &OsdCrushReweight) -> Result<Done, Error> {
    let (name, weight) = (&args.name, args.weight.parse()?);
    if level_of(draft, name)? != Level::Osd {
        refuse!(EINVAL, "{name} weighs what its OSDs do; reweight those");
    }
    let id = osd_named(&draft.map, name)?;
    draft.osd_mut(id).crush_weight = weight;
    Ok(Done::saying(format!("set the weight of {id} to {weight}")))
}

pub(super) fn remove(draft: &mut Draft, args: &OsdCrushRm) -> Result<Done, Error> {
    let name = &args.name;
    if matches!(level_of(draft, name)?, Level::Osd | Level::Root) {
        refuse!(EINVAL, "only a host, a rack or a zone can be removed; for an OSD use `spirula osd purge`");
    }
    let has_buckets = draft.map.tree.buckets.values().any(|bucket| bucket.parent.as_deref() == Some(name));
    if has_buckets || draft.map.osds_under(name).next().is_some() {
        refuse!(EBUSY, "{name} is not empty; move or purge what it holds first");
    }
    buckets(draft).remove(name);
    Ok(Done::saying(format!("removed {name}")))
}
