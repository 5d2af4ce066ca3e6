//! A pool's application tags and their metadata, which only clients interpret.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_commands::{
    OsdPoolApplicationDisable, OsdPoolApplicationEnable, OsdPoolApplicationGet, OsdPoolApplicationRm,
    OsdPoolApplicationSet, PoolRef,
};
use spirula_ops::{Errno, Error};

use super::args::{check_label, confirm, find_pool};
use super::{Done, View, list};
use crate::draft::Draft;

const MAX_APPLICATIONS: usize = 4;
const MAX_KEYS: usize = 64;

pub(super) fn enable(draft: &mut Draft, args: &OsdPoolApplicationEnable) -> Result<Done, Error> {
    let (pool, app) = (find_pool(&draft.map, &args.pool)?, &args.app);
    check_label("an application", app)?;
    if !pool.applications.is_empty() && !pool.applications.contains_key(app) {
        let tags = list(pool.applications.keys());
        confirm(&args.yes_i_really_mean_it, format_args!("pool '{}' is already used by {tags}", pool.name))?;
        if pool.applications.len() >= MAX_APPLICATIONS {
            refuse!(EINVAL, "a pool has at most {MAX_APPLICATIONS} applications; disable one");
        }
    }
    draft.pool_mut(pool.id).applications.entry(app.to_string()).or_default();
    Ok(Done::saying(format!("enabled application '{app}' on pool '{}'", pool.name)))
}

pub(super) fn disable(draft: &mut Draft, args: &OsdPoolApplicationDisable) -> Result<Done, Error> {
    let (pool, app) = (find_pool(&draft.map, &args.pool)?, &args.app);
    confirm(&args.yes_i_really_mean_it, "the application may stop working without its tag")?;
    draft.pool_mut(pool.id).applications.remove(app);
    Ok(Done::saying(format!("disabled application {app:?} on pool '{}'", pool.name)))
}

fn metadata<'a>(
    draft: &'a mut Draft,
    pool: &PoolRef,
    app: &str,
) -> Result<&'a mut BTreeMap<String, String>, Error> {
    let pool = find_pool(&draft.map, pool)?;
    match draft.pool_mut(pool.id).applications.get_mut(app) {
        Some(metadata) => Ok(metadata),
        None => {
            refuse!(ENOENT, "application {app:?} is not enabled on pool '{}'; enable it first", pool.name)
        }
    }
}

pub(super) fn set(draft: &mut Draft, args: &OsdPoolApplicationSet) -> Result<Done, Error> {
    let key = &args.key;
    check_label("a key", key)?;
    let metadata = metadata(draft, &args.pool, &args.app)?;
    metadata.insert(key.to_string(), args.value.to_string());
    if metadata.len() > MAX_KEYS {
        refuse!(EINVAL, "an application has at most {MAX_KEYS} keys on a pool; remove one");
    }
    Ok(Done::saying(format!("set '{key}'")))
}

pub(super) fn remove(draft: &mut Draft, args: &OsdPoolApplicationRm) -> Result<Done, Error> {
    let key = &args.key;
    metadata(draft, &args.pool, &args.app)?.remove(key);
    Ok(Done::saying(format!("removed {key:?}")))
}

pub(super) fn get(view: &View, args: &OsdPoolApplicationGet) -> Result<Value, Error> {
    let map = view.state.map();
    let Some(pool) = &args.pool else {
        return Ok(map.pools.values().map(|pool| (pool.name.clone(), json!(pool.applications))).collect());
    };
    let mut found = json!(find_pool(map, pool)?.applications);
    for (name, word) in [("app", &args.app), ("key", &args.key)] {
        let Some(word) = word.get()? else { break };
        let missing = || Error::new(Errno::ENOENT, format!("the pool has no {name} {word:?}"));
        found = found.get(word).cloned().ok_or_else(missing)?;
    }
    Ok(found)
}
