//! Queries, the tree, configuration and keys, and what holds for every command.

use serde_json::{Value, json};
use spirula_commands::{MonChange, MonQuery, Spec};
use spirula_mon_state::{Rejected, State};
use spirula_ops::Errno;

use crate::{Cluster, command_request};

#[test]
fn dump_and_map_use_the_field_names_of_ceph() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    cluster.command("osd set", json!({"key": "norecover"}));
    cluster.command("osd set-group", json!({"flags": "noout,nodown", "who": ["host1"]}));
    let epoch = cluster.command("osd down", json!({"ids": 1})).epoch;
    let dump = cluster.command("osd dump", json!({})).data;
    assert_eq!((&dump["epoch"], &dump["flags"]), (&json!(epoch), &json!("norecover")));
    assert_eq!(dump["crush_node_flags"], json!({"host1": ["noout", "nodown"]}));
    let fields =
        ["osd", "up", "in", "up_from", "up_thru", "down_at", "lost_at"].map(|name| &dump["osds"][1][name]);
    assert_eq!(fields, [1, 0, 1, 2, 0, epoch.0, 0]);
    assert_eq!(dump["pools"][0]["pool_name"], "data");

    let mapped = cluster.command("osd map", json!({"pool": "data", "object": "x"})).data;
    let mut acting: Vec<u64> = serde_json::from_value(mapped["acting"].clone()).unwrap();
    acting.sort_unstable();
    assert_eq!(acting, [0, 2, 2_147_483_647]);
    assert_eq!(cluster.command("pg map", json!({"pgid": mapped["pgid"]})).data["up"], mapped["up"]);
}

#[test]
fn the_tree_is_rearranged_whole_or_not_at_all() {
    let mut cluster = Cluster::new(2, 2);
    cluster.command("osd crush add-bucket", json!({"name": "r1", "type": "rack", "args": ["zone=x"]}));
    cluster.command("osd crush move", json!({"name": "host1", "args": ["rack=r1", "root=default"]}));
    cluster.command("osd crush reweight", json!({"name": "osd.1", "weight": 2.5}));
    for (name, location, words) in [
        ("r1", ["host=host0", "zone=y"], "cannot go inside"),
        ("host0", ["rack=r1", "zone=y"], "r1 is not in y"),
    ] {
        cluster.refuses("osd crush move", json!({"name": name, "args": location}), Errno::EINVAL, words);
    }
    cluster.refuses(
        "osd crush add-bucket",
        json!({"name": "ssd", "type": "root"}),
        Errno::EOPNOTSUPP,
        "second root",
    );
    cluster.refuses("osd crush rm", json!({"name": "r1"}), Errno::EBUSY, "not empty");
    cluster.refuses("osd out", json!({"ids": [0, 9]}), Errno::ENOENT, "osd.9");

    let tree = cluster.command("osd tree", json!({})).data;
    let nodes = tree["nodes"].as_array().unwrap();
    assert!(
        nodes.iter().map(|node| &node["name"]).eq(["default", "host0", "osd.0", "x", "r1", "host1", "osd.1"])
    );
    assert_eq!(
        (&nodes[0]["crush_weight"], &nodes[5]["children"], &nodes[6]["status"]),
        (&json!(3.5), &json!([1]), &json!("up"))
    );
}

#[test]
fn the_most_specific_setting_wins_and_bad_ones_are_refused() {
    let mut cluster = Cluster::new(0, 1);
    let set = |who: &str, name: &str, value: &str| json!({"who": who, "name": name, "value": value});
    let get = |cluster: &mut Cluster, who| {
        cluster.command("config get", json!({"who": who, "key": "osd_max_backfills"})).data
    };
    cluster.command("config set", set("osd.1", "osd max-backfills", "3"));
    cluster.command("config set", set("osd", "osd_max_backfills", "2"));
    assert_eq!(["osd.1", "osd.2", "mon"].map(|who| get(&mut cluster, who)), ["3", "2", "1"]);
    cluster.refuses("config set", set("osd", "osd_max_backfils", "2"), Errno::EINVAL, "osd_max_backfills");
    cluster.refuses("config set", set("osd", "osd_max_backfills", "many"), Errno::EINVAL, "many");
    cluster.refuses("config set", set("global", "mon_host", "x:1"), Errno::EINVAL, "configuration file");
    cluster.command("config rm", json!({"who": "osd.1", "name": "osd_max_backfills"}));
    let left = json!([{"section": "osd", "name": "osd_max_backfills", "value": "2"}]);
    assert_eq!(cluster.command("config dump", json!({})).data, left);
}

#[test]
fn of_two_swaps_in_one_round_one_wins_and_its_retry_still_does() {
    let mut cluster = Cluster::new(0, 1);
    let swap = |val| command_request(&json!({"prefix": "config-key cas", "key": "k", "val": val}));
    let first = swap("a");
    cluster.submit(first.clone());
    assert_eq!(cluster.ask(swap("b")).unwrap_err().errno, Errno::ECANCELED);
    cluster.mon.restart();
    cluster.ask(first).unwrap();
    assert_eq!(cluster.command("config-key dump", json!({})).data, json!({"k": "a"}));
    cluster.refuses(
        "config-key set",
        json!({"key": "k", "val": "x".repeat((1 << 20) + 1)}),
        Errno::E2BIG,
        "bytes",
    );
    cluster.command("config-key cas", json!({"key": "k", "expect": "a"}));
    cluster.refuses("config-key get", json!({"key": "k"}), Errno::ENOENT, "does not exist");
}

#[test]
fn a_proposal_from_an_older_state_changes_nothing() {
    let mut cluster = Cluster::new(1, 1);
    let mut state = cluster.mon.state().clone();
    let [first, second] = ["noout", "nodown"].map(|key| {
        cluster.submit(command_request(&json!({"prefix": "osd set", "key": key})));
        cluster.mon.leader.round(&state, cluster.now).proposal.unwrap()
    });
    assert_eq!((state.apply(&first), state.apply(&second)), (Ok(()), Err(Rejected::Overtaken)));
    assert_eq!(state.map().flags.len(), 1);
}

/// Every command, with arguments drawn from good values and awkward ones.
#[test]
fn no_arguments_cause_a_panic_or_an_invalid_map_or_change_anything_when_refused() {
    let names = "pool pool2 pool_id pg_num pool_type erasure_code_profile size var val id ids weight key who flags \
                 name type args profile app value snap snapid addr expire object pgid epoch srcpool destpool \
                 force yes_i_really_mean_it yes_i_really_really_mean_it blocklistop expect append_only";
    let values = json!([
        null,
        true,
        true,
        0,
        1,
        1,
        2,
        -1,
        1e308,
        u64::MAX,
        "",
        "data",
        "data",
        "p",
        "erasure",
        "host0",
        "osd.1",
        "rack",
        "default",
        "size",
        "min_size",
        "noout",
        "all",
        "add",
        "1.0",
        "é\0",
        "NaN",
        {},
        [[]],
        ["rack=r"],
        ["k=3"],
        ["host=h"],
    ]);
    let (values, mut random, mut accepted) = (values.as_array().unwrap(), 1_u64, 0);
    let mut cluster = Cluster::new(4, 4).with_pool(4);
    for round in 0..150 {
        if round % 10 == 0 {
            cluster = Cluster::new(4, 4).with_pool(4);
        }
        for prefix in [MonQuery::SPECS, MonChange::SPECS].into_iter().flatten().flat_map(Spec::names) {
            let draw = |name: &str| {
                random =
                    random.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
                (random >> 62 > 0)
                    .then(|| (name.to_owned(), values[(random >> 33) as usize % values.len()].clone()))
            };
            let (args, version) =
                (Value::from_iter(names.split(' ').filter_map(draw)), cluster.mon.state().version());
            match cluster.try_command(&prefix, args.clone()) {
                Ok(_) => accepted += 1,
                // Not a refusal: the blocklist has changed, and OSDs that are down may not know it.
                Err(error) if error.errno == Errno::EINPROGRESS && prefix.starts_with("osd blocklist") => {}
                Err(error) => assert_eq!(cluster.mon.state().version(), version, "{prefix} {args}: {error}"),
            }
        }
    }
    assert!(accepted > 1000, "{accepted}");
    let stored = rmp_serde::to_vec_named(cluster.mon.state()).unwrap();
    assert_eq!(rmp_serde::from_slice::<State>(&stored).unwrap(), *cluster.mon.state());
}
