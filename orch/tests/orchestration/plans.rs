//! What `orch apply` and `orch restart osd` decide to do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use spirula_orch::rollout::{ClusterState, Goal, OnRefusal, Plan};
use spirula_orch::{Deployed, Policy, Spec};
use spirula_osdmap::{Bucket, Epoch, Layout, Level, Osd, OsdId, OsdMap, Pool, PoolId, Tree, Weight};

const AS_IT_IS: &str = "hosts: [{name: a}, {name: b}, {name: c}]";

/// osd.0 to osd.2 on hosts a to c, with three copies.
fn state() -> ClusterState {
    let (mut map, mut tree) = (OsdMap::default(), Tree::default());
    let root = Bucket { id: -1, level: Level::Root, parent: None, flags: [].into() };
    for (id, host) in (0..).zip(["a", "b", "c"].map(str::to_owned)) {
        tree.buckets.insert(
            host.clone(),
            Bucket { level: Level::Host, parent: Some(Tree::ROOT.into()), ..root.clone() },
        );
        map.osds.insert(OsdId(id), Arc::new(Osd { host, up: true, reweight: Weight::ONE, ..Osd::default() }));
    }
    tree.buckets.insert(Tree::ROOT.into(), root);
    map.pools.insert(
        PoolId(1),
        Arc::new(Pool::new(PoolId(1), "data", Epoch(1), Layout::Replicated { size: 3 }, 8)),
    );
    let deployed =
        map.osds.keys().map(|id| (*id, Deployed { is_running: true, is_outdated: false })).collect();
    ClusterState {
        map: Arc::new(OsdMap { tree: Arc::new(tree), ..map }),
        deployed,
        max_osds: 10,
        ..ClusterState::default()
    }
}

fn osd(state: &mut ClusterState, id: u32) -> &mut Osd {
    Arc::make_mut(Arc::make_mut(&mut state.map).osds.get_mut(&OsdId(id)).unwrap())
}

fn ids<const N: usize>(ids: [u32; N]) -> BTreeSet<OsdId> {
    ids.map(OsdId).into()
}

fn apply(spec: &str, state: &ClusterState) -> Plan {
    Plan::new(&Goal::Apply(Spec::parse(spec).unwrap()), state).unwrap()
}

#[test]
fn only_an_osd_with_something_to_change_is_restarted() {
    let (mut state, with) = (state(), |config: &str| format!("{AS_IT_IS}\nconfig: {{{config}}}"));
    assert_eq!(apply(AS_IT_IS, &state).steps(), [""; 0]);
    assert_eq!(apply(&with("osd_max_backfills: 1, mon_osd_down_out_interval: 5"), &state).restart, ids([]));
    assert_eq!(apply(&with("osd_max_backfills: 2"), &state).restart, ids([0, 1, 2]));

    state.config.insert("osd_max_backfills".into(), "2".into());
    state.deployed.get_mut(&OsdId(1)).unwrap().is_outdated = true;
    assert_eq!(apply(&with("osd_max_backfills: 2"), &state).steps(), ["restart osd.1, up to 1 at once"]);
}

#[test]
fn an_option_is_unset_only_if_a_spec_had_set_it() {
    let mut state = state();
    state.config.insert("osd_max_backfills".into(), "2".into());
    assert_eq!(apply(AS_IT_IS, &state).steps(), [""; 0]);
    state.pending.options.insert("osd_max_backfills".into());
    assert_eq!(apply(AS_IT_IS, &state).steps()[0], "unset osd_max_backfills");
}

#[test]
fn growth_comes_first_and_a_newer_spec_takes_on_what_was_left() {
    let mut state = state();
    state.pending.to_update = ids([2]);
    let grown = "hosts: [{name: a, osds: 2}, {name: b}, {name: c}, {name: d, zone: z}]";
    let plan = apply(grown, &state);
    let steps = [
        "put zone z in root default",
        "put host d in zone z",
        "create osd.3 on a",
        "create osd.4 on d",
        "restart osd.2, up to 1 at once",
    ];
    assert_eq!(plan.steps(), steps);
    state.pending = plan.pending;
    assert_eq!(apply(grown, &state).steps(), steps);
}

#[test]
fn leaving_a_host_out_destroys_nothing() {
    let (mut state, spec) = (state(), "hosts: [{name: a, osds: 0}]\nremoveOSDsIfOutAndSafeToDestroy: true");
    let plan = apply(spec, &state);
    assert!(plan.steps().is_empty() && plan.notes.len() == 3, "{plan:?}");

    osd(&mut state, 2).reweight = Weight::ZERO;
    assert_eq!(apply(spec, &state).purge, ids([]));
    state.destroyable = ids([2]);
    assert_eq!(apply("hosts: []", &state).purge, ids([]));
    assert_eq!(apply(spec, &state).purge, ids([2]));
    state.cordoned.insert("c".into());
    assert_eq!(apply(spec, &state).purge, ids([]));
}

#[test]
fn a_pool_with_no_shard_to_spare_refuses_the_update_but_not_the_growth() {
    let mut state = state();
    Arc::make_mut(Arc::make_mut(&mut state.map).pools.get_mut(&PoolId(1)).unwrap()).min_size = 3;
    let spec = "hosts: [{name: a, osds: 2}]\nconfig: {osd_workers: 2}";
    let plan = apply(spec, &state);
    assert_eq!((plan.steps(), &plan.pending.to_update), (vec!["create osd.3 on a".to_owned()], &ids([])));
    assert!(plan.refusal.unwrap().message.contains("pool data"));
    assert_eq!(apply(&format!("{spec}\nskipUpgradeChecks: true"), &state).restart, ids([0, 1, 2]));
}

#[test]
fn a_restart_resumes_and_apply_starts_only_what_it_left_stopped() {
    let mut state = state();
    assert_eq!(Plan::new(&Goal::Restart(None), &state).unwrap().restart, ids([0, 1, 2]));
    state.pending.to_restart = ids([1, 2]);
    state.deployed.get_mut(&OsdId(1)).unwrap().is_running = false;
    assert_eq!(Plan::new(&Goal::Restart(None), &state).unwrap().restart, ids([1, 2]));
    assert_eq!(apply(AS_IT_IS, &state).restart, ids([1]));
}

#[test]
fn a_restart_that_resumes_goes_back_to_osds_that_failed_or_are_outdated_again() {
    let mut state = state();
    state.pending.to_restart = ids([2]);
    osd(&mut state, 1).up = false;
    assert_eq!(Plan::new(&Goal::Restart(None), &state).unwrap().restart, ids([1, 2]));
    state.deployed.get_mut(&OsdId(0)).unwrap().is_outdated = true;
    assert_eq!(Plan::new(&Goal::Restart(None), &state).unwrap().restart, ids([0, 1, 2]));
}

#[test]
fn a_spec_that_the_cluster_cannot_hold_is_refused_whole() {
    for spec in ["hosts: [{name: a, osds: 9}]", "hosts: [{name: d, zone: a}]"] {
        let refusal = Plan::new(&Goal::Apply(Spec::parse(spec).unwrap()), &state()).unwrap_err();
        assert_eq!(refusal.errno, Errno::EINVAL);
    }
}

#[test]
fn only_osds_that_are_down_or_a_spec_that_says_so_skip_the_checks() {
    let (mut state, usual, all) = (state(), Policy::default(), ids([0, 1, 2]));
    assert_eq!(usual.unchecked_batch(&all, &state.map, 3), None);
    assert_eq!(Policy { skip_checks: true, ..usual }.unchecked_batch(&all, &state.map, 3), Some(ids([0])));
    osd(&mut state, 2).up = false;
    assert_eq!(usual.unchecked_batch(&all, &state.map, 3), Some(ids([2])));
}

#[test]
fn failing_checks_are_overruled_only_if_the_spec_says_so_and_only_after_its_time() {
    let (usual, not_yet) = (Policy::default(), Error::new(Errno::EAGAIN, "recovery must get further"));
    let (bold, soon, late) =
        (Policy { continue_if_unhealthy: true, ..usual }, Duration::ZERO, usual.health_timeout);
    assert_eq!(usual.on_refusal(&not_yet, late, false), OnRefusal::Wait);
    assert_eq!(usual.on_refusal(&not_yet, soon, true), OnRefusal::Wait);
    assert_eq!(usual.on_refusal(&not_yet, late, true), OnRefusal::GiveUp);
    assert_eq!(usual.on_refusal(&Error::new(Errno::EBUSY, "never"), soon, false), OnRefusal::GiveUp);
    assert_eq!(bold.on_refusal(&not_yet, soon, false), OnRefusal::Wait);
    assert_eq!(bold.on_refusal(&not_yet, late, false), OnRefusal::Force);
}
