//! `osd pool get` and `osd pool set`.

use serde_json::{Map, Value, json};
use spirula_commands::{OsdPoolGet, OsdPoolSet, parse_bool, parse_number};
use spirula_ops::Error;
use spirula_osdmap::{Layout, Pool, Release};

use super::args::{confirm, find_pool};
use super::{Done, View, list, pools, qos};
use crate::draft::Draft;

fn settings(pool: &Pool) -> Vec<(&'static str, Value)> {
    let mut settings = vec![
        ("size", json!(pool.layout.size())),
        ("min_size", json!(pool.min_size)),
        ("pg_num", json!(pool.pg_num)),
        ("pgp_num", json!(pool.pg_num)),
        ("crush_failure_domain", json!(pool.failure_domain)),
        ("recovery_priority", json!(pool.recovery_priority)),
        ("nodelete", json!(pool.nodelete)),
        ("supports_omap", json!(pool.flags.omap)),
    ];
    settings.extend(qos::settings(pool.qos));
    if pool.layout.is_erasure() {
        settings.extend([
            ("allow_ec_overwrites", json!(pool.flags.overwrites)),
            ("allow_ec_optimizations", json!(pool.flags.optimizations)),
            ("erasure_code_profile", json!(pool.profile)),
        ]);
    }
    settings
}

fn unknown<T>(pool: &Pool, var: &str) -> Result<T, Error> {
    let known = list(settings(pool).into_iter().map(|(name, _)| name));
    refuse!(EINVAL, "pool '{}' has no setting {var:?}; it has {known}", pool.name)
}

pub(super) fn get(view: &View, args: &OsdPoolGet) -> Result<Value, Error> {
    let (pool, var) = (find_pool(view.state.map(), &args.pool)?, args.var.as_str());
    let mut chosen = settings(&pool);
    chosen.retain(|(name, _)| var == "all" || var == *name);
    if chosen.is_empty() {
        return unknown(&pool, var);
    }
    let fields = [("pool", json!(pool.name)), ("pool_id", json!(pool.id))].into_iter().chain(chosen);
    Ok(fields.map(|(name, value)| (name.to_owned(), value)).collect::<Map<_, _>>().into())
}

pub(super) fn set(draft: &mut Draft, args: &OsdPoolSet) -> Result<Done, Error> {
    let (var, value) = (args.var.as_str(), args.val.as_str());
    let mut pool = Pool::clone(&*find_pool(&draft.map, &args.pool)?);
    let is_erasure = pool.layout.is_erasure();
    match var {
        "size" => resize(draft, &mut pool, parse_number("size", value, 1..=u8::MAX)?, args)?,
        "min_size" => {
            pool.min_size = parse_number("min_size", value, pool.layout.k() as u8..=pool.layout.size() as u8)?
        }
        "recovery_priority" => pool.recovery_priority = parse_number("recovery_priority", value, -10..=10)?,
        qos::IOPS | qos::BPS => pool.qos = qos::with_setting(&draft.map, pool.qos, var, value)?,
        "nodelete" => {
            pool.nodelete = parse_bool("nodelete", value)?;
            if pool.nodelete && !draft.map.requires(Release::V2) {
                refuse!(
                    EPERM,
                    "a monitor of release 1 would forget nodelete; upgrade every daemon and run \
                     `spirula osd require-osd-release latest` first, or set mon_allow_pool_delete to false"
                );
            }
        }
        "pg_num" | "pgp_num" if value == pool.pg_num.to_string() => {}
        "pg_num" | "pgp_num" | "crush_failure_domain" | "erasure_code_profile" => {
            refuse!(
                EOPNOTSUPP,
                "changing {var} is not supported. To move to a new pool, use `spirula rbd export` and `import` \
                 for images, an S3 client for buckets, and two mounts for files. Snapshots do not move, and \
                 images, buckets and files do not survive a copy of their objects, so keep this pool until you \
                 have checked the new one"
            )
        }
        "allow_ec_overwrites" if is_erasure => set_one_way(&mut pool.flags.overwrites, var, value)?,
        "allow_ec_optimizations" if is_erasure => set_one_way(&mut pool.flags.optimizations, var, value)?,
        "supports_omap" => {
            set_one_way(&mut pool.flags.omap, var, value)?;
            if pool.flags.omap && is_erasure {
                if !(pool.flags.overwrites && pool.flags.optimizations) {
                    refuse!(
                        EINVAL,
                        "omap needs allow_ec_overwrites and allow_ec_optimizations; set those first"
                    );
                }
                pools::require_omap_release(draft, "")?;
            }
        }
        _ => return unknown(&pool, var),
    }
    let (id, done) = (pool.id, Done::saying(format!("set pool {} {var} to {value}", pool.id)));
    *draft.pool_mut(id) = pool;
    Ok(done)
}

/// Sets a flag that can be turned on but never off, since objects may depend on it from the moment that it is on.
fn set_one_way(flag: &mut bool, name: &str, value: &str) -> Result<(), Error> {
    let wanted = parse_bool(name, value)?;
    if *flag && !wanted {
        refuse!(EINVAL, "{name} cannot be turned off once it is on, because objects may depend on it");
    }
    *flag = wanted;
    Ok(())
}

fn resize(draft: &Draft, pool: &mut Pool, size: u8, args: &OsdPoolSet) -> Result<(), Error> {
    let old = pool.layout.size();
    if usize::from(size) == old {
        return Ok(());
    }
    if pool.layout.is_erasure() {
        refuse!(
            EOPNOTSUPP,
            "the size of an erasure-coded pool is its k+m, and changing that is not supported"
        );
    }
    if !Layout::COPIES.contains(&size) {
        refuse!(EINVAL, "a pool keeps at most {} copies", Layout::COPIES.end());
    }
    if size == 1 {
        confirm(&args.yes_i_really_mean_it, "with one copy, the loss of any OSD loses data")?;
    }
    pool.layout = Layout::Replicated { size };
    pool.min_size = pool.layout.default_min_size();
    if usize::from(size) > old { pools::check_placement(draft, pool) } else { Ok(()) }
}
