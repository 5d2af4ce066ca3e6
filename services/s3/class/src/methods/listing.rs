//! One shard's part of a listing. It jumps over each common prefix, so its cost follows the rows that it returns.

use spirula_cls::{Error, Object, Registry, Wire};

use super::keys::{self, BEYOND, CURRENT, OLDER, UPLOADS};
use super::shard::Shard;
use crate::Refusal;
use crate::catalog::Page;
use crate::index::{self, Listed, MAX_ROWS, Position, Query, Row};
use crate::records::Summary;

/// How many entries are read at a time in a listing with a delimiter. It is few, since any of them may be a common
/// prefix that the listing jumps over.
const STRIDE: u32 = 16;

pub(super) fn register(registry: &mut Registry) {
    registry.reader(index::LIST, list);
}

fn list(object: &mut Object, mut query: Query) -> Result<Page<Row>, Error> {
    let shard = Shard::open(object)?;
    let allowed = if query.listed == Listed::Uploads {
        shard.is_owner(&query.caller)
    } else {
        shard.may_list(&query.caller)
    };
    if !allowed {
        return Err(Refusal::AccessDenied.into());
    }
    query.limit = query.limit.clamp(1, MAX_ROWS);
    match query.listed {
        Listed::Objects => scan(object, CURRENT, &query),
        Listed::Uploads => scan(object, UPLOADS, &query),
        Listed::Versions => {
            let ((mut rows, more_current), (older, more_older)) =
                (scan(object, CURRENT, &query)?, scan(object, OLDER, &query)?);
            rows.extend(older);
            rows.sort_by(|a, b| a.0.cmp(&b.0));
            rows.dedup_by(|a, b| a.0 == b.0);
            let more = more_current || more_older || rows.len() > query.limit as usize;
            rows.truncate(query.limit as usize);
            Ok((rows, more))
        }
    }
}

/// The common prefix that stands for a key.
fn group<'key>(query: &Query, key: &'key str) -> Option<&'key str> {
    let rest = key.strip_prefix(&query.prefix).filter(|_| !query.delimiter.is_empty())?;
    Some(&key[..query.prefix.len() + rest.find(&query.delimiter)? + query.delimiter.len()])
}

fn beyond(kind: u8, prefix: &str) -> Vec<u8> {
    [keys::starting(kind, prefix), vec![BEYOND]].concat()
}

fn scan(object: &mut Object, kind: u8, query: &Query) -> Result<Page<Row>, Error> {
    let prefix = keys::starting(kind, &query.prefix);
    let mut after = match group(query, &query.after.key) {
        Some(group) => beyond(kind, group),
        // A current version's rank is not in its omap key, so the scan starts before that key, and the rank is compared
        // below.
        None if kind == CURRENT => keys::starting(kind, &query.after.key),
        None => keys::ranked(kind, &query.after.key, query.after.rank),
    };
    let mut rows = Vec::new();
    loop {
        let wanted = query.limit + 1 - rows.len() as u32;
        let stride = if query.delimiter.is_empty() { wanted } else { wanted.min(STRIDE) };
        let page = object.omap_page(&after, &prefix, stride)?;
        for (stored, value) in page.entries {
            if stored[..] <= after[..] {
                continue;
            }
            if rows.len() == query.limit as usize {
                return Ok((rows, true));
            }
            let key = keys::name_in(&stored)?;
            if let Some(group) = group(query, &key) {
                after = beyond(kind, group);
                rows.push((Position::past(group), None));
                continue;
            }
            after = stored.into();
            let summary = Summary::decode(value)?;
            let place = Position { key, rank: query.listed.rank(summary.sequence) };
            if place > query.after {
                rows.push((place, Some(summary)));
            }
        }
        if !page.more {
            return Ok((rows, false));
        }
    }
}
