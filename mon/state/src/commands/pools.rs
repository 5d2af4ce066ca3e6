//! Commands that create, rename and remove pools.

use std::sync::Arc;

use serde_json::json;
use spirula_commands::{Deferred, OsdPoolCreate, OsdPoolRename, Text};
use spirula_ops::Error;
use spirula_osdmap::{Layout, Level, Pool, PoolFlags, PoolId, Release};

use super::args::{check_pool_name, pool_named};
use super::{Done, list, profiles};
use crate::draft::Draft;
use crate::state::Profile;

const MAX_POOLS: usize = 1024;

pub(super) fn create(draft: &mut Draft, args: &OsdPoolCreate) -> Result<Done, Error> {
    let pool = requested_pool(draft, args)?;
    let done = |id: PoolId, created: bool, message| Done {
        message,
        ..Done::showing(json!({"pool_id": id, "created": created}))
    };
    if let Some(old) = draft.map.pool_named(&pool.name) {
        let differs = old.layout.is_erasure() != pool.layout.is_erasure()
            || args.erasure_code_profile.is_some() && old.layout != pool.layout;
        if differs && args.pool_type.is_some() {
            refuse!(EEXIST, "pool '{}' already exists with another layout; choose another name", pool.name);
        }
        return Ok(done(old.id, false, format!("pool '{}' already exists", pool.name)));
    }
    if draft.map.pools.len() >= MAX_POOLS {
        refuse!(ERANGE, "the limit is {MAX_POOLS} pools; remove one");
    }
    check_placement(draft, &pool)?;
    if pool.layout.is_erasure() && pool.flags.omap {
        require_omap_release(draft, ", or create the pool with --append-only")?;
    }
    let done = done(pool.id, true, format!("pool '{}' created", pool.name));
    draft.records_mut().last_pool = pool.id;
    draft.map_mut().pools.insert(pool.id, Arc::new(pool));
    Ok(done)
}

/// The pool that the arguments describe, with defaults for what they leave out.
fn requested_pool(draft: &Draft, args: &OsdPoolCreate) -> Result<Pool, Error> {
    let name = &args.pool;
    check_pool_name(name)?;
    let count = |name, given: &Option<Text<u32>>| {
        given.as_ref().map(|count| count.within(name, 1..=Pool::MAX_PGS)).transpose()
    };
    let pg_num = count("pg_num", &args.pg_num)?.unwrap_or(draft.options.default_pg_num);
    if count("pgp_num", &args.pgp_num)?.is_some_and(|pgp_num| pgp_num != pg_num) {
        refuse!(EOPNOTSUPP, "a pgp_num other than pg_num is not supported; leave it out");
    }
    let new = |layout| Pool::new(PoolId(draft.records.last_pool.0 + 1), name, draft.epoch(), layout, pg_num);
    let (profile, append_only) = (args.erasure_code_profile.as_deref(), args.append_only);
    match args.pool_type.as_deref() {
        Some("erasure") => {
            if args.size.is_some() || args.crush_failure_domain.is_some() {
                refuse!(EINVAL, "an erasure-coded pool takes its size and failure domain from its profile");
            }
            let profile = profile.unwrap_or("default");
            let Profile { k, m, stripe_unit, failure_domain } = profiles::named(&draft.records, profile)?;
            let flags = if append_only { PoolFlags::APPEND_ONLY } else { PoolFlags::ALL };
            let profile = Some(profile.to_owned());
            Ok(Pool { profile, failure_domain, flags, ..new(Layout::Erasure { k, m, stripe_unit }) })
        }
        None | Some("replicated") => {
            // Ceph's command line puts a replicated pool's rule where the profile would be.
            if append_only || profile.is_some_and(|rule| rule != "replicated_rule") {
                refuse!(EINVAL, "only an erasure-coded pool has a profile or can be append-only");
            }
            let size = args.size.as_ref().map(|size| size.within("size", Layout::COPIES)).transpose()?;
            let level = args.crush_failure_domain.as_ref();
            let failure_domain =
                level.map_or(Ok(Level::Host), |level| profiles::failure_domain(level.as_str()))?;
            Ok(Pool {
                failure_domain,
                ..new(Layout::Replicated { size: size.unwrap_or(draft.options.default_size) })
            })
        }
        Some(other) => refuse!(EINVAL, "a pool is erasure or replicated, not {other:?}"),
    }
}

/// Checks that the cluster has enough failure domains and OSDs for this pool, which replaces any pool with its id.
pub(super) fn check_placement(draft: &Draft, pool: &Pool) -> Result<(), Error> {
    let (map, level, size) = (&draft.map, pool.failure_domain, pool.layout.size());
    let domains = map.usable_domains(level).len();
    if domains < size {
        let cure = if pool.layout.is_erasure() {
            "use a profile with a smaller k+m or a lower crush-failure-domain"
        } else {
            "use a smaller size or a lower failure domain"
        };
        refuse!(
            EINVAL,
            "pool '{}' needs {size} {level}s, one for each shard, but the cluster has {domains} that can hold data; \
             add {level}s, or {cure}",
            pool.name
        );
    }
    let others = map.pools.values().map(Arc::as_ref).filter(|other| other.id != pool.id);
    let shards: u64 =
        others.chain([pool]).map(|pool| u64::from(pool.pg_num) * pool.layout.size() as u64).sum();
    let each = shards.div_ceil(map.usable_domains(Level::Osd).len().max(1) as u64);
    let limit = draft.options.max_pg_per_osd;
    if each > limit {
        refuse!(
            ERANGE,
            "with pool '{}' each OSD would hold {each} PGs, and mon_max_pg_per_osd is {limit}; \
             use fewer PGs, add OSDs or raise the option",
            pool.name
        );
    }
    Ok(())
}

/// Raises the required release to the first that has omap in erasure-coded pools. It refuses if any OSD is older, even
/// one that is down, since that one could not boot again.
pub(super) fn require_omap_release(draft: &mut Draft, other_cure: &str) -> Result<(), Error> {
    let old = draft.map.osds.iter().filter(|(_, osd)| osd.release < Release::OMAP);
    let old: Vec<_> = old.map(|(id, _)| *id).collect();
    if !old.is_empty() {
        refuse!(
            EPERM,
            "omap in an erasure-coded pool needs every OSD at release {}, and these are older: {}; \
             upgrade them{other_cure}",
            Release::OMAP,
            list(old)
        );
    }
    let required = &mut draft.map_mut().required_release;
    *required = Release::OMAP.max(*required);
    Ok(())
}

pub(super) fn rename(draft: &mut Draft, args: &OsdPoolRename) -> Result<Done, Error> {
    let (pool, name) = (pool_named(&draft.map, &args.srcpool)?, &args.destpool);
    check_pool_name(name)?;
    if draft.map.pool_named(name).is_some() {
        refuse!(EEXIST, "pool '{name}' already exists; choose another name");
    }
    draft.pool_mut(pool.id).name = name.to_string();
    Ok(Done::saying(format!("pool '{}' renamed to '{name}'", pool.name)))
}

pub(super) fn remove(
    draft: &mut Draft,
    name: &str,
    name_again: &Deferred<Option<String>>,
    is_confirmed: &Deferred<bool>,
) -> Result<Done, Error> {
    let Some(id) = draft.map.pool_named(name).map(|pool| pool.id) else {
        return Ok(Done {
            message: format!("pool {name:?} does not exist"),
            ..Done::showing(json!({"removed": false}))
        });
    };
    if name_again.get()?.as_deref() != Some(name) || !is_confirmed.is_set()? {
        refuse!(
            EPERM,
            "this destroys all data in pool '{name}' for good; if you are sure, \
             give its name twice and add --yes-i-really-really-mean-it"
        );
    }
    if draft.map.pools[&id].nodelete {
        refuse!(
            EPERM,
            "pool '{name}' cannot be deleted while it has the flag nodelete; set that to false first"
        );
    }
    if !draft.options.allow_pool_delete {
        refuse!(EPERM, "pools cannot be deleted while mon_allow_pool_delete is false; set it to true first");
    }
    draft.map_mut().delete_pool(id);
    Ok(Done { message: format!("pool '{name}' removed"), ..Done::showing(json!({"removed": true})) })
}
