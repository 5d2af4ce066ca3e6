//! The answers about PGs: `pg stat`, `pg ls` and `pg dump`.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::{Value, json};
use spirula_commands::{PgDump, PgFilter};
use spirula_ops::{Errno, Error, PgState, PgStats};
use spirula_osdmap::{OsdId, PgId, PoolId, osd_numbers};

use crate::{ClusterView, Pg};

/// Joins a PG's states into a name such as `active+clean`.
pub fn state_name(state: &BTreeSet<PgState>) -> String {
    let words: Vec<Value> = state.iter().map(|word| json!(word)).collect();
    words.iter().filter_map(Value::as_str).collect::<Vec<_>>().join("+")
}

impl Pg {
    /// An entry of `pg_stats`.
    fn to_json(&self, id: PgId) -> Value {
        let unknown = PgStats::default();
        let stats = self.stats.as_ref().unwrap_or(&unknown);
        json!({
            "pgid": id.to_string(),
            "state": state_name(&self.state()),
            "up": osd_numbers(&self.mapping.up),
            "acting": osd_numbers(&self.mapping.acting),
            "acting_primary": self.mapping.primary.map_or(-1, |primary| i64::from(primary.osd.0)),
            "reported_epoch": stats.epoch,
            "mapping_epoch": stats.interval_start,
            "last_epoch_started": stats.last_epoch_started,
            "last_epoch_clean": stats.last_epoch_clean,
            "log_size": stats.log_entries,
            "blocked_by": stats.blocked_by,
            "last_scrub_stamp": stats.scrub.stamp.to_iso(),
            "last_deep_scrub_stamp": stats.scrub.deep_stamp.to_iso(),
            "stat_sum": {
                "num_bytes": self.usage.bytes,
                "num_objects": self.usage.objects,
                "num_object_clones": self.usage.clones,
                "num_objects_degraded": stats.degraded,
                "num_objects_misplaced": stats.misplaced,
                "num_objects_unfound": stats.unfound,
                "num_scrub_errors": stats.scrub.errors,
                "num_large_omap_objects": stats.large_omap_objects,
                "num_read": stats.io.reads,
                "num_read_kb": stats.io.read_bytes >> 10,
                "num_write": stats.io.writes,
                "num_write_kb": stats.io.write_bytes >> 10,
                "num_objects_recovered": stats.io.recovered_objects,
                "num_bytes_recovered": stats.io.recovered_bytes,
            },
        })
    }
}

impl ClusterView {
    /// Counts the PGs in each state, the commonest state first.
    pub fn pgs_by_state(&self) -> Vec<(String, usize)> {
        let mut counts = BTreeMap::new();
        for pg in self.pgs.values() {
            *counts.entry(pg.state()).or_insert(0) += 1;
        }
        let mut named: Vec<_> = counts.iter().map(|(state, count)| (state_name(state), *count)).collect();
        named.sort_by_key(|(_, count)| std::cmp::Reverse(*count));
        named
    }

    pub(crate) fn pg_stat(&self) -> Value {
        let states: Vec<_> =
            self.pgs_by_state().into_iter().map(|(name, num)| json!({"name": name, "num": num})).collect();
        let space = self.space();
        json!({"pg_ready": true, "pg_summary": {
            "num_pg_by_state": states,
            "num_pgs": self.pgs.len(),
            "num_bytes": self.usage().bytes,
            "total_bytes": space.total,
            "total_avail_bytes": space.available,
            "total_used_bytes": space.used,
        }})
    }

    /// `pg ls`, and its `-by-pool`, `-by-osd` and `-by-primary` forms.
    pub(crate) fn pg_ls(&self, filter: &PgFilter, by_primary: bool) -> Result<Value, Error> {
        let (pool, osd) = (filter.pool.raw(), filter.osd.raw());
        let pool = (!pool.is_null()).then(|| self.pool_named(pool)).transpose()?;
        let osd = (!osd.is_null()).then(|| self.osd_named(osd)).transpose()?;
        let is_on = |pg: &Pg, osd| match by_primary {
            true => pg.mapping.primary.is_some_and(|primary| primary.osd == osd),
            false => pg.mapping.acting.contains(&Some(osd)) || pg.mapping.up.contains(&Some(osd)),
        };
        let state = |word: &Value| {
            let unknown = |why| Error::new(Errno::EINVAL, format!("no PG state is called {word}: {why}"));
            serde_json::from_value::<PgState>(word.clone()).map_err(unknown)
        };
        let states =
            filter.states.raw().as_array().into_iter().flatten().map(state).collect::<Result<Vec<_>, _>>()?;
        let wanted = self.pgs.iter().filter(|(id, pg)| {
            pool.is_none_or(|pool| id.pool == pool)
                && osd.is_none_or(|osd| is_on(pg, osd))
                && (states.is_empty() || states.iter().any(|state| pg.is(*state)))
        });
        Ok(json!({"pg_ready": true, "pg_stats": wanted.map(|(id, pg)| pg.to_json(*id)).collect::<Vec<_>>()}))
    }

    pub(crate) fn pg_dump(&self, args: &PgDump) -> Result<Value, Error> {
        let mut pgs = self.pg_ls(&PgFilter::default(), false)?;
        match args.dumpcontents.raw()[0].as_str().unwrap_or("all") {
            "pgs" | "pgs_brief" => Ok(pgs),
            "all" => Ok(json!({"pg_ready": true, "pg_map": {
                "last_osdmap_epoch": self.map.epoch,
                "pg_stats": pgs["pg_stats"].take(),
                "pool_stats": self.df()["pools"],
                "osd_stats": self.osd_df()["nodes"],
            }})),
            other => {
                Err(Error::new(Errno::EINVAL, format!("cannot dump {other:?}; choose all, pgs or pgs_brief")))
            }
        }
    }

    /// Takes a name or a number.
    fn pool_named(&self, given: &Value) -> Result<PoolId, Error> {
        let mut pools = self.map.pools.values();
        let found =
            pools.find(|pool| *given == pool.name || *given == pool.id.0 || *given == pool.id.to_string());
        found.map(|pool| pool.id).ok_or_else(|| {
            Error::new(Errno::ENOENT, format!("there is no pool {given}; `spirula osd pool ls` lists them"))
        })
    }

    /// Takes `3`, `"3"` or `"osd.3"`.
    pub(crate) fn osd_named(&self, given: &Value) -> Result<OsdId, Error> {
        let text = given.as_str().map_or_else(|| given.to_string(), str::to_owned);
        text.parse().ok().filter(|id| self.map.osd(*id).is_some()).ok_or_else(|| {
            Error::new(Errno::ENOENT, format!("there is no OSD {given}; `spirula osd ls` lists them"))
        })
    }
}
