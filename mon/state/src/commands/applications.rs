//! A pool's application tags and their metadata, which only clients interpret.

use std::collections::BTreeMap;

use serde_json::{Value, json};
use spirula_ops::{Errno, Error};

use super::Command::{Change, Query};
use super::args::check_label;
use super::{Args, Done, Table, View, list};
use crate::draft::Draft;

const MAX_APPLICATIONS: usize = 4;
const MAX_KEYS: usize = 64;
const MAX_VALUE: usize = 255;

pub(super) const COMMANDS: Table = &[
    ("osd pool application enable", Change(enable)),
    ("osd pool application disable", Change(disable)),
    ("osd pool application set", Change(set)),
    ("osd pool application rm", Change(remove)),
    ("osd pool application get", Query(get)),
];

fn enable(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (pool, app) = (args.pool(&draft.map)?, args.text("app")?);
    check_label("an application", &app)?;
    if !pool.applications.is_empty() && !pool.applications.contains_key(app.as_ref()) {
        let tags = list(pool.applications.keys());
        args.confirm("yes_i_really_mean_it", format_args!("pool '{}' is already used by {tags}", pool.name))?;
        if pool.applications.len() >= MAX_APPLICATIONS {
            refuse!(EINVAL, "a pool has at most {MAX_APPLICATIONS} applications; disable one");
        }
    }
    draft.pool_mut(pool.id).applications.entry(app.to_string()).or_default();
    Ok(Done::saying(format!("enabled application '{app}' on pool '{}'", pool.name)))
}

fn disable(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (pool, app) = (args.pool(&draft.map)?, args.text("app")?);
    args.confirm("yes_i_really_mean_it", "the application may stop working without its tag")?;
    draft.pool_mut(pool.id).applications.remove(app.as_ref());
    Ok(Done::saying(format!("disabled application {app:?} on pool '{}'", pool.name)))
}

fn metadata<'a>(draft: &'a mut Draft, args: &Args) -> Result<&'a mut BTreeMap<String, String>, Error> {
    let (pool, app) = (args.pool(&draft.map)?, args.text("app")?);
    match draft.pool_mut(pool.id).applications.get_mut(app.as_ref()) {
        Some(metadata) => Ok(metadata),
        None => {
            refuse!(ENOENT, "application {app:?} is not enabled on pool '{}'; enable it first", pool.name)
        }
    }
}

fn set(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (key, value) =
        (args.text("key")?, args.long_text("value", MAX_VALUE)?.ok_or_else(|| args.lacks("value"))?);
    check_label("a key", &key)?;
    let metadata = metadata(draft, args)?;
    metadata.insert(key.to_string(), value.into_owned());
    if metadata.len() > MAX_KEYS {
        refuse!(EINVAL, "an application has at most {MAX_KEYS} keys on a pool; remove one");
    }
    Ok(Done::saying(format!("set '{key}'")))
}

fn remove(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let key = args.text("key")?;
    metadata(draft, args)?.remove(key.as_ref());
    Ok(Done::saying(format!("removed {key:?}")))
}

fn get(view: &View, args: &Args) -> Result<Value, Error> {
    let map = view.state.map();
    if args.optional("pool")?.is_none() && args.optional("pool_id")?.is_none() {
        return Ok(map.pools.values().map(|pool| (pool.name.clone(), json!(pool.applications))).collect());
    }
    let mut found = json!(args.pool(map)?.applications);
    for name in ["app", "key"] {
        let Some(word) = args.optional(name)? else { break };
        let missing = || Error::new(Errno::ENOENT, format!("the pool has no {name} {word:?}"));
        found = found.get(word.as_ref()).cloned().ok_or_else(missing)?;
    }
    Ok(found)
}
