//! Decides whether an OSD may boot, and marks it up.

use std::sync::Arc;
use std::time::Duration;

use spirula_ops::Error;
use spirula_ops::mon::{Boot, Run};
use spirula_osdmap::{Epoch, Flag, Osd, OtherHistory, Release, Weight};
use tracing::{info, warn};

use crate::commands::Done;
use crate::draft::Draft;
use crate::location;

/// Ids stay far below 2^31 - 1, which Ceph's tools read as a hole in an acting set.
const MAX_ID: u32 = 1_000_000;
const MAX_OSDS: usize = 10_000;
const MAX_ADDRESS: usize = 300;
const MAX_CAUSE: usize = 400;

/// Marks the OSD up, or says why not. `delay` is how much longer the OSD must wait because it has been flapping.
pub(crate) fn admit(draft: &mut Draft, boot: &Boot, delay: Duration) -> Result<Done, Error> {
    let id = boot.osd;
    check_cluster(draft, boot)?;
    let is_new = check_store(draft, boot)?;
    if let Err(cause) = check_history(draft, boot) {
        refuse!(EPERM, "{id} may not boot: {cause}");
    }
    let mut next = draft.clone();
    if is_new {
        add_store(&mut next, boot)?;
    } else {
        location::update_on_boot(&mut next, boot)?;
    }
    // Each run gets an epoch in which it is down before the next is up, so that no PG can miss the restart.
    if draft.map.osd(id) != draft.base.map().osd(id) {
        refuse!(EINPROGRESS, "an earlier change to {id} is being committed");
    }
    if draft.map.is_up(id) {
        draft.mark_down(id, "it is booting again");
        refuse!(EINPROGRESS, "the last run of {id} is being marked down");
    }
    if next.map.flag_covers(Flag::NoUp, id) {
        refuse!(EINPROGRESS, "noup keeps {id} from booting; `spirula health detail` shows where it is set");
    }
    if !is_new && !delay.is_zero() {
        refuse!(
            EINPROGRESS,
            "{id} keeps being reported down, so it boots in {delay:.0?}; check its network and disk"
        );
    }

    *draft = next;
    let epoch = draft.epoch();
    let was_auto_out = draft.records_mut().auto_out.remove(&id).filter(|_| !is_new);
    let may_note_restore = draft.map.requires(Release::V2);
    let osd = draft.osd_mut(id);
    if !is_new && boot.seen < osd.up_from && may_note_restore {
        warn!(
            "the store of {id} has nothing of its last run, so PGs will not take its word for what they wrote"
        );
        osd.restored_at = Some(epoch);
    }
    osd.address.clone_from(&boot.address);
    osd.store_failure = None;
    (osd.up, osd.stopped, osd.up_from, osd.release) = (true, false, epoch, boot.release);
    osd.reweight = was_auto_out.unwrap_or(osd.reweight);
    info!("marking {id} up in epoch {epoch}, at {}", boot.address.escape_debug());
    Ok(Done::default())
}

/// Records why an OSD's store failed. The cause stays in the map until the OSD next boots, for health to show.
pub(crate) fn note_failure(draft: &mut Draft, from: Run, cause: &str) {
    if draft.map.osd(from.osd).is_some_and(|osd| osd.up_from == from.up_from) {
        let cause = cause.chars().map(|it| if it.is_control() { ' ' } else { it }).take(MAX_CAUSE);
        draft.osd_mut(from.osd).store_failure = Some(cause.collect());
    }
}

fn check_cluster(draft: &Draft, boot: &Boot) -> Result<(), Error> {
    let (id, map) = (boot.osd, &draft.map);
    if boot.fsid != map.fsid {
        refuse!(
            EPERM,
            "the data folder of {id} belongs to another cluster, {}, and not to {}; check osd_data and mon_host",
            boot.fsid,
            map.fsid
        );
    }
    if boot.seen > map.epoch {
        refuse!(
            EPERM,
            "{id} has seen epoch {}, but the monitors are at {}, so they have lost their data; \
             start them on their own data folders",
            boot.seen,
            map.epoch
        );
    }
    if boot.release < map.required_release {
        refuse!(
            EPERM,
            "{id} runs release {}, but the cluster requires release {}; upgrade it",
            boot.release,
            map.required_release
        );
    }
    if id.0 > MAX_ID || map.osd(id).is_none() && map.osds.len() >= MAX_OSDS {
        refuse!(ERANGE, "a cluster has at most {MAX_OSDS} OSDs, with ids up to {MAX_ID}");
    }
    if !(1..=MAX_ADDRESS).contains(&boot.address.len()) {
        refuse!(EINVAL, "{id} announced no usable address; set public_addr to HOST:PORT");
    }
    Ok(())
}

/// Whether the monitors' maps continue those that the store has served under.
fn check_history(draft: &Draft, boot: &Boot) -> Result<(), OtherHistory> {
    let maps = draft.base.maps();
    if let Some(followed) = boot.followed {
        maps.check(followed)?;
        if followed.is_chained {
            return Ok(());
        }
    }
    // The store has no chained hash to compare, so the history must at least agree with what the store shows. An OSD
    // notes an epoch only while it is up, and before it stores a shard of a pool that the epoch created.
    let seen = boot.seen.max(boot.followed.map_or(Epoch(0), |followed| followed.epoch));
    let was_up = maps.get(seen).is_none_or(|map| map.is_up(boot.osd));
    let had_pools = boot.pools.iter().all(|id| {
        *id <= draft.base.records.last_pool && draft.map.pool(*id).is_none_or(|pool| pool.created <= seen)
    });
    if was_up && had_pools { Ok(()) } else { Err(OtherHistory::Diverged(seen)) }
}

/// Returns whether the store is new to the cluster.
fn check_store(draft: &Draft, boot: &Boot) -> Result<bool, Error> {
    let (id, number) = (boot.osd, boot.osd.0);
    if draft.records.retired.contains(&boot.uuid) {
        refuse!(
            EPERM,
            "this store of {id} was purged or replaced, and its data given up; \
             once every PG is active and no object is unfound, empty its data folder to use the disk as a new OSD"
        );
    }
    if let Some((owner, _)) =
        draft.map.osds.iter().find(|(other, osd)| osd.uuid == boot.uuid && **other != id)
    {
        refuse!(EPERM, "the data folder of {id} is that of {owner}, or a copy of it; check osd_data");
    }
    match draft.map.osd(id) {
        Some(osd) if osd.uuid == boot.uuid => Ok(false),
        // A store notes epochs only once it is in the map, and leaves the map only by being retired. So this one has
        // served under other monitors. If it booted, it would follow our maps, and delete the pools that they lack.
        _ if boot.seen > Epoch(0) => refuse!(
            EPERM,
            "{id} has served in epoch {}, but the monitors do not know its store, so they have lost their data; \
             start them on their own data folders",
            boot.seen
        ),
        Some(osd) if !osd.is_lost() => refuse!(
            EEXIST,
            "{id} already exists with another store, so its data folder was emptied or is the wrong one; \
             mount the right disk or, if the data is gone for good, run \
             `spirula osd lost {number} --yes-i-really-mean-it` and start it again"
        ),
        _ => Ok(true),
    }
}

fn add_store(draft: &mut Draft, boot: &Boot) -> Result<(), Error> {
    location::ensure_host(draft, boot, None)?;
    location::forget_override(draft, boot.osd);

    let old = draft.map.osd(boot.osd).cloned();
    draft.records_mut().retired.extend(old.as_ref().map(|old| old.uuid));
    let Osd { down_at, lost_at, up_thru, .. } = old.unwrap_or_default();
    let osd = Osd {
        uuid: boot.uuid,
        created_at: draft.epoch(),
        host: boot.host.clone(),
        crush_weight: boot.crush_weight,
        reweight: Weight::ONE,
        down_at,
        lost_at,
        up_thru,
        ..Osd::default()
    };
    draft.map_mut().osds.insert(boot.osd, Arc::new(osd));
    Ok(())
}
