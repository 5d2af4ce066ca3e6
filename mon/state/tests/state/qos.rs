//! Limits on the rates of pools and keys.

use spirula_osdmap::RateLimit;

use super::*;

#[test]
fn limits_wait_for_the_release_and_then_reach_the_map() {
    let mut cluster = Cluster::at_release(Release(1), 3, 3).with_pool(8);
    cluster.command("auth get-or-create", json!({"entity": "client.a"}));
    let set = |var: &str, val: &str| json!({"pool": "data", "entity": "client.a", "var": var, "val": val});
    let prefixes = ["osd pool set", "auth set-qos"];
    for prefix in prefixes {
        cluster.refuses(prefix, set("qos_iops_limit", "5"), Errno::EPERM, "require-osd-release");
    }
    cluster.require_latest();
    for prefix in prefixes {
        cluster.refuses(prefix, set("qos_iops_limit", "-1"), Errno::EINVAL, "qos_iops_limit must be a count");
        cluster.refuses(prefix, set("qos_bps_limit", "fast"), Errno::EINVAL, "cannot be qos_bps_limit");
        cluster.refuses(prefix, set("qos_limit", "1"), Errno::EINVAL, "qos_bps_limit");
        cluster.command(prefix, set("qos_iops_limit", "2K"));
        cluster.command(prefix, set("qos_bps_limit", "1M"));
    }
    cluster.mon.restart();
    let (map, limit) = (cluster.mon.map(), RateLimit { iops: 2000, bps: 1 << 20 });
    assert_eq!((map.pool_named("data").unwrap().qos, map.key_qos["client.a"]), (limit, limit));
    for prefix in ["osd pool get", "auth get-qos"] {
        assert_eq!(cluster.command(prefix, set("all", "")).data["qos_iops_limit"], 2000);
    }
}

#[test]
fn only_a_clients_key_has_limits_and_they_go_with_it() {
    let mut cluster = Cluster::new(1, 1);
    let set = |entity: &str| json!({"entity": entity, "var": "qos_iops_limit", "val": "5"});
    cluster.refuses("auth set-qos", set("client.a"), Errno::ENOENT, "has no key");
    for entity in ["client.a", "osd.0"] {
        cluster.command("auth get-or-create", json!({"entity": entity}));
    }
    cluster.refuses("auth set-qos", set("osd.0"), Errno::EINVAL, "is a daemon");
    cluster.command("auth set-qos", set("client.a"));
    cluster.command("auth rotate", json!({"entity": "client.a"}));
    assert_eq!(cluster.mon.map().key_qos.len(), 1);
    cluster.command("auth rm", json!({"entity": "client.a"}));
    assert!(cluster.mon.map().key_qos.is_empty());
}
