//! `config-key`: a small durable store of text, with compare-and-swap.

use std::sync::Arc;

use serde_json::{Value, json};
use spirula_commands::{ConfigKeyCas, ConfigKeyDump};
use spirula_ops::Error;

use super::args::check_label;
use super::{Done, View};
use crate::draft::Draft;

const MAX_BYTES: usize = 16 << 20;
const MAX_KEYS: usize = 10_000;

fn current<'a>(draft: &'a Draft, key: &str) -> Option<&'a str> {
    draft.keys.get(key).map_or(draft.base.keys.get(key), Option::as_ref).map(Arc::as_ref)
}

/// Sets a key, or removes it if `value` is `None`.
pub(super) fn store(draft: &mut Draft, key: &str, value: Option<&str>) -> Result<Done, Error> {
    check_label("a key", key)?;
    draft.keys.insert(key.to_owned(), value.map(Arc::from));
    if value.is_none() {
        return Ok(Done::saying(format!("removed {key}")));
    }
    let kept =
        draft.base.keys.iter().filter(|(key, _)| !draft.keys.contains_key(*key)).map(|(_, value)| value);
    let sizes: Vec<_> = kept.chain(draft.keys.values().flatten()).map(|value| value.len()).collect();
    if sizes.len() > MAX_KEYS || sizes.iter().sum::<usize>() > MAX_BYTES {
        refuse!(ENOSPC, "config-key holds at most {MAX_KEYS} keys and {} MiB; remove some", MAX_BYTES >> 20);
    }
    Ok(Done::saying(format!("set {key}")))
}

pub(super) fn swap(draft: &mut Draft, args: &ConfigKeyCas) -> Result<Done, Error> {
    let key = &args.key;
    if current(draft, key) != args.expect.as_deref() {
        refuse!(ECANCELED, "key {key:?} has changed; read it again");
    }
    store(draft, key, args.val.as_deref())
}

pub(super) fn list(view: &View) -> Value {
    json!(Vec::from_iter(view.state.keys.keys()))
}

pub(super) fn get(view: &View, key: &str) -> Result<Value, Error> {
    match view.state.keys.get(key) {
        Some(value) => Ok(json!(value)),
        None => refuse!(ENOENT, "key {key:?} does not exist; `spirula config-key ls` lists those that do"),
    }
}

pub(super) fn dump(view: &View, args: &ConfigKeyDump) -> Value {
    let start = args.key.as_deref().unwrap_or_default();
    let keys = view.state.keys.iter().filter(|(key, _)| key.starts_with(start));
    keys.map(|(key, value)| (key.clone(), json!(value))).collect()
}
