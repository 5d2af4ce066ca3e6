//! Commands that say how full OSDs and pools may get.

use serde_json::{Value, json};
use spirula_commands::{OsdPoolGetQuota, OsdPoolSetQuota, Text};
use spirula_ops::Error;
use spirula_osdmap::{Fullness, Ratio};

use super::args::{find_pool, invalid};
use super::{Done, View};
use crate::draft::Draft;

pub(super) fn set_ratio(draft: &mut Draft, level: Fullness, ratio: &Text<f64>) -> Result<Done, Error> {
    let ratio = Ratio::from_f64(ratio.within("ratio", 0.0..=1.0)?);
    draft.records_mut().full_ratios.insert(level, ratio);
    Ok(Done::saying(format!("set {level}_ratio to {}", ratio.as_f64())))
}

pub(super) fn set_quota(draft: &mut Draft, args: &OsdPoolSetQuota) -> Result<Done, Error> {
    let (pool, field, text) = (find_pool(&draft.map, &args.pool)?, &args.field, &args.val);
    let quota = &mut draft.pool_mut(pool.id).quota;
    let (limit, value) = match field.as_str() {
        "max_objects" => (&mut quota.max_objects, count(field, text)?),
        "max_bytes" => {
            let bad = |why| invalid(format!("{text:?} cannot be max_bytes: {why}"));
            (&mut quota.max_bytes, spirula_config::parse_size(text).map_err(bad)?)
        }
        _ => refuse!(EINVAL, "a quota is max_bytes or max_objects, not {field:?}"),
    };
    // The end of the round decides again whether the quota is reached. The flag is cleared first, since otherwise a PG
    // that is down, and so reports no usage, would keep it set after the quota was raised.
    if std::mem::replace(limit, value) != value {
        quota.is_reached = false;
    }
    Ok(Done::saying(format!("set-quota {field} = {value} for pool {}", pool.name)))
}

/// As in Ceph, the units of a count are powers of 1,000.
pub(super) fn count(name: &str, text: &str) -> Result<u64, Error> {
    let units = ["", "K", "M", "G", "T"].into_iter().zip(0..);
    let upper = text.to_ascii_uppercase();
    let scaled =
        |(unit, power)| upper.strip_suffix(unit)?.parse::<u64>().ok()?.checked_mul(1000u64.pow(power));
    let count = units.into_iter().find_map(scaled);
    count.ok_or_else(|| invalid(format!("{name} must be a count, such as 5000 or 5K, not {text:?}")))
}

pub(super) fn get_quota(view: &View, args: &OsdPoolGetQuota) -> Result<Value, Error> {
    let pool = find_pool(view.state.map(), &args.pool)?;
    let usage = view.space.usage_of(pool.id).0;
    Ok(json!({
        "pool_name": pool.name,
        "pool_id": pool.id,
        "quota_max_objects": pool.quota.max_objects,
        "current_num_objects": usage.objects,
        "quota_max_bytes": pool.quota.max_bytes,
        "current_num_bytes": usage.bytes,
    }))
}
