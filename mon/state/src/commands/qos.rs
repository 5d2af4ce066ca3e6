//! The limits on operations and bytes a second that a pool or a key can have. The map holds them, and OSDs enforce them.

use std::sync::Arc;

use serde_json::{Value, json};
use spirula_commands::{AuthGetQos, AuthSetQos};
use spirula_ops::Error;
use spirula_osdmap::{OsdMap, RateLimit, Release};

use super::args::invalid;
use super::{Done, View, auth, space};
use crate::draft::Draft;

pub(super) const IOPS: &str = "qos_iops_limit";
pub(super) const BPS: &str = "qos_bps_limit";
/// Every client gets the map, so it lists only so many keys.
const MAX_LIMITED_KEYS: usize = 4096;

pub(super) fn settings(limit: RateLimit) -> [(&'static str, Value); 2] {
    [(IOPS, json!(limit.iops)), (BPS, json!(limit.bps))]
}

pub(super) fn with_setting(
    map: &OsdMap,
    limit: RateLimit,
    var: &str,
    text: &str,
) -> Result<RateLimit, Error> {
    let bad_size = |why| invalid(format!("{text:?} cannot be {BPS}: {why}"));
    let limit = match var {
        IOPS => RateLimit { iops: space::count(IOPS, text)?, ..limit },
        BPS => RateLimit { bps: spirula_config::parse_size(text).map_err(bad_size)?, ..limit },
        _ => refuse!(EINVAL, "a limit is {IOPS} or {BPS}, not {var:?}"),
    };
    if !limit.is_unlimited() && !map.requires(Release::V2) {
        refuse!(
            EPERM,
            "daemons of release 1 know no {var}; upgrade every daemon and run \
             `spirula osd require-osd-release latest` first"
        );
    }
    Ok(limit)
}

pub(super) fn get_for_key(view: &View, args: &AuthGetQos) -> Result<Value, Error> {
    let name = auth::existing_name(view.state.entities(), &args.entity)?;
    let limit = view.state.map().key_qos.get(&name).copied().unwrap_or_default();
    Ok(json!({"entity": name, IOPS: limit.iops, BPS: limit.bps}))
}

pub(super) fn set_for_key(draft: &mut Draft, args: &AuthSetQos) -> Result<Done, Error> {
    let name = auth::existing_name(&draft.records.entities, &args.entity)?;
    if !name.starts_with("client.") {
        refuse!(EINVAL, "{name} is a daemon; only a client's key can have limits");
    }
    let old = draft.map.key_qos.get(&name).copied().unwrap_or_default();
    let limit = with_setting(&draft.map, old, &args.var, &args.val)?;
    let done = Done::saying(format!("set {} of {name} to {}", args.var, args.val));
    if limit.is_unlimited() {
        forget_key(draft, &name);
    } else {
        Arc::make_mut(&mut draft.map_mut().key_qos).insert(name, limit);
    }
    if draft.map.key_qos.len() > MAX_LIMITED_KEYS {
        refuse!(ERANGE, "at most {MAX_LIMITED_KEYS} keys can have limits; set those of some to 0");
    }
    Ok(done)
}

pub(super) fn forget_key(draft: &mut Draft, name: &str) {
    if draft.map.key_qos.contains_key(name) {
        Arc::make_mut(&mut draft.map_mut().key_qos).remove(name);
    }
}
