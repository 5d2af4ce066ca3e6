//! What drains and updates ask of the manager. Each request may be repeated.

use std::collections::BTreeSet;

use serde_json::{Value, json};
use spirula_commands::{DisruptionRequest, Json, OsdOkToStop};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Level, OsdId};
use spirula_view::{ClusterView, StopCheck, max_of};

use super::{Disruptions, GRANT_LIFETIME, Grant, Moment, domains};

fn wait(why: String) -> Error {
    Error::new(Errno::EAGAIN, why)
}

fn host_of(moment: Moment, host: &Json<String>) -> Result<String, Error> {
    let host = host.or_default();
    match moment.view.map.tree.buckets.get(&host).map(|bucket| bucket.level) {
        Some(Level::Host) => Ok(host),
        Some(level) => Err(Error::new(Errno::EINVAL, format!("{host} is a {level}; name one of its hosts"))),
        None => Err(Error::new(Errno::ENOENT, format!("there is no host {host:?}; see `spirula osd tree`"))),
    }
}

impl Disruptions {
    /// `EAGAIN` says what to wait for. The record may have changed even then, and must be stored.
    pub fn answer(&mut self, moment: Moment, request: &DisruptionRequest) -> Result<Value, Error> {
        use DisruptionRequest::*;
        let answer = match request {
            NodeCordon(args) => {
                self.cordoned.entry(host_of(moment, &args.host)?).or_default();
                Ok(Value::Null)
            }
            NodeUncordon(args) => {
                self.cordoned.remove(&host_of(moment, &args.host)?);
                Ok(Value::Null)
            }
            NodeEvict(args) => self.evict(moment, &host_of(moment, &args.host)?, args.cordon.or_default()),
            OsdClaim(args) => self.claim(moment, &moment.view.osds_of(&args.ids)?, max_of(&args.max)?),
            NodeBudgets(_) => return Ok(self.budgets(moment.view)),
        };
        self.observe(moment);
        answer
    }

    /// Answers `osd ok-to-stop` as if the OSDs that have been allowed to stop were down already.
    pub fn ok_to_stop(&self, view: &ClusterView, args: &OsdOkToStop) -> Result<Value, Error> {
        view.ok_to_stop(args, self.grants.keys().copied().collect())
    }

    fn check<'a>(&self, moment: Moment<'a>) -> StopCheck<'a> {
        StopCheck::new(moment.view, self.grants.keys().copied().collect())
    }

    /// Grants all of a host's OSDs or none.
    fn evict(&mut self, moment: Moment, host: &str, cordon: bool) -> Result<Value, Error> {
        let (map, check) = (&moment.view.map, self.check(moment));
        let osds = BTreeSet::from_iter(map.osds_under(host).filter(|osd| map.is_up(*osd)));
        if let Some(refusal) = check.permanent_refusal(&osds) {
            return Err(refusal);
        }
        if !cordon && !self.cordoned.contains_key(host) {
            return Err(Error::new(Errno::ECANCELED, format!("{host} was uncordoned meanwhile")));
        }
        self.cordoned.entry(host.to_owned()).or_default();
        let Some((domain, _)) =
            domains(map).into_iter().find(|(_, all)| all.iter().any(|id| osds.contains(id)))
        else {
            return Ok(json!([]));
        };
        if let Some(other) = self.disrupted.as_ref().filter(|disrupted| disrupted.domain != domain) {
            let (budget, why) = (domain.budget_name(), other.explain(map));
            return Err(wait(format!("the budget {budget} allows no disruption, because {why}")));
        }
        if let Some(refusal) = check.refusal(&check.impact_of(osds.clone())) {
            return Err(wait(refusal.message));
        }
        self.cordoned.insert(host.to_owned(), Some(moment.now));
        Ok(self.grant(moment, &osds))
    }

    /// Grants the next batch of an update: what `ok-to-stop --max` gives for the first of the queue that can stop.
    fn claim(&mut self, moment: Moment, queue: &BTreeSet<OsdId>, max: usize) -> Result<Value, Error> {
        let check = self.check(moment);
        if let Some(refusal) = check.permanent_refusal(queue) {
            return Err(refusal);
        }
        let mut first_refusal = None;
        for seed in queue {
            let impact = check.widen([*seed].into(), max, |osd| queue.contains(&osd));
            if impact.is_safe() {
                return Ok(self.grant(moment, &impact.osds));
            }
            first_refusal = first_refusal.or_else(|| check.refusal(&impact));
            if !impact.unknown.is_empty() {
                break;
            }
        }
        Err(wait(first_refusal.map(|refusal| refusal.message).unwrap_or_default()))
    }

    fn grant(&mut self, moment: Moment, osds: &BTreeSet<OsdId>) -> Value {
        for id in osds {
            let up_from = moment.view.map.osds[id].up_from;
            self.grants.insert(*id, Grant { up_from, expires: moment.now.plus(GRANT_LIFETIME) });
        }
        json!(osds)
    }
}
