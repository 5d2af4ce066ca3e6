//! Queries that show the OSDMap, under Ceph's field names.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_commands::{OsdDump, OsdFind, OsdLs, OsdMapObject, OsdPoolLs, OsdTree, PgMap, Text};
use spirula_ops::mon::Run;
use spirula_ops::{Errno, Error};
use spirula_osdmap::{
    Epoch, Fullness, Layout, Level, ObjectId, Osd, OsdId, OsdMap, PgId, Pool, SnapMode, Tree, osd_numbers,
};

use super::args::{find_pool, invalid, osd_named};
use super::{View, profiles};

/// The map that `epoch` names, else the newest.
fn map_at<'a>(view: &View<'a>, epoch: &Option<Text<u32>>) -> Result<&'a OsdMap, Error> {
    let maps = view.state.maps();
    let Some(epoch) = epoch else { return Ok(maps.newest()) };
    match maps.get(Epoch(epoch.within("epoch", 0..=u32::MAX)?)) {
        Some(map) => Ok(map),
        None => {
            refuse!(ENOENT, "the monitors keep epochs {} to {}", maps.oldest().epoch, maps.newest().epoch)
        }
    }
}

pub(super) fn list_osds(view: &View, args: &OsdLs) -> Result<Value, Error> {
    Ok(json!(Vec::from_iter(map_at(view, &args.epoch)?.osds.keys())))
}

pub(super) fn dump(view: &View, args: &OsdDump) -> Result<Value, Error> {
    let (map, records) = (map_at(view, &args.epoch)?, &view.state.records);
    let flags: Vec<_> = map.flags.iter().map(ToString::to_string).collect();
    let flagged = map.tree.buckets.iter().filter(|(_, bucket)| !bucket.flags.is_empty());
    let osds = map.osds.iter().map(|(id, osd)| describe_osd(*id, osd, records.auto_out.contains_key(id)));
    let pg_temp =
        map.pg_temp.iter().map(|(pg, osds)| json!({"pgid": pg.to_string(), "osds": osd_numbers(osds)}));
    let blocklist = map.blocklist.iter().map(|(client, until)| (client.to_string(), until.to_iso()));
    let profiles =
        records.profiles.iter().map(|(name, profile)| (name.clone(), profiles::describe(*profile)));
    Ok(json!({
        "epoch": map.epoch,
        "fsid": map.fsid,
        "flags": flags.join(","),
        "flags_set": flags,
        "full_ratio": map.full_ratios.full.as_f64(),
        "backfillfull_ratio": map.full_ratios.backfillfull.as_f64(),
        "nearfull_ratio": map.full_ratios.nearfull.as_f64(),
        "require_osd_release": format!("spirula-{}", map.required_release),
        "max_osd": map.osds.keys().next_back().map_or(0, |id| id.0 + 1),
        "pools": Value::from_iter(map.pools.values().map(|pool| describe_pool(map, pool))),
        "osds": Value::from_iter(osds),
        "pg_temp": Value::from_iter(pg_temp),
        "blocklist": Value::from_iter(blocklist),
        "erasure_code_profiles": Value::from_iter(profiles),
        "crush_node_flags": Value::from_iter(flagged.map(|(name, bucket)| (name.clone(), json!(bucket.flags)))),
    }))
}

fn words<const N: usize>(candidates: [(&str, bool); N]) -> Vec<String> {
    candidates.into_iter().filter(|(_, holds)| *holds).map(|(word, _)| word.to_owned()).collect()
}

fn describe_osd(id: OsdId, osd: &Osd, auto_out: bool) -> Value {
    let mut state = words([("autoout", auto_out), ("exists", true), ("up", osd.up), ("stop", osd.stopped)]);
    state.extend((osd.fullness > Fullness::Roomy).then(|| osd.fullness.to_string()));
    state.extend(osd.flags.iter().map(ToString::to_string));
    json!({
        "osd": id,
        "uuid": osd.uuid,
        "up": u8::from(osd.up),
        "in": u8::from(osd.is_in()),
        "weight": osd.reweight.as_f64(),
        "last_clean_begin": osd.last_clean.0,
        "last_clean_end": osd.last_clean.1,
        "up_from": osd.up_from,
        "up_thru": osd.up_thru,
        "down_at": osd.down_at,
        "lost_at": osd.lost_at,
        "restored_at": osd.restored_at.unwrap_or_default(),
        "created_at": osd.created_at,
        "public_addr": osd.address,
        "host": osd.host,
        "release": osd.release,
        "state": state,
    })
}

fn describe_pool(map: &OsdMap, pool: &Pool) -> Value {
    let fullness = map.fullest().map_or(Fullness::Roomy, |(level, _)| level);
    let (kind, stripe_width) = match pool.layout {
        Layout::Replicated { .. } => (1, 0),
        Layout::Erasure { k, stripe_unit, .. } => (3, u32::from(k) * stripe_unit),
    };
    let is_erasure = pool.layout.is_erasure();
    let flags = words([
        ("full", fullness == Fullness::Full || pool.quota.is_reached),
        ("full_quota", pool.quota.is_reached),
        ("backfillfull", fullness == Fullness::Backfillfull),
        ("nearfull", fullness == Fullness::Nearfull),
        ("ec_overwrites", is_erasure && pool.flags.overwrites),
        ("ec_optimizations", is_erasure && pool.flags.optimizations),
        ("supports_omap", pool.flags.omap),
        ("nodelete", pool.nodelete),
        ("pool_snaps", pool.snaps.mode == SnapMode::Pool),
        ("selfmanaged_snaps", pool.snaps.mode == SnapMode::SelfManaged),
    ]);
    let named = pool.snaps.live.iter().filter(|_| pool.snaps.mode == SnapMode::Pool);
    let snaps =
        named.map(|(id, snap)| json!({"snapid": id, "stamp": snap.taken.to_iso(), "name": snap.name}));
    json!({
        "pool": pool.id,
        "pool_id": pool.id,
        "pool_name": pool.name,
        "type": kind,
        "size": pool.layout.size(),
        "min_size": pool.min_size,
        "pg_num": pool.pg_num,
        "pg_placement_num": pool.pg_num,
        "flags_names": flags.join(","),
        "crush_failure_domain": pool.failure_domain,
        "erasure_code_profile": pool.profile.as_deref().unwrap_or_default(),
        "stripe_width": stripe_width,
        "quota_max_bytes": pool.quota.max_bytes,
        "quota_max_objects": pool.quota.max_objects,
        "snap_mode": if pool.snaps.mode == SnapMode::Pool { "pool" } else { "selfmanaged" },
        "snap_seq": pool.snaps.seq,
        "pool_snaps": Value::from_iter(snaps),
        "options": {"recovery_priority": pool.recovery_priority},
        "application_metadata": pool.applications,
    })
}

pub(super) fn list_pools(view: &View, args: &OsdPoolLs) -> Value {
    let detail = args.detail.as_ref().is_some_and(|detail| detail != "false");
    let pools = view.state.map().pools.values();
    pools.map(|pool| if detail { describe_pool(view.state.map(), pool) } else { json!(pool.name) }).collect()
}

pub(super) fn numbered_pools(view: &View) -> Value {
    view.state.map().pools.values().map(|pool| json!({"poolnum": pool.id, "poolname": pool.name})).collect()
}

pub(super) fn stat(view: &View) -> Value {
    let map = view.state.map();
    json!({
        "epoch": map.epoch,
        "num_osds": map.osds.len(),
        "num_up_osds": map.osds.values().filter(|osd| osd.up).count(),
        "num_in_osds": map.osds.values().filter(|osd| osd.is_in()).count(),
        "num_remapped_pgs": map.pg_temp.len(),
        "oldest_map": view.state.maps().oldest().epoch,
    })
}

/// Lists the nodes depth first, which is the order in which they are printed.
pub(super) fn tree(view: &View, args: &OsdTree) -> Result<Value, Error> {
    let map = map_at(view, &args.epoch)?;
    let mut children = BTreeMap::<_, Vec<_>>::new();
    for (name, bucket) in &map.tree.buckets {
        children.entry(bucket.parent.as_deref()).or_default().push(Node::Bucket(name));
    }
    for (id, osd) in &map.osds {
        children.entry(Some(osd.host.as_str())).or_default().push(Node::Osd(*id, osd));
    }
    let mut nodes = Vec::new();
    walk(map, &children, Node::Bucket(Tree::ROOT), 0, &mut nodes);
    Ok(json!({"nodes": nodes, "stray": []}))
}

#[derive(Clone, Copy)]
enum Node<'a> {
    Bucket(&'a str),
    Osd(OsdId, &'a Osd),
}

/// Appends a node and all that is below it to `nodes`, and returns the node's id and weight.
fn walk<'a>(
    map: &OsdMap,
    children: &BTreeMap<Option<&'a str>, Vec<Node<'a>>>,
    node: Node<'a>,
    depth: usize,
    nodes: &mut Vec<Value>,
) -> (i64, f64) {
    match node {
        Node::Osd(id, osd) => {
            let (status, weight) = (if osd.up { "up" } else { "down" }, osd.crush_weight.as_f64());
            nodes.push(json!({
                "id": id, "name": id.to_string(), "type": Level::Osd, "depth": depth, "exists": 1,
                "crush_weight": weight, "status": status, "reweight": osd.reweight.as_f64(),
            }));
            (id.0.into(), weight)
        }
        Node::Bucket(name) => {
            let (bucket, place) = (&map.tree.buckets[name], nodes.len());
            nodes.push(Value::Null);
            let below = children.get(&Some(name)).into_iter().flatten();
            let (ids, weights): (Vec<_>, Vec<_>) =
                below.map(|it| walk(map, children, *it, depth + 1, nodes)).unzip();
            let weight = weights.iter().fold(0.0, |sum, weight| sum + weight);
            nodes[place] = json!({
                "id": bucket.id, "name": name, "type": bucket.level, "depth": depth,
                "crush_weight": weight, "children": ids,
            });
            (bucket.id.into(), weight)
        }
    }
}

pub(super) fn find(view: &View, args: &OsdFind) -> Result<Value, Error> {
    let map = view.state.map();
    let id = osd_named(map, args.id.as_str())?;
    let osd = &map.osds[&id];
    let location =
        map.tree.ancestry(&osd.host).map(|(name, bucket)| (bucket.level.to_string(), name.clone()));
    let (used, total) = view.osds.disk(Run { osd: id, up_from: osd.up_from }).unzip();
    Ok(json!({
        "osd": id, "addr": osd.address, "osd_fsid": osd.uuid, "host": osd.host,
        "crush_location": Value::from_iter(location), "bytes_used": used, "bytes_total": total,
    }))
}

fn describe_mapping(map: &OsdMap, pg: PgId) -> Result<Value, Error> {
    let missing = || Error::new(Errno::ENOENT, format!("PG {pg} does not exist; see `spirula pg ls`"));
    let (pool, mapping) = map.pool(pg.pool).zip(map.mapping(pg)).ok_or_else(missing)?;
    let up = pool.layout.members(&mapping.up);
    let up_primary = up.min_by_key(|member| !pool.layout.is_primary_capable(member.shard));
    let [up_primary, acting_primary] =
        [up_primary, mapping.primary].map(|it| it.map_or(-1, |it| i64::from(it.osd.0)));
    Ok(json!({
        "epoch": map.epoch, "pool": pool.name, "pool_id": pool.id, "pgid": pg.to_string(),
        "up": osd_numbers(&mapping.up), "up_primary": up_primary,
        "acting": osd_numbers(&mapping.acting), "acting_primary": acting_primary,
    }))
}

pub(super) fn map_pg(view: &View, args: &PgMap) -> Result<Value, Error> {
    let text = args.pgid.as_str();
    let pg = text.parse().map_err(|_| invalid(format!("{text:?} is not a PG; write it as 1.2f")))?;
    describe_mapping(view.state.map(), pg)
}

pub(super) fn map_object(view: &View, args: &OsdMapObject) -> Result<Value, Error> {
    let (pool, name) = (find_pool(view.state.map(), &args.pool)?, &args.object);
    let object = ObjectId::new(args.nspace.as_deref().unwrap_or_default().as_bytes(), name.as_bytes())?;
    let mut mapping = describe_mapping(view.state.map(), pool.pg_of(&object))?;
    mapping["objname"] = json!(name);
    mapping["raw_pgid"] = json!(PgId { pool: pool.id, seed: object.hash() }.to_string());
    Ok(mapping)
}
