//! Takes each command to its handler.

use serde_json::{Value, json};
use spirula_commands::{MonChange, MonQuery};
use spirula_ops::Error;
use spirula_osdmap::Fullness;

use super::{
    Done, View, applications, auth, blocklist, config, config_key, daemons, dump, osds, pool_settings, pools,
    profiles, qos, release, snaps, space, tree,
};
use crate::draft::Draft;

pub(crate) fn answer(view: &View, query: &MonQuery) -> Result<Value, Error> {
    use MonQuery::*;
    match query {
        Versions(_) => Ok(daemons::versions(view)),
        Version(_) => Ok(daemons::own_version()),
        Fsid(_) => Ok(json!({"fsid": view.state.map().fsid})),
        QuorumStatus(_) | MonStat(_) => Ok(daemons::quorum_status(view)),
        MonDump(args) => daemons::dump_monmap(view, args),
        MgrDump(_) | MgrStat(_) => Ok(daemons::mgrmap(view)),
        MgrServices(_) => Ok(daemons::mgrmap(view)["services"].take()),

        ConfigGet(args) => config::get(view, args),
        ConfigDump(_) => Ok(config::dump(view)),
        ConfigKeyGet(args) => config_key::get(view, &args.key),
        ConfigKeyExists(args) => config_key::get(view, &args.key).map(|_| json!(true)),
        ConfigKeyLs(_) => Ok(config_key::list(view)),
        ConfigKeyDump(args) => Ok(config_key::dump(view, args)),

        AuthGet(args) => Ok(json!([auth::get(view, &args.entity)?])),
        AuthGetKey(args) => auth::get(view, &args.entity),
        AuthGetQos(args) => qos::get_for_key(view, args),
        AuthLs(_) => Ok(auth::list(view)),

        OsdLs(args) => dump::list_osds(view, args),
        OsdStat(_) => Ok(dump::stat(view)),
        OsdTree(args) => dump::tree(view, args),
        OsdDump(args) => dump::dump(view, args),
        OsdFind(args) => dump::find(view, args),
        OsdMapObject(args) => dump::map_object(view, args),
        OsdLspools(_) => Ok(dump::numbered_pools(view)),
        OsdBlocklistLs(_) => Ok(blocklist::entries(view.state.map())),
        PgMap(args) => dump::map_pg(view, args),

        OsdProfileGet(args) => profiles::get(view, args),
        OsdProfileLs(_) => Ok(profiles::names(view)),
        OsdPoolLs(args) => Ok(dump::list_pools(view, args)),
        OsdPoolGet(args) => pool_settings::get(view, args),
        OsdPoolGetQuota(args) => space::get_quota(view, args),
        OsdPoolApplicationGet(args) => applications::get(view, args),
    }
}

/// The caller throws the draft away if this fails, so a handler may fail after it has changed something.
pub(crate) fn apply(draft: &mut Draft, change: &MonChange) -> Result<Done, Error> {
    use MonChange::*;
    match change {
        MgrFail(args) => daemons::fail_mgr(draft, args),

        ConfigSet(args) => config::set(draft, args),
        ConfigRm(args) => config::remove(draft, args),
        ConfigKeySet(args) => {
            config_key::store(draft, &args.key, Some(args.val.as_deref().unwrap_or_default()))
        }
        ConfigKeyCas(args) => config_key::swap(draft, args),
        ConfigKeyRm(args) => config_key::store(draft, &args.key, None),

        AuthGetOrCreate(args) => {
            Ok(Done::showing(json!([auth::get_or_create(draft, &args.entity, &args.caps)?])))
        }
        AuthGetOrCreateKey(args) => auth::get_or_create(draft, &args.entity, &args.caps).map(Done::showing),
        AuthCaps(args) => auth::set_caps(draft, args),
        AuthSetQos(args) => qos::set_for_key(draft, args),
        AuthRotate(args) => auth::rotate(draft, args),
        AuthDropOld(args) => auth::drop_old(draft, args),
        AuthRm(args) => auth::remove(draft, args),

        OsdDown(args) => osds::mark_down(draft, &args.ids),
        OsdOut(args) => osds::mark_out(draft, &args.ids),
        OsdIn(args) => osds::mark_in(draft, &args.ids),
        OsdReweight(args) => osds::reweight(draft, args),
        OsdLost(args) => osds::lost(draft, args),
        OsdPurge(args) => osds::purge(draft, args),
        OsdRequireOsdRelease(args) => release::require(draft, args),
        OsdSet(args) => osds::cluster_flag(draft, &args.key, true),
        OsdUnset(args) => osds::cluster_flag(draft, &args.key, false),
        OsdSetNearfullRatio(args) => space::set_ratio(draft, Fullness::Nearfull, &args.ratio),
        OsdSetBackfillfullRatio(args) => space::set_ratio(draft, Fullness::Backfillfull, &args.ratio),
        OsdSetFullRatio(args) => space::set_ratio(draft, Fullness::Full, &args.ratio),
        OsdSetGroup(args) => osds::group_flags(draft, &args.flags, &args.who, true),
        OsdUnsetGroup(args) => osds::group_flags(draft, &args.flags, &args.who, false),

        OsdCrushAddBucket(args) => tree::add_bucket(draft, args),
        OsdCrushMove(args) => tree::relocate(draft, args),
        OsdCrushReweight(args) => tree::reweight(draft, args),
        OsdCrushRm(args) => tree::remove(draft, args),

        OsdBlocklistAdd(args) => blocklist::add(draft, &args.addr, &args.expire),
        OsdBlocklistRm(args) => blocklist::remove(draft, &args.addr),
        OsdBlocklist(args) => blocklist::add_or_remove(draft, args),
        OsdBlocklistClear(_) => blocklist::clear(draft),

        OsdProfileSet(args) => profiles::set(draft, args),
        OsdProfileRm(args) => profiles::remove(draft, args),

        OsdPoolCreate(args) => pools::create(draft, args),
        OsdPoolSet(args) => pool_settings::set(draft, args),
        OsdPoolSetQuota(args) => space::set_quota(draft, args),
        OsdPoolRename(args) => pools::rename(draft, args),
        OsdPoolRm(args) => pools::remove(draft, &args.pool, &args.pool2, &args.yes_i_really_really_mean_it),
        OsdPoolDelete(args) => {
            pools::remove(draft, &args.pool, &args.pool2, &args.yes_i_really_really_mean_it)
        }

        OsdPoolMksnap(args) => snaps::create_named(draft, args),
        OsdPoolRmsnap(args) => snaps::remove_named(draft, args),
        OsdPoolSelfmanagedSnapCreate(args) => snaps::create_self_managed(draft, args),
        OsdPoolSelfmanagedSnapRm(args) => snaps::remove_self_managed(draft, args),

        OsdPoolApplicationEnable(args) => applications::enable(draft, args),
        OsdPoolApplicationDisable(args) => applications::disable(draft, args),
        OsdPoolApplicationSet(args) => applications::set(draft, args),
        OsdPoolApplicationRm(args) => applications::remove(draft, args),
    }
}
