//! The command that ends an upgrade. It lets daemons use the formats of a release, and shuts older ones out.

use std::sync::Arc;

use spirula_commands::OsdRequireOsdRelease;
use spirula_ops::Error;
use spirula_osdmap::{PoolId, Release};

use super::args::confirm;
use super::{Done, list};
use crate::draft::Draft;

pub(super) fn require(draft: &mut Draft, args: &OsdRequireOsdRelease) -> Result<Done, Error> {
    let (wanted, required) = (parse(&args.release)?, draft.map.required_release);
    if wanted < required {
        refuse!(EPERM, "the cluster requires release {required}, and that can never be lowered");
    }
    if wanted == required {
        return Ok(Done::saying(format!("release {wanted} is already required")));
    }
    check_daemons(draft, wanted)?;
    confirm(
        &args.yes_i_really_mean_it,
        format_args!("after this no daemon can ever be taken back to a release before {wanted}"),
    )?;

    let (last_pool, map) = (draft.records.last_pool, draft.map_mut());
    if required < Release::V2 && wanted >= Release::V2 {
        // Release 1 kept no record of the pools that it deleted.
        let absent = (1..=last_pool.0).map(PoolId).filter(|id| !map.pools.contains_key(id));
        absent.for_each(|id| Arc::make_mut(&mut map.deleted_pools).insert(id));
    }
    map.required_release = wanted;

    let mut message = format!("release {wanted} is required from now on");
    let mut old = map.osds.iter().filter(|(_, osd)| osd.release < wanted).map(|(id, _)| id).peekable();
    if old.peek().is_some() {
        message += &format!("; these are down, and must be upgraded before they can boot: {}", list(old));
    }
    Ok(Done::saying(message))
}

/// Reads a number, `latest`, or `spirula-N` as `osd dump` prints it.
fn parse(text: &str) -> Result<Release, Error> {
    match text.strip_prefix("spirula-").unwrap_or(text).parse().map(Release) {
        Ok(release) if release <= Release::CURRENT => Ok(release),
        Err(_) if text == "latest" => Ok(Release::CURRENT),
        _ => refuse!(
            EINVAL,
            "the monitors know no release {text:?}; give a number up to {}, or `latest`",
            Release::CURRENT
        ),
    }
}

fn check_daemons(draft: &Draft, wanted: Release) -> Result<(), Error> {
    let monitors = draft.quorum.members.iter().map(|member| (format!("mon.{}", member.name), member.release));
    let mgrs =
        draft.records.mgr_releases.iter().map(|(name, release)| (format!("mgr.{name}"), Some(*release)));
    let osds =
        draft.map.osds.iter().filter(|(_, osd)| osd.up).map(|(id, osd)| (id.to_string(), Some(osd.release)));
    let (mut old, mut silent) = (Vec::new(), Vec::new());
    for (name, release) in monitors.chain(mgrs).chain(osds) {
        match release {
            Some(release) if release >= wanted => {}
            Some(_) => old.push(name),
            None => silent.push(name),
        }
    }
    if !old.is_empty() {
        refuse!(EPERM, "these daemons run a release before {wanted}: {}; upgrade them first", list(old));
    }
    if !silent.is_empty() {
        refuse!(
            EPERM,
            "these monitors are out of the quorum, so their release is unknown: {}; \
             start them, or remove them with `spirula mon rm`",
            list(silent)
        );
    }
    Ok(())
}
