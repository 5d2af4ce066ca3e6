//! `config-key`: a small durable store of text, with compare-and-swap.

use std::sync::Arc;

use serde_json::{Value, json};
use spirula_ops::Error;

use super::Command::{Change, Query};
use super::args::check_label;
use super::{Args, Done, Table, View};
use crate::draft::Draft;

const MAX_VALUE: usize = 1 << 20;
const MAX_BYTES: usize = 16 << 20;
const MAX_KEYS: usize = 10_000;

pub(super) const COMMANDS: Table = &[
    ("config-key set", Change(set)),
    ("config-key cas", Change(swap)),
    ("config-key rm", Change(|draft, args| store(draft, &args.text("key")?, None))),
    ("config-key get", Query(get)),
    ("config-key exists", Query(|view, args| get(view, args).map(|_| json!(true)))),
    ("config-key ls", Query(|view, _| Ok(json!(Vec::from_iter(view.state.keys.keys()))))),
    ("config-key dump", Query(dump)),
];

fn current<'a>(draft: &'a Draft, key: &str) -> Option<&'a str> {
    draft.keys.get(key).map_or(draft.base.keys.get(key), Option::as_ref).map(Arc::as_ref)
}

fn store(draft: &mut Draft, key: &str, value: Option<&str>) -> Result<Done, Error> {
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

fn set(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    store(draft, &args.text("key")?, Some(&args.long_text("val", MAX_VALUE)?.unwrap_or_default()))
}

/// No `expect` means that the key must be absent, and no `val` removes it.
fn swap(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let key = args.text("key")?;
    if current(draft, &key) != args.long_text("expect", MAX_VALUE)?.as_deref() {
        refuse!(ECANCELED, "key {key:?} has changed; read it again");
    }
    store(draft, &key, args.long_text("val", MAX_VALUE)?.as_deref())
}

fn get(view: &View, args: &Args) -> Result<Value, Error> {
    let key = args.text("key")?;
    match view.state.keys.get(key.as_ref()) {
        Some(value) => Ok(json!(value)),
        None => refuse!(ENOENT, "key {key:?} does not exist; `spirula config-key ls` lists those that do"),
    }
}

fn dump(view: &View, args: &Args) -> Result<Value, Error> {
    let start = args.optional("key")?.unwrap_or_default();
    let keys = view.state.keys.iter().filter(|(key, _)| key.starts_with(start.as_ref()));
    Ok(keys.map(|(key, value)| (key.clone(), json!(value))).collect())
}
