//! Profiles, pools, their flags and their snapshots.

use serde_json::{Value, json};
use spirula_ops::Errno;
use spirula_ops::mon::Boot;
use spirula_osdmap::{Layout, Level, PoolFlags, PoolId, Release, SnapId};

use crate::{Cluster, assert_refused, boot_of, command_request};

const SET_PROFILE: &str = "osd erasure-code-profile set";

fn setting(pool: &str, var: &str, val: impl Into<Value>) -> Value {
    json!({"pool": pool, "var": var, "val": val.into()})
}

#[test]
fn impossible_profiles_are_refused() {
    let mut cluster = Cluster::new(0, 1);
    for (pair, words) in [
        ("k=1", "from 2 to 16"),
        ("k=17", "from 2 to 16"),
        ("m=0", "from 1 to 4"),
        ("m=five", "from 1 to 4"),
        ("stripe_unit=1000", "multiple of 4096"),
        ("stripe_unit=8G", "up to 4M"),
        ("crush-failure-domain=shelf", "use osd, host"),
        ("crush-failure-domain=root", "only one root"),
        ("kk=2", "no \"kk\""),
        ("k", "k=4"),
    ] {
        cluster.refuses(SET_PROFILE, json!({"name": "p", "profile": [pair]}), Errno::EINVAL, words);
    }
    cluster.refuses(
        SET_PROFILE,
        json!({"name": "p", "profile": ["plugin=clay"]}),
        Errno::EOPNOTSUPP,
        "not supported",
    );
}

#[test]
fn a_profile_in_use_cannot_change() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    cluster.command(SET_PROFILE, json!({"name": "p", "profile": ["m=1", "k=2"]}));
    cluster.refuses(
        SET_PROFILE,
        json!({"name": "p", "profile": ["k=3"], "force": true}),
        Errno::EBUSY,
        "pool data",
    );
    cluster.refuses("osd erasure-code-profile rm", json!({"name": "p"}), Errno::EBUSY, "pool data");
    cluster.refuses(SET_PROFILE, json!({"name": "default", "profile": ["k=3"]}), Errno::EPERM, "--force");
    assert_eq!(cluster.command("osd erasure-code-profile get", json!({"name": "p"})).data["m"], "1");
}

#[test]
fn a_pool_needs_enough_domains_and_not_too_many_pgs() {
    let mut cluster = Cluster::new(6, 3);
    let create =
        |pgs: u32| json!({"pool": "a", "pg_num": pgs, "pool_type": "erasure", "erasure_code_profile": "p"});
    cluster.refuses("osd pool create", create(8), Errno::ENOENT, "profile \"p\" does not exist");
    cluster.command(SET_PROFILE, json!({"name": "p", "profile": ["k=4", "m=2"]}));
    cluster.refuses("osd pool create", create(8), Errno::EINVAL, "needs 6 hosts");
    let profile = ["k=4", "m=2", "crush-failure-domain=osd", "stripe_unit=64K"];
    cluster.command(SET_PROFILE, json!({"name": "p", "profile": profile, "force": true}));
    cluster.refuses("osd pool create", create(0), Errno::EINVAL, "pg_num");
    cluster.refuses("osd pool create", create(501), Errno::ERANGE, "mon_max_pg_per_osd");

    let epoch = cluster.command("osd pool create", create(500)).epoch;
    let pool = cluster.mon.map().pool_named("a").unwrap();
    assert_eq!(
        (pool.created, pool.min_size, pool.flags, pool.failure_domain),
        (epoch, 5, PoolFlags::ALL, Level::Osd)
    );
    assert_eq!(pool.layout, Layout::Erasure { k: 4, m: 2, stripe_unit: 65_536 });
    assert_eq!(cluster.command("osd pool create", create(500)).data["created"], false);
    cluster.refuses(
        "osd pool create",
        json!({"pool": "a", "pool_type": "replicated"}),
        Errno::EEXIST,
        "another layout",
    );
}

#[test]
fn removal_needs_the_name_twice_and_never_frees_the_id() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    cluster.command("osd pool rename", json!({"srcpool": "data", "destpool": "old é"}));
    let remove = |second: &str, sure: bool| json!({"pool": "old é", "pool2": second, "yes_i_really_really_mean_it": sure});
    cluster.refuses("osd pool rm", remove("old", true), Errno::EPERM, "name twice");
    cluster.refuses("osd pool rm", remove("old é", false), Errno::EPERM, "--yes-i-really-really-mean-it");
    cluster.command("osd pool rm", remove("old é", true));
    cluster.command("osd pool create", json!({"pool": "old é"}));
    assert!(cluster.mon.map().pools.keys().eq(&[PoolId(2)]));
}

#[test]
fn a_pool_with_nodelete_is_kept_through_a_rename_and_a_restart() {
    let mut cluster = Cluster::at_release(Release(1), 3, 3).with_pool(8);
    cluster.refuses("osd pool set", setting("data", "nodelete", true), Errno::EPERM, "require-osd-release");
    cluster.require_latest();
    cluster.refuses("osd pool set", setting("data", "nodelete", "perhaps"), Errno::EINVAL, "nodelete");
    cluster.command("osd pool set", setting("data", "nodelete", 1));
    cluster.command("osd pool rename", json!({"srcpool": "data", "destpool": "kept"}));
    cluster.mon.restart();
    let remove = json!({"pool": "kept", "pool2": "kept", "yes_i_really_really_mean_it": true});
    for prefix in ["osd pool rm", "osd pool delete"] {
        cluster.refuses(prefix, remove.clone(), Errno::EPERM, "nodelete");
    }
    assert_eq!(
        cluster.command("osd pool get", json!({"pool": "kept", "var": "nodelete"})).data["nodelete"],
        true
    );
    let listed = cluster.command("osd pool ls", json!({"detail": "detail"})).data;
    assert!(listed[0]["flags_names"].as_str().unwrap().contains("nodelete"));
    cluster.command("osd pool set", setting("kept", "nodelete", false));
    assert_eq!(cluster.command("osd pool rm", remove).data["removed"], true);
}

#[test]
fn omap_needs_the_other_flags_and_every_osd_at_its_release() {
    let mut cluster = Cluster::at_release(Release::OMAP, 4, 4);
    let old = |id| Boot { release: Release(0), ..boot_of(id, id) };
    cluster.boot(old(1)).unwrap();
    cluster.boot(old(3)).unwrap();
    cluster.command("osd down", json!({"ids": 3}));
    cluster.refuses(
        "osd pool create",
        json!({"pool": "a", "pool_type": "erasure"}),
        Errno::EPERM,
        "osd.1, osd.3",
    );
    cluster.command("osd pool create", json!({"pool": "a", "pool_type": "erasure", "append_only": true}));
    assert_eq!(cluster.mon.map().pool_named("a").unwrap().flags, PoolFlags::APPEND_ONLY);
    for flag in ["allow_ec_overwrites", "allow_ec_optimizations"] {
        cluster.refuses(
            "osd pool set",
            setting("a", "supports_omap", true),
            Errno::EINVAL,
            "set those first",
        );
        cluster.command("osd pool set", setting("a", flag, "true"));
        cluster.refuses("osd pool set", setting("a", flag, "false"), Errno::EINVAL, "cannot be turned off");
    }
    cluster.boot(boot_of(1, 1)).unwrap();
    cluster.refuses("osd pool set", setting("a", "supports_omap", true), Errno::EPERM, "older: osd.3");
    cluster.boot(boot_of(3, 3)).unwrap();
    cluster.command("osd pool set", setting("a", "supports_omap", true));
    assert_refused(cluster.boot(old(3)), Errno::EPERM, "upgrade it");
    cluster.refuses(
        "osd pool set",
        setting("a", "supports_omap", false),
        Errno::EINVAL,
        "cannot be turned off",
    );
}

#[test]
fn settings_keep_to_their_ranges() {
    let mut cluster = Cluster::new(4, 4).with_pool(8);
    cluster.command("osd pool create", json!({"pool": "copies", "pg_num": 8}));
    for (pool, var, val, errno, words) in [
        ("data", "min_size", 1, Errno::EINVAL, "from 2 to 3"),
        ("data", "size", 4, Errno::EOPNOTSUPP, "k+m"),
        ("data", "pg_num", 16, Errno::EOPNOTSUPP, "not supported"),
        ("data", "recovery_priority", 11, Errno::EINVAL, "from -10 to 10"),
        ("data", "colour", 1, Errno::EINVAL, "min_size"),
        ("copies", "size", 5, Errno::EINVAL, "needs 5 hosts"),
        ("copies", "size", 1, Errno::EPERM, "one copy"),
        ("none", "size", 1, Errno::ENOENT, "does not exist"),
    ] {
        cluster.refuses("osd pool set", setting(pool, var, val), errno, words);
    }
    cluster.command("osd pool set", setting("copies", "size", 2));
    cluster.command("osd pool set", setting("copies", "recovery_priority", "-10"));
    let all = cluster.command("osd pool get", json!({"pool": "copies", "var": "all"})).data;
    assert_eq!([&all["size"], &all["min_size"], &all["recovery_priority"]], [2, 1, -10]);
}

#[test]
fn the_two_kinds_of_snapshot_are_never_mixed() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    cluster.command("osd pool create", json!({"pool": "images"}));
    let named = json!({"pool": "data", "snap": "s"});
    assert_eq!(cluster.command("osd pool mksnap", named.clone()).data["snapid"], 1);
    cluster.refuses("osd pool mksnap", named.clone(), Errno::EEXIST, "already has");
    cluster.command("osd pool rmsnap", named.clone());
    cluster.refuses("osd pool rmsnap", named.clone(), Errno::ENOENT, "no snapshot");
    assert_eq!(cluster.command("osd pool mksnap", named.clone()).data["snapid"], 2);
    cluster.refuses("osd pool selfmanaged-snap create", named, Errno::EINVAL, "cannot be mixed");

    cluster.command("osd pool selfmanaged-snap create", json!({"pool_id": 2}));
    cluster.refuses("osd pool mksnap", json!({"pool_id": 2, "snap": "s"}), Errno::EINVAL, "cannot be mixed");
    cluster.refuses(
        "osd pool selfmanaged-snap rm",
        json!({"pool_id": 2, "snapid": 2}),
        Errno::ENOENT,
        "never had",
    );
    cluster.command("osd pool selfmanaged-snap rm", json!({"pool_id": 2, "snapid": 1}));
    assert!(cluster.mon.map().pools.values().all(|pool| pool.snaps.is_removed(SnapId(1))));
}

#[test]
fn self_managed_snapshots_follow_removed_pool_snapshots_once_every_osd_knows() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    let named = json!({"pool": "data", "snap": "s"});
    assert!(cluster.command("osd pool mksnap", named.clone()).message.contains("Warning: `rbd snap create`"));
    cluster.command("osd pool rmsnap", named.clone());

    // The second snapshot id could be used as early as the first, so its answer must wait too.
    let command = json!({"prefix": "osd pool selfmanaged-snap create", "pool": "data"});
    let requests = [(); 2].map(|()| command_request(&command));
    cluster.silent.insert(2);
    let tickets = requests.clone().map(|request| cluster.submit(request));
    let mut answers = (0..8).flat_map(|_| cluster.tick());
    assert!(!answers.any(|(ticket, answer)| tickets.contains(&ticket) && answer.is_ok()));
    let waiting = cluster.ask_once(requests[0].clone()).unwrap_err().message;
    assert!(waiting.contains("osd.2") && !waiting.contains("blocklist"), "{waiting}");
    cluster.silent.clear();
    assert_eq!(requests.map(|request| cluster.ask(request).unwrap().data["snapid"].clone()), [2, 3]);
    let snaps = &cluster.mon.map().pool_named("data").unwrap().snaps;
    assert_eq!([1, 2, 3].map(|id| snaps.is_removed(SnapId(id))), [true, false, false]);
    cluster.refuses("osd pool mksnap", named, Errno::EINVAL, "cannot be mixed");
}

#[test]
fn a_setting_that_cannot_change_comes_with_no_advice_that_loses_data() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    for var in ["pg_num", "pgp_num", "crush_failure_domain", "erasure_code_profile"] {
        cluster.refuses("osd pool set", setting("data", var, 16), Errno::EOPNOTSUPP, "`spirula rbd export`");
    }
}

#[test]
fn applications_carry_metadata() {
    let mut cluster = Cluster::new(3, 3).with_pool(8);
    let entry = json!({"pool": "data", "app": "rbd", "key": "k", "value": "v"});
    cluster.refuses("osd pool application set", entry.clone(), Errno::ENOENT, "enable it first");
    cluster.command("osd pool application enable", entry.clone());
    cluster.refuses(
        "osd pool application enable",
        json!({"pool": "data", "app": "s3"}),
        Errno::EPERM,
        "used by rbd",
    );
    cluster.command("osd pool application set", entry);
    assert_eq!(
        cluster.command("osd pool application get", json!({})).data,
        json!({"data": {"rbd": {"k": "v"}}})
    );
}
