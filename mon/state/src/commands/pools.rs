//! Commands that create, rename and remove pools.

use std::sync::Arc;

use serde_json::json;
use spirula_ops::Error;
use spirula_osdmap::{Layout, Level, Pool, PoolFlags, PoolId, Release};

use super::Command::Change;
use super::args::{check_pool_name, number, pool_named};
use super::{Args, Done, Table, list, profiles};
use crate::draft::Draft;
use crate::state::Profile;

const MAX_POOLS: usize = 1024;

pub(super) const COMMANDS: Table = &[
    ("osd pool create", Change(create)),
    ("osd pool rename", Change(rename)),
    ("osd pool rm", Change(remove)),
    ("osd pool delete", Change(remove)),
];

fn create(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let pool = design(draft, args)?;
    let done = |id: PoolId, created: bool, message| Done {
        message,
        ..Done::showing(json!({"pool_id": id, "created": created}))
    };
    if let Some(old) = draft.map.pool_named(&pool.name) {
        let differs = old.layout.is_erasure() != pool.layout.is_erasure()
            || args.optional("erasure_code_profile")?.is_some() && old.layout != pool.layout;
        if differs && args.optional("pool_type")?.is_some() {
            refuse!(EEXIST, "pool '{}' already exists with another layout; choose another name", pool.name);
        }
        return Ok(done(old.id, false, format!("pool '{}' already exists", pool.name)));
    }
    if draft.map.pools.len() >= MAX_POOLS {
        refuse!(ERANGE, "the limit is {MAX_POOLS} pools; remove one");
    }
    check_room(draft, &pool)?;
    if pool.layout.is_erasure() && pool.flags.omap {
        require_omap_release(draft, ", or create the pool with --append-only")?;
    }
    let done = done(pool.id, true, format!("pool '{}' created", pool.name));
    draft.records_mut().last_pool = pool.id;
    draft.map_mut().pools.insert(pool.id, Arc::new(pool));
    Ok(done)
}

fn design(draft: &Draft, args: &Args) -> Result<Pool, Error> {
    let name = args.text("pool")?;
    check_pool_name(&name)?;
    let count = |name| args.optional(name)?.map(|text| number(name, &text, 1..=Pool::MAX_PGS)).transpose();
    let pg_num = count("pg_num")?.unwrap_or(draft.options.default_pg_num);
    if count("pgp_num")?.is_some_and(|pgp_num| pgp_num != pg_num) {
        refuse!(EOPNOTSUPP, "a pgp_num other than pg_num is not supported; leave it out");
    }
    let new = |layout| Pool::new(PoolId(draft.records.last_pool.0 + 1), &name, draft.epoch(), layout, pg_num);
    let (profile, append_only) = (args.optional("erasure_code_profile")?, args.switch("append_only")?);
    match args.optional("pool_type")?.as_deref() {
        Some("erasure") => {
            if args.optional("size")?.is_some() || args.optional("crush_failure_domain")?.is_some() {
                refuse!(EINVAL, "an erasure-coded pool takes its size and failure domain from its profile");
            }
            let profile = profile.as_deref().unwrap_or("default");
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
            let size =
                args.optional("size")?.map(|size| number("size", &size, Layout::COPIES)).transpose()?;
            let level = args.optional("crush_failure_domain")?;
            let failure_domain = level.map_or(Ok(Level::Host), |level| profiles::failure_domain(&level))?;
            Ok(Pool {
                failure_domain,
                ..new(Layout::Replicated { size: size.unwrap_or(draft.options.default_size) })
            })
        }
        Some(other) => refuse!(EINVAL, "a pool is erasure or replicated, not {other:?}"),
    }
}

/// Whether the cluster can place this pool, in place of any with its id.
pub(super) fn check_room(draft: &Draft, pool: &Pool) -> Result<(), Error> {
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

/// OSDs that are down count too, since they could never boot again.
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

fn rename(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (pool, name) = (pool_named(&draft.map, &args.text("srcpool")?)?, args.text("destpool")?);
    check_pool_name(&name)?;
    if draft.map.pool_named(&name).is_some() {
        refuse!(EEXIST, "pool '{name}' already exists; choose another name");
    }
    draft.pool_mut(pool.id).name = name.to_string();
    Ok(Done::saying(format!("pool '{}' renamed to '{name}'", pool.name)))
}

fn remove(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let name = args.text("pool")?;
    let Some(id) = draft.map.pool_named(&name).map(|pool| pool.id) else {
        return Ok(Done {
            message: format!("pool {name:?} does not exist"),
            ..Done::showing(json!({"removed": false}))
        });
    };
    if args.optional("pool2")?.as_ref() != Some(&name) || !args.switch("yes_i_really_really_mean_it")? {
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
