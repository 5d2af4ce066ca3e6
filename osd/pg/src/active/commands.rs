//! An operator's commands to an active PG. Each returns a sentence on what was done.

use spirula_ops::{Errno, Error};
use spirula_osdmap::PgId;

use super::parts::Parts;
use super::queue::{Work, WorkQueue};
use crate::context::Context;
use crate::driver::{Command, Scrub};
use crate::peering::{Interval, names, osds_that_may_return};

pub(super) fn run(
    cx: &mut Context,
    parts: &mut Parts,
    queue: &mut WorkQueue,
    past: &[Interval],
    command: Command,
) -> Result<String, Error> {
    let pg = cx.id().pg;
    match command {
        Command::ForceRecovery(on) => {
            Ok(describe_forcing(pg, "recovery", on, parts.recovery.force_recovery(&parts.members, on)))
        }
        Command::ForceBackfill(on) => {
            Ok(describe_forcing(pg, "backfill", on, parts.recovery.force_backfill(&parts.members, on)))
        }
        Command::DeleteUnfound => delete_unfound(cx, parts, queue, past),
        Command::Scrub(scrub) => request_scrub(cx, parts, scrub),
        Command::ForceCreate => {
            let message =
                format!("pg {pg} is not incomplete, so it is left as it is; see `spirula pg {pg} query`");
            Err(Error::new(Errno::EINVAL, message))
        }
    }
}

fn describe_forcing(pg: PgId, work: &str, on: bool, is_forced: bool) -> String {
    match (on, is_forced) {
        (true, true) => format!("pg {pg} now has the highest {work} priority"),
        (true, false) => format!("pg {pg} needs no {work}"),
        (false, _) => format!("pg {pg} has its usual {work} priority"),
    }
}

fn request_scrub(cx: &mut Context, parts: &mut Parts, scrub: Scrub) -> Result<String, Error> {
    let pg = cx.id().pg;
    if let Some(osd) = scrub.distrust.filter(|osd| cx.interval.everyone().all(|at| at.osd != *osd)) {
        let message = format!("{osd} holds no shard of pg {pg}; `spirula pg map {pg}` lists those that do");
        return Err(Error::new(Errno::EINVAL, message));
    }
    parts.scrubber.request(scrub);
    // This tells the other shards now, so that the next primary knows of the scrub. The answer does not wait for
    // them, so a primary that dies at this very moment still loses it.
    parts.scrubber.save(cx, &parts.members);
    let what = match scrub {
        Scrub { repair: true, .. } => "repair",
        Scrub { deep: true, .. } => "deep-scrub",
        Scrub { .. } => "scrub",
    };
    let when = if parts.is_clean(cx.interval) { "" } else { ", once it has recovered all its shards" };
    Ok(format!("instructing pg {pg} on {} to {what}{when}", cx.env.osd))
}

fn delete_unfound(
    cx: &Context,
    parts: &Parts,
    queue: &mut WorkQueue,
    past: &[Interval],
) -> Result<String, Error> {
    let (pg, unfound) = (cx.id().pg, parts.recovery.unfound());
    if unfound.is_empty() {
        return Ok(format!("pg {pg} has no unfound objects"));
    }
    let might_have = osds_that_may_return(cx.env.map(), past);
    if !might_have.is_empty() {
        let message = format!(
            "{} may still have the unfound objects of pg {pg}; start them, or mark them with `spirula osd lost`",
            names(might_have)
        );
        return Err(Error::new(Errno::EINVAL, message));
    }
    let Some(client_io) = &parts.client_io else {
        let message = format!("pg {pg} is below min_size, so it can log no delete; bring more OSDs up");
        return Err(Error::new(Errno::EAGAIN, message));
    };
    if !client_io.can_log(cx) {
        let message = format!("the log of pg {pg} on {} is damaged, so it can log no delete", cx.env.osd);
        return Err(Error::new(Errno::EIO, message));
    }
    unfound.iter().for_each(|object| queue.push_front(object.clone(), Work::DeleteUnfound));
    Ok(format!("pg {pg} is deleting {} unfound objects", unfound.len()))
}
