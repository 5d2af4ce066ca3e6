//! Commands that fence clients, and the expiry of their entries.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use spirula_commands::{OsdBlocklist, Text};
use spirula_ops::Error;
use spirula_osdmap::{ClientId, OsdMap};

use super::Done;
use crate::draft::Draft;

const DEFAULT_EXPIRY: f64 = 3600.0;
const MAX_EXPIRY: f64 = 100.0 * 365.0 * 86_400.0;
const MAX_ENTRIES: usize = 65_536;

/// Reads `client.N`, a bare number, or `ADDR/NONCE` where the nonce is the client's id.
fn client(text: &str) -> Result<ClientId, Error> {
    let digits =
        text.rsplit_once('/').map(|(_, nonce)| nonce).or(text.strip_prefix("client.")).unwrap_or(text);
    match digits.parse() {
        Ok(id @ 1..) => Ok(ClientId(id)),
        _ => refuse!(
            EINVAL,
            "{text:?} names no client; write client.N or ADDR/N, as a whole address cannot be fenced"
        ),
    }
}

fn fenced(message: String) -> Result<Done, Error> {
    Ok(Done { fences: true, ..Done::saying(message) })
}

pub(super) fn add_or_remove(draft: &mut Draft, args: &OsdBlocklist) -> Result<Done, Error> {
    match args.blocklistop.as_str() {
        "add" => add(draft, args.addr.get()?, args.expire.get()?),
        "rm" => remove(draft, args.addr.get()?),
        other => refuse!(EINVAL, "blocklistop is add or rm, not {other:?}"),
    }
}

pub(super) fn add(draft: &mut Draft, addr: &str, expire: &Option<Text<f64>>) -> Result<Done, Error> {
    let client = client(addr)?;
    let seconds = expire.as_ref().map(|seconds| seconds.within("expire", 0.0..=MAX_EXPIRY)).transpose()?;
    let seconds = seconds.filter(|seconds| *seconds > 0.0).unwrap_or(DEFAULT_EXPIRY);
    let wanted = draft.wall.plus(Duration::from_secs_f64(seconds));
    let blocklist = Arc::make_mut(&mut draft.map_mut().blocklist);
    // An entry is never shortened, because whoever broke the client's lock relies on it for as long as they asked.
    let until = blocklist.get(&client).map_or(wanted, |earlier| wanted.max(*earlier));
    blocklist.insert(client, until);
    if blocklist.len() > MAX_ENTRIES {
        refuse!(ERANGE, "the blocklist holds at most {MAX_ENTRIES} clients; remove some");
    }
    fenced(format!("blocklisting {client} until {}", until.to_iso()))
}

pub(super) fn remove(draft: &mut Draft, addr: &str) -> Result<Done, Error> {
    let client = client(addr)?;
    match Arc::make_mut(&mut draft.map_mut().blocklist).remove(&client) {
        Some(_) => fenced(format!("un-blocklisting {client}")),
        None => Ok(Done::saying(format!("{client} is not blocklisted"))),
    }
}

pub(super) fn clear(draft: &mut Draft) -> Result<Done, Error> {
    draft.map_mut().blocklist = Arc::default();
    fenced("removed all blocklist entries".to_owned())
}

pub(super) fn entries(map: &OsdMap) -> Value {
    map.blocklist
        .iter()
        .map(|(client, until)| json!({"addr": client.to_string(), "until": until.to_iso()}))
        .collect()
}

pub(crate) fn expire(draft: &mut Draft) {
    let now = draft.wall;
    if draft.map.blocklist.values().any(|until| *until <= now) {
        Arc::make_mut(&mut draft.map_mut().blocklist).retain(|_, until| *until > now);
    }
}
