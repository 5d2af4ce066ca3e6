//! The checks at the end of a run, once faults have stopped.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spirula_objecter::{Limits, Submission};
use spirula_ops::{Op, Output, WatcherId};
use spirula_osdmap::{ClientId, ObjectId, PgShard, Pool, ShardId};
use spirula_pg::inspect;
use spirula_store::Column;

use super::disks;
use super::judge::{Judge, LASTING_WATCH};
use super::linearize::linearize;
use crate::Sim;
use crate::cluster::plain_request;
use crate::model::Object;

/// Long enough for an idle primary to tell its shards to roll forward.
const ROLL_FORWARD: Duration = Duration::from_millis(500);

/// Waits for the cluster to come to rest, and checks every answer and every disk against the model.
pub fn verify(sim: &mut Sim) {
    sim.settle();
    let auditor = sim.connect(Limits::default());
    for pool in sim.map().clone().pools.values() {
        read_everything(sim, auditor, pool);
        sim.settle();
        let objects = explain_history(sim, pool);
        for (id, object) in &objects {
            notify_watchers(sim, auditor, pool, id, object);
        }
        sim.run_for(ROLL_FORWARD).settle();
        compare_disks(sim, pool, &objects);
    }
}

/// Deletes every pool. No key may be left on any running OSD, and no slot.
pub fn delete_everything(sim: &mut Sim) {
    for pool in sim.map().clone().pools.values() {
        sim.delete_pool(&pool.name);
    }
    sim.settle().run_for(ROLL_FORWARD).clear_repairs();
    for osd in sim.services().map(|service| service.run.osd) {
        for column in Column::ALL {
            let mut keys: Vec<Bytes> = sim.store(osd).keys(column).into_iter().map(Bytes::from).collect();
            keys.retain(|key| (column, &key[..]) != (Column::Log, spirula_pg::followed::KEY));
            assert!(keys.is_empty(), "leak: with every pool deleted, {osd} has {keys:?} in {column:?}");
        }
    }
}

/// Leaves the model no freedom in how each object ended up.
fn read_everything(sim: &mut Sim, auditor: ClientId, pool: &Pool) {
    let everything = [
        Op::Read { offset: 0, length: 0 },
        Op::Stat,
        Op::GetXattrs,
        Op::OmapGetHeader,
        Op::OmapGetValues { after: Bytes::new(), prefix: Bytes::new(), limit: 1000 },
        // No page has the empty key.
        Op::OmapGetByKeys { keys: vec![Bytes::new()] },
    ];
    let known = sim.world.history.objects.keys().filter(|(id, _)| *id == pool.id);
    for object in known.map(|(_, object)| object.clone()).collect::<Vec<_>>() {
        let snaps = pool.snaps.live.keys().copied().map(Some).chain([None]);
        let reads = snaps.map(|at_snap| {
            let mut request = plain_request(&object, everything.clone());
            request.at_snap = at_snap;
            request
        });
        for request in reads.chain([Op::ListSnaps, Op::ListWatchers].map(|op| plain_request(&object, [op]))) {
            sim.submit(auditor, Submission::Object { pool: pool.id, request });
        }
    }
    for pg in pool.pgs() {
        sim.submit(auditor, Submission::List { pg, namespace: None, after: None, limit: 1000 });
    }
}

fn explain_history(sim: &Sim, pool: &Pool) -> BTreeMap<ObjectId, Object> {
    let classes = crate::classes::registry();
    let may_forget_replies = sim.may_forget_replies;
    let judge = Judge { pool: pool.id, maps: &sim.world.maps, classes: &classes, may_forget_replies };
    let histories = sim.world.history.objects.iter().filter(|((id, _), _)| *id == pool.id);
    histories
        .map(|((_, id), calls)| match linearize(&judge, calls) {
            Ok(object) => (id.clone(), object),
            Err(report) => panic!("linearizability: no order explains {id} in {}; {report}", pool.pg_of(id)),
        })
        .collect()
}

/// Every watch that should have survived must hear a notify, and answer it.
fn notify_watchers(sim: &mut Sim, auditor: ClientId, pool: &Pool, id: &ObjectId, object: &Object) {
    let lasting = object.watchers.iter().filter(|(_, timeout)| **timeout == LASTING_WATCH).map(|(id, _)| *id);
    let watchers: Vec<WatcherId> =
        lasting.filter(|id| !sim.map().blocklist.contains_key(&id.client)).collect();
    if watchers.is_empty() {
        return;
    }
    let notify = Op::Notify {
        id: sim.world.history.moment(),
        payload: "roll call".into(),
        timeout: Duration::from_secs(30),
    };
    let sent =
        sim.submit(auditor, Submission::Object { pool: pool.id, request: plain_request(id, [notify]) });
    let reply = sim.answer(sent);
    let all_answered = matches!(&reply.outputs[..], [Output::Notified(result)]
        if watchers.iter().all(|watcher| result.acks.iter().any(|(id, _)| id == watcher)));
    assert!(all_answered, "watches: {watchers:?} watch {id}, but a notify returned {reply:?}");
}

fn compare_disks(sim: &Sim, pool: &Pool, objects: &BTreeMap<ObjectId, Object>) {
    for pg in pool.pgs() {
        let stats = sim.stats(pg).expect("the PG is clean");
        let expected = disks::expected(pool, objects.iter().filter(|(id, _)| pool.pg_of(id) == pg));
        let image = |member: PgShard| {
            let image =
                inspect::shard(sim.store(member.osd).clone(), pool, ShardId { pg, shard: member.shard });
            (
                member,
                image.unwrap_or_else(|error| panic!("shard data: cannot inspect {pg} on {member}: {error}")),
            )
        };
        let images: Vec<_> = pool.layout.members(&stats.mapping.acting).map(image).collect();
        assert_eq!(images.len(), pool.layout.size(), "clean: {pg} is clean on {:?}", stats.mapping);
        disks::compare(pool.layout, &expected, &images);
        assert_eq!(stats.usage, Some(disks::usage(&expected)), "usage: {pg} counts wrongly");
        assert_eq!((stats.degraded, stats.misplaced, stats.unfound), (0, 0, 0), "clean: {pg} has work left");
    }
}
