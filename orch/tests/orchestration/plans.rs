//! What `orch apply` and `orch restart osd` decide to do.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use spirula_orch::rollout::{Facts, Goal, Plan, Recourse};
use spirula_orch::{Deployed, Policy, Spec};
use spirula_osdmap::{Bucket, Epoch, Layout, Level, Osd, OsdId, OsdMap, Pool, PoolId, Tree, Weight};

const AS_IT_IS: &str = "hosts: [{name: a}, {name: b}, {name: c}]";

/// osd.0 to osd.2 on hosts a to c, with three copies.
fn facts() -> Facts {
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
    Facts { map: Arc::new(OsdMap { tree: Arc::new(tree), ..map }), deployed, room: 10, ..Facts::default() }
}

fn osd(facts: &mut Facts, id: u32) -> &mut Osd {
    Arc::make_mut(Arc::make_mut(&mut facts.map).osds.get_mut(&OsdId(id)).unwrap())
}

fn ids<const N: usize>(ids: [u32; N]) -> BTreeSet<OsdId> {
    ids.map(OsdId).into()
}

fn apply(spec: &str, facts: &Facts) -> Plan {
    Plan::new(&Goal::Apply(Spec::parse(spec).unwrap()), facts).unwrap()
}

#[test]
fn only_an_osd_with_something_to_change_is_restarted() {
    let (mut facts, with) = (facts(), |config: &str| format!("{AS_IT_IS}\nconfig: {{{config}}}"));
    assert_eq!(apply(AS_IT_IS, &facts).steps(), [""; 0]);
    assert_eq!(apply(&with("osd_max_backfills: 1, mon_osd_down_out_interval: 5"), &facts).restart, ids([]));
    assert_eq!(apply(&with("osd_max_backfills: 2"), &facts).restart, ids([0, 1, 2]));

    facts.config.insert("osd_max_backfills".into(), "2".into());
    facts.deployed.get_mut(&OsdId(1)).unwrap().is_outdated = true;
    assert_eq!(apply(&with("osd_max_backfills: 2"), &facts).steps(), ["restart osd.1, up to 1 at once"]);
}

#[test]
fn an_option_is_unset_only_if_a_spec_had_set_it() {
    let mut facts = facts();
    facts.config.insert("osd_max_backfills".into(), "2".into());
    assert_eq!(apply(AS_IT_IS, &facts).steps(), [""; 0]);
    facts.agenda.options.insert("osd_max_backfills".into());
    assert_eq!(apply(AS_IT_IS, &facts).steps()[0], "unset osd_max_backfills");
}

#[test]
fn growth_comes_first_and_a_newer_spec_takes_on_what_was_left() {
    let mut facts = facts();
    facts.agenda.to_update = ids([2]);
    let grown = "hosts: [{name: a, osds: 2}, {name: b}, {name: c}, {name: d, zone: z}]";
    let plan = apply(grown, &facts);
    let steps = [
        "put zone z in root default",
        "put host d in zone z",
        "create osd.3 on a",
        "create osd.4 on d",
        "restart osd.2, up to 1 at once",
    ];
    assert_eq!(plan.steps(), steps);
    facts.agenda = plan.agenda;
    assert_eq!(apply(grown, &facts).steps(), steps);
}

#[test]
fn leaving_a_host_out_destroys_nothing() {
    let (mut facts, spec) = (facts(), "hosts: [{name: a, osds: 0}]\nremoveOSDsIfOutAndSafeToDestroy: true");
    let plan = apply(spec, &facts);
    assert!(plan.steps().is_empty() && plan.notes.len() == 3, "{plan:?}");

    osd(&mut facts, 2).reweight = Weight::ZERO;
    assert_eq!(apply(spec, &facts).purge, ids([]));
    facts.destroyable = ids([2]);
    assert_eq!(apply("hosts: []", &facts).purge, ids([]));
    assert_eq!(apply(spec, &facts).purge, ids([2]));
    facts.cordoned.insert("c".into());
    assert_eq!(apply(spec, &facts).purge, ids([]));
}

#[test]
fn a_pool_with_no_shard_to_spare_refuses_the_update_but_not_the_growth() {
    let mut facts = facts();
    Arc::make_mut(Arc::make_mut(&mut facts.map).pools.get_mut(&PoolId(1)).unwrap()).min_size = 3;
    let spec = "hosts: [{name: a, osds: 2}]\nconfig: {osd_workers: 2}";
    let plan = apply(spec, &facts);
    assert_eq!((plan.steps(), &plan.agenda.to_update), (vec!["create osd.3 on a".to_owned()], &ids([])));
    assert!(plan.refusal.unwrap().message.contains("pool data"));
    assert_eq!(apply(&format!("{spec}\nskipUpgradeChecks: true"), &facts).restart, ids([0, 1, 2]));
}

#[test]
fn a_restart_resumes_and_apply_starts_only_what_it_left_stopped() {
    let mut facts = facts();
    assert_eq!(Plan::new(&Goal::Restart(None), &facts).unwrap().restart, ids([0, 1, 2]));
    facts.agenda.to_restart = ids([1, 2]);
    facts.deployed.get_mut(&OsdId(1)).unwrap().is_running = false;
    assert_eq!(Plan::new(&Goal::Restart(None), &facts).unwrap().restart, ids([1, 2]));
    assert_eq!(apply(AS_IT_IS, &facts).restart, ids([1]));
}

#[test]
fn a_restart_that_resumes_goes_back_to_osds_that_failed_or_are_outdated_again() {
    let mut facts = facts();
    facts.agenda.to_restart = ids([2]);
    osd(&mut facts, 1).up = false;
    assert_eq!(Plan::new(&Goal::Restart(None), &facts).unwrap().restart, ids([1, 2]));
    facts.deployed.get_mut(&OsdId(0)).unwrap().is_outdated = true;
    assert_eq!(Plan::new(&Goal::Restart(None), &facts).unwrap().restart, ids([0, 1, 2]));
}

#[test]
fn a_spec_that_the_cluster_cannot_hold_is_refused_whole() {
    for spec in ["hosts: [{name: a, osds: 9}]", "hosts: [{name: d, zone: a}]"] {
        let refusal = Plan::new(&Goal::Apply(Spec::parse(spec).unwrap()), &facts()).unwrap_err();
        assert_eq!(refusal.errno, Errno::EINVAL);
    }
}

#[test]
fn only_osds_that_are_down_or_a_spec_that_says_so_skip_the_checks() {
    let (mut facts, usual, all) = (facts(), Policy::default(), ids([0, 1, 2]));
    assert_eq!(usual.unchecked_batch(&all, &facts.map, 3), None);
    assert_eq!(Policy { skip_checks: true, ..usual }.unchecked_batch(&all, &facts.map, 3), Some(ids([0])));
    osd(&mut facts, 2).up = false;
    assert_eq!(usual.unchecked_batch(&all, &facts.map, 3), Some(ids([2])));
}

#[test]
fn failing_checks_are_overruled_only_if_the_spec_says_so_and_only_after_its_time() {
    let (usual, not_yet) = (Policy::default(), Error::new(Errno::EAGAIN, "recovery must get further"));
    let (bold, soon, late) =
        (Policy { continue_if_unhealthy: true, ..usual }, Duration::ZERO, usual.patience);
    assert_eq!(usual.recourse(&not_yet, late, false), Recourse::Wait);
    assert_eq!(usual.recourse(&not_yet, soon, true), Recourse::Wait);
    assert_eq!(usual.recourse(&not_yet, late, true), Recourse::GiveUp);
    assert_eq!(usual.recourse(&Error::new(Errno::EBUSY, "never"), soon, false), Recourse::GiveUp);
    assert_eq!(bold.recourse(&not_yet, soon, false), Recourse::Wait);
    assert_eq!(bold.recourse(&not_yet, late, false), Recourse::Force);
}
