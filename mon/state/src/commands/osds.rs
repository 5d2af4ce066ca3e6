//! Commands that change the state of OSDs, and the flags.

use std::collections::BTreeSet;
use std::sync::Arc;

use spirula_ops::Error;
use spirula_osdmap::{Flag, OsdId, Weight};

use super::Command::Change;
use super::args::{invalid, number, osd_named};
use super::{Args, Done, Table, list};
use crate::draft::Draft;

pub(super) const COMMANDS: Table = &[
    ("osd down", Change(down)),
    ("osd out", Change(out)),
    ("osd in", Change(mark_in)),
    ("osd reweight", Change(reweight)),
    ("osd lost", Change(lost)),
    ("osd purge", Change(purge)),
    ("osd set", Change(|draft, args| cluster_flag(draft, args, true))),
    ("osd unset", Change(|draft, args| cluster_flag(draft, args, false))),
    ("osd set-group", Change(|draft, args| group_flags(draft, args, true))),
    ("osd unset-group", Change(|draft, args| group_flags(draft, args, false))),
];

fn down(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (up, down) = args.osds("ids", &draft.map)?.into_iter().partition(|id| draft.map.is_up(*id));
    let done = marked("down", &up, &down);
    up.into_iter().for_each(|id| draft.mark_down(id, "an operator said so"));
    Ok(done)
}

fn out(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (were_in, were_out) = by_in(draft, args)?;
    // One that the timer marked out now stays out when it boots.
    were_in.union(&were_out).for_each(|id| set_reweight(draft, *id, Weight::ZERO));
    Ok(marked("out", &were_in, &were_out))
}

fn mark_in(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (were_in, were_out) = by_in(draft, args)?;
    for id in &were_out {
        let weight = draft.records.auto_out.get(id).copied().unwrap_or(Weight::ONE);
        set_reweight(draft, *id, weight);
    }
    Ok(marked("in", &were_out, &were_in))
}

fn by_in(draft: &Draft, args: &Args) -> Result<(BTreeSet<OsdId>, BTreeSet<OsdId>), Error> {
    Ok(args.osds("ids", &draft.map)?.into_iter().partition(|id| draft.map.osds[id].is_in()))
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

fn reweight(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let id = args.osd("id", &draft.map)?;
    let weight = Weight::from_f64(number("weight", &args.text("weight")?, 0.0..=1.0)?).unwrap_or_default();
    set_reweight(draft, id, weight);
    Ok(Done::saying(format!("reweighted {id} to {weight}")))
}

fn require_down(draft: &Draft, id: OsdId) -> Result<(), Error> {
    // In the committed map too, so that PGs see it go down before they see anything else happen to it.
    if draft.map.is_up(id) {
        refuse!(EBUSY, "{id} is up; stop it first or, if it is dead, run `spirula osd down {}`", id.0);
    }
    if draft.base.map().is_up(id) {
        refuse!(EINPROGRESS, "{id} is being marked down");
    }
    Ok(())
}

fn lost(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let id = args.osd("id", &draft.map)?;
    args.confirm(
        "yes_i_really_mean_it",
        format_args!("this gives up for good any writes that only {id} has"),
    )?;
    require_down(draft, id)?;
    let epoch = draft.epoch();
    draft.osd_mut(id).lost_at = epoch;
    Ok(Done::saying(format!("marked {id} lost in epoch {epoch}")))
}

fn purge(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let id = args.text("id")?.parse().map_err(invalid)?;
    let Some(uuid) = draft.map.osd(id).map(|osd| osd.uuid) else {
        return Ok(Done::saying(format!("{id} does not exist")));
    };
    if !args.switch("force")? {
        let consequence = format_args!("this gives up all data on {id} (see `spirula osd safe-to-destroy`)");
        args.confirm("yes_i_really_mean_it", consequence)?;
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

fn cluster_flag(draft: &mut Draft, args: &Args, on: bool) -> Result<Done, Error> {
    let flag = args.text("key")?.parse().map_err(invalid)?;
    switch(&mut draft.map_mut().flags, flag, on);
    Ok(Done::saying(format!("{flag} is {}", if on { "set" } else { "unset" })))
}

fn group_flags(draft: &mut Draft, args: &Args, on: bool) -> Result<Done, Error> {
    let (flags, who) = (args.text("flags")?, args.list("who")?);
    if who.is_empty() {
        return Err(args.lacks("who"));
    }
    for flag in flags.split(',').map(str::parse).collect::<Result<BTreeSet<Flag>, _>>().map_err(invalid)? {
        if !matches!(flag, Flag::NoOut | Flag::NoDown | Flag::NoUp) {
            refuse!(EINVAL, "{flag} applies to the whole cluster only; use `spirula osd set {flag}`");
        }
        for name in &who {
            if name.parse::<OsdId>().is_ok() {
                let id = osd_named(&draft.map, name)?;
                switch(&mut draft.osd_mut(id).flags, flag, on);
            } else if let Some(bucket) =
                Arc::make_mut(&mut draft.map_mut().tree).buckets.get_mut(name.as_ref())
            {
                switch(&mut bucket.flags, flag, on);
            } else {
                refuse!(ENOENT, "{name:?} is neither an OSD nor a bucket; see `spirula osd tree`");
            }
        }
    }
    Ok(Done::saying(format!("{flags} {} on {}", if on { "set" } else { "unset" }, list(who))))
}
