//! Commands that change the state of OSDs, and the flags.

use std::collections::BTreeSet;
use std::sync::Arc;

use spirula_commands::{OneOrMore, OsdLost, OsdPurge, OsdReweight, Text};
use spirula_ops::Error;
use spirula_osdmap::{Flag, OsdId, Weight};

use super::args::{confirm, find_osds, invalid, osd_named};
use super::{Done, list};
use crate::draft::Draft;

pub(super) fn mark_down(draft: &mut Draft, ids: &OneOrMore) -> Result<Done, Error> {
    let (up, down) = find_osds(&draft.map, ids)?.into_iter().partition(|id| draft.map.is_up(*id));
    let done = marked("down", &up, &down);
    up.into_iter().for_each(|id| draft.mark_down(id, "an operator said so"));
    Ok(done)
}

pub(super) fn mark_out(draft: &mut Draft, ids: &OneOrMore) -> Result<Done, Error> {
    let (were_in, were_out) = split_in_and_out(draft, ids)?;
    // OSDs that were already out are included, so that one which the timer marked out no longer comes in when it boots.
    were_in.union(&were_out).for_each(|id| set_reweight(draft, *id, Weight::ZERO));
    Ok(marked("out", &were_in, &were_out))
}

pub(super) fn mark_in(draft: &mut Draft, ids: &OneOrMore) -> Result<Done, Error> {
    let (were_in, were_out) = split_in_and_out(draft, ids)?;
    for id in &were_out {
        let weight = draft.records.auto_out.get(id).copied().unwrap_or(Weight::ONE);
        set_reweight(draft, *id, weight);
    }
    Ok(marked("in", &were_out, &were_in))
}

fn split_in_and_out(draft: &Draft, ids: &OneOrMore) -> Result<(BTreeSet<OsdId>, BTreeSet<OsdId>), Error> {
    Ok(find_osds(&draft.map, ids)?.into_iter().partition(|id| draft.map.osds[id].is_in()))
}

fn marked(state: &str, changed: &BTreeSet<OsdId>, unchanged: &BTreeSet<OsdId>) -> Done {
    let parts = [("marked", changed), ("already", unchanged)].into_iter().filter(|(_, ids)| !ids.is_empty());
    Done::saying(
        parts.map(|(word, ids)| format!("{word} {state} {}", list(ids))).collect::<Vec<_>>().join("; "),
    )
}

fn set_reweight(draft: &mut Draft, id: OsdId, weight: Weight) {
    draft.osd_mut(id).reweight = weight;
    draft.records_mut().auto_out.remove(&id);
}

pub(super) fn reweight(draft: &mut Draft, args: &OsdReweight) -> Result<Done, Error> {
    let id = osd_named(&draft.map, args.id.as_str())?;
    let weight = Weight::from_f64(args.weight.within("weight", 0.0..=1.0)?).unwrap_or_default();
    set_reweight(draft, id, weight);
    Ok(Done::saying(format!("reweighted {id} to {weight}")))
}

fn require_down(draft: &Draft, id: OsdId) -> Result<(), Error> {
    // The OSD must be down in the committed map too, so that PGs see it go down before anything else happens to it.
    if draft.map.is_up(id) {
        refuse!(EBUSY, "{id} is up; stop it first or, if it is dead, run `spirula osd down {}`", id.0);
    }
    if draft.base.map().is_up(id) {
        refuse!(EINPROGRESS, "{id} is being marked down");
    }
    Ok(())
}

pub(super) fn lost(draft: &mut Draft, args: &OsdLost) -> Result<Done, Error> {
    let id = osd_named(&draft.map, args.id.as_str())?;
    confirm(
        &args.yes_i_really_mean_it,
        format_args!("this gives up for good any writes that only {id} has"),
    )?;
    require_down(draft, id)?;
    let epoch = draft.epoch();
    draft.osd_mut(id).lost_at = epoch;
    Ok(Done::saying(format!("marked {id} lost in epoch {epoch}")))
}

pub(super) fn purge(draft: &mut Draft, args: &OsdPurge) -> Result<Done, Error> {
    let id = args.id.parse()?;
    let Some(uuid) = draft.map.osd(id).map(|osd| osd.uuid) else {
        return Ok(Done::saying(format!("{id} does not exist")));
    };
    if !args.force.is_set()? {
        let consequence = format_args!("this gives up all data on {id} (see `spirula osd safe-to-destroy`)");
        confirm(&args.yes_i_really_mean_it, consequence)?;
    }
    require_down(draft, id)?;
    draft.map_mut().osds.remove(&id);
    let records = draft.records_mut();
    records.auto_out.remove(&id);
    records.retired.insert(uuid);
    super::auth::remove_key(draft, &id.to_string());
    Ok(Done::saying(format!("purged {id}")))
}

fn switch(flags: &mut BTreeSet<Flag>, flag: Flag, on: bool) {
    if on {
        flags.insert(flag);
    } else {
        flags.remove(&flag);
    }
}

pub(super) fn cluster_flag(draft: &mut Draft, flag: &Text<Flag>, on: bool) -> Result<Done, Error> {
    let flag = flag.parse()?;
    switch(&mut draft.map_mut().flags, flag, on);
    Ok(Done::saying(format!("{flag} is {}", if on { "set" } else { "unset" })))
}

pub(super) fn group_flags(
    draft: &mut Draft,
    flags: &str,
    OneOrMore(who): &OneOrMore,
    on: bool,
) -> Result<Done, Error> {
    for flag in flags.split(',').map(str::parse).collect::<Result<BTreeSet<Flag>, _>>().map_err(invalid)? {
        if !matches!(flag, Flag::NoOut | Flag::NoDown | Flag::NoUp) {
            refuse!(EINVAL, "{flag} applies to the whole cluster only; use `spirula osd set {flag}`");
        }
        for name in who {
            if name.parse::<OsdId>().is_ok() {
                let id = osd_named(&draft.map, name)?;
                switch(&mut draft.osd_mut(id).flags, flag, on);
            } else if let Some(bucket) = Arc::make_mut(&mut draft.map_mut().tree).buckets.get_mut(name) {
                switch(&mut bucket.flags, flag, on);
            } else {
                refuse!(ENOENT, "{name:?} is neither an OSD nor a bucket; see `spirula osd tree`");
            }
        }
    }
    Ok(Done::saying(format!("{flags} {} on {}", if on { "set" } else { "unset" }, list(who))))
}
