//! `auth`: who has a key, and its capabilities. The state holds no secret: answers carry a key's `serial`, from
//! which the daemon derives the key.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use spirula_auth::{CapTexts, Caps, Service};
use spirula_commands::{AuthCaps, AuthDropOld, AuthRm, AuthRotate};
use spirula_config::{Name, Role};
use spirula_ops::Error;

use super::{Done, View, qos};
use crate::draft::Draft;

/// The entities are limited in number and size, because every change sends all of them to every daemon.
const MAX_ENTITIES: usize = 16_384;
const MAX_CAP_BYTES: usize = 2 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entities {
    /// Grows with each change. A new key takes it as its serial, so the same key is never made twice.
    pub version: u64,
    pub by_name: BTreeMap<String, Entity>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Entity {
    pub serial: u64,
    /// The serial of the previous key, for as long as that key works too.
    pub old: Option<u64>,
    pub caps: CapTexts,
}

impl Entity {
    fn describe(&self, name: &str) -> Value {
        json!({"entity": name, "serial": self.serial, "caps": self.caps})
    }
}

fn change<'a>(draft: &'a mut Draft) -> &'a mut Entities {
    let now = draft.wall.0;
    let entities = Arc::make_mut(&mut draft.records_mut().entities);
    // The version follows the clock, so that monitors which lost their data do not reuse the serial of a removed key.
    entities.version = now.max(entities.version + 1);
    entities
}

fn parse_name(entity: &str) -> Result<String, Error> {
    match entity.parse::<Name>() {
        Ok(name) if name.role != Role::Mon => Ok(name.to_string()),
        _ => refuse!(
            EINVAL,
            "a key's name is client.ID, osd.N or mgr.ID; the monitors share the one of `auth init`"
        ),
    }
}

fn find<'a>(entities: &'a Entities, name: &str) -> Result<&'a Entity, Error> {
    match entities.by_name.get(name) {
        Some(entity) => Ok(entity),
        None => refuse!(ENOENT, "{name} has no key; `spirula auth ls` lists those that do"),
    }
}

pub(super) fn existing_name(entities: &Entities, entity: &str) -> Result<String, Error> {
    let name = parse_name(entity)?;
    find(entities, &name)?;
    Ok(name)
}

/// Reads a list such as `["mon", "allow r", "osd", "allow rw"]`.
fn parse_caps(words: &[String]) -> Result<CapTexts, Error> {
    let mut texts = CapTexts::new();
    for pair in words.chunks(2) {
        let service: Service = pair[0].parse()?;
        let Some(text) = pair.get(1).map(|text| text.trim()) else {
            refuse!(EINVAL, "{service} needs its capabilities after it, as in {service} 'allow r'")
        };
        Caps::parse(service, text)?;
        if texts.insert(service.to_string(), text.to_owned()).is_some() {
            refuse!(EINVAL, "{service} comes twice; give its grants in one text, with commas between them");
        }
    }
    texts.retain(|_, text| !text.is_empty());
    Ok(texts)
}

fn store(entities: &mut Entities, name: &str, entity: Entity) -> Result<Value, Error> {
    let entry = entity.describe(name);
    entities.by_name.insert(name.to_owned(), entity);
    let bytes: usize =
        entities.by_name.values().flat_map(|entity| entity.caps.values()).map(String::len).sum();
    if entities.by_name.len() > MAX_ENTITIES || bytes > MAX_CAP_BYTES {
        let mebibytes = MAX_CAP_BYTES >> 20;
        refuse!(
            ERANGE,
            "a cluster has at most {MAX_ENTITIES} keys and {mebibytes} MiB of capabilities; remove some"
        );
    }
    Ok(entry)
}

pub(super) fn get_or_create(draft: &mut Draft, entity: &str, caps: &[String]) -> Result<Value, Error> {
    let (name, caps) = (parse_name(entity)?, parse_caps(caps)?);
    Ok(match draft.records.entities.by_name.get(&name) {
        Some(entity) if caps.is_empty() || caps == entity.caps => entity.describe(&name),
        Some(_) => refuse!(EINVAL, "{name} exists with other capabilities; `spirula auth caps` changes them"),
        None => {
            let entities = change(draft);
            store(entities, &name, Entity { serial: entities.version, old: None, caps })?
        }
    })
}

pub(super) fn get(view: &View, entity: &str) -> Result<Value, Error> {
    let name = parse_name(entity)?;
    Ok(find(view.state.entities(), &name)?.describe(&name))
}

/// Unlike Ceph's `auth ls`, this leaves the keys out, since its output is often pasted where others can read it.
pub(super) fn list(view: &View) -> Value {
    let entities = view.state.entities().by_name.iter();
    let entries =
        entities.map(|(name, it)| json!({"entity": name, "caps": it.caps, "has_old_key": it.old.is_some()}));
    json!({"auth_dump": Value::from_iter(entries)})
}

pub(super) fn set_caps(draft: &mut Draft, args: &AuthCaps) -> Result<Done, Error> {
    let name = parse_name(&args.entity)?;
    if args.caps.is_empty() {
        return Err(AuthCaps::SPEC.missing("caps"));
    }
    let entity = Entity { caps: parse_caps(&args.caps)?, ..*find(&draft.records.entities, &name)? };
    store(change(draft), &name, entity)?;
    Ok(Done::saying(format!("updated caps for {name}")))
}

pub(super) fn rotate(draft: &mut Draft, args: &AuthRotate) -> Result<Done, Error> {
    let (name, keep_old) = (parse_name(&args.entity)?, args.keep_old);
    let Entity { serial, old, caps } = find(&draft.records.entities, &name)?.clone();
    if keep_old && old.is_some() {
        refuse!(
            EBUSY,
            "{name} has two keys already; once the newer is in use, run `spirula auth drop-old {name}`"
        );
    }
    let entities = change(draft);
    let entry =
        store(entities, &name, Entity { serial: entities.version, old: keep_old.then_some(serial), caps })?;
    Ok(Done { message: format!("made a new key for {name}"), ..Done::showing(json!([entry])) })
}

pub(super) fn drop_old(draft: &mut Draft, args: &AuthDropOld) -> Result<Done, Error> {
    let name = parse_name(&args.entity)?;
    let entity = Entity { old: None, ..find(&draft.records.entities, &name)?.clone() };
    store(change(draft), &name, entity)?;
    Ok(Done::saying(format!("only the newest key of {name} works now")))
}

pub(super) fn remove(draft: &mut Draft, args: &AuthRm) -> Result<Done, Error> {
    let name = parse_name(&args.entity)?;
    Ok(Done::saying(match remove_key(draft, &name) {
        true => format!("removed the key of {name}"),
        false => format!("{name} has no key"),
    }))
}

/// Returns whether the name had a key.
pub(super) fn remove_key(draft: &mut Draft, name: &str) -> bool {
    qos::forget_key(draft, name);
    draft.records.entities.by_name.contains_key(name) && change(draft).by_name.remove(name).is_some()
}
