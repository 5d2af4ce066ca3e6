//! Tells whether the cluster has come to rest.

use std::collections::BTreeSet;

use spirula_ops::PgState;
use spirula_osdmap::{OsdId, ShardId};

use crate::Sim;

/// The first thing that is still going on. At rest every request is answered, every PG is active and clean,
/// no stray is left and no slot is held or waited for.
pub fn unrest(sim: &Sim) -> Option<String> {
    let map = sim.map();
    let mut due: BTreeSet<(OsdId, ShardId)> = BTreeSet::new();
    for pool in map.pools.values() {
        for pg in pool.pgs() {
            let Some(query) = sim.query(pg) else {
                return Some(format!("{pg} has no primary on the latest map"));
            };
            let stats = &query.stats;
            let states = stats.state.iter().filter(|state| **state != PgState::Inconsistent);
            if !states.eq(&[PgState::Active, PgState::Clean]) || stats.scrub.is_pending {
                let (state, mapping) = (&stats.state, &stats.mapping);
                return Some(format!(
                    "{pg} is {state:?} on {mapping:?}: {} {:?}",
                    query.explanation, query.peers
                ));
            }
            let members = pool.layout.members(&stats.mapping.acting);
            due.extend(members.map(|member| (member.osd, ShardId { pg, shard: member.shard })));
        }
    }
    if !map.pg_temp.is_empty() {
        return Some(format!("pg_temp still holds {:?}", map.pg_temp));
    }
    for service in sim.services() {
        let osd = service.run.osd;
        let mut shards = service.workers.iter().flat_map(|worker| worker.shards());
        if let Some(stray) = shards.find(|shard| !due.contains(&(osd, *shard))) {
            return Some(format!("{osd} still has the stray {stray}"));
        }
        if !service.reservers.is_idle() {
            return Some(format!("{osd} still has slots: {:?}", service.reservers.dump()));
        }
    }
    let mut waiting = sim.clients().filter_map(|(id, client)| Some((id, client.unanswered().next()?)));
    waiting.next().map(|(client, tid)| format!("request {} of {client} has no answer", tid.0))
}
