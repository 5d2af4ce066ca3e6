//! The queries that a view answers, in Ceph's JSON.

use serde_json::{Value, json};
use spirula_commands::MgrQuery;
use spirula_ops::Error;

use crate::view::ratio;
use crate::{ClusterView, health};

impl ClusterView {
    pub fn answer(&self, query: &MgrQuery) -> Result<Value, Error> {
        use MgrQuery::*;
        match query {
            Status(_) => Ok(self.status()),
            Health(args) => Ok(health::to_json(&health::checks(self), args.detail.raw() == "detail")),
            Df(_) => Ok(self.df()),
            OsdDf(_) => Ok(self.osd_df()),
            // A running manager calls `Disruptions::ok_to_stop` instead, which counts the stops that it has granted.
            OsdOkToStop(args) => self.ok_to_stop(args, [].into()),
            OsdSafeToDestroy(args) => self.safe_to_destroy(args),
            PgStat(_) => Ok(self.pg_stat()),
            PgLs(args) => self.pg_ls(&args.filter, false),
            PgLsByPool(args) => self.pg_ls(&args.filter, false),
            PgLsByOsd(args) => self.pg_ls(&args.filter, false),
            PgLsByPrimary(args) => self.pg_ls(&args.filter, true),
            PgDump(args) => self.pg_dump(args),
        }
    }

    pub fn status(&self) -> Value {
        let osds = || self.map.osds.values();
        json!({
            "fsid": self.map.fsid,
            "health": health::to_json(&health::checks(self), false),
            "quorum_names": self.monitors.quorum,
            "quorum_leader_name": self.monitors.leader,
            "monmap": {"num_mons": self.monitors.addresses.len()},
            "osdmap": {
                "epoch": self.map.epoch,
                "num_osds": osds().count(),
                "num_up_osds": osds().filter(|osd| osd.up).count(),
                "num_in_osds": osds().filter(|osd| osd.is_in()).count(),
                "num_remapped_pgs": self.map.pg_temp.len(),
                "flags": self.map.flags,
            },
            "mgrmap": {
                "available": self.mgrs.active.is_some(),
                "active_name": self.mgrs.active.as_ref().map(|mgr| &mgr.name),
                "num_standbys": self.mgrs.standbys.len(),
                "standbys": self.mgrs.standbys.iter().map(|mgr| &mgr.name).collect::<Vec<_>>(),
                "services": self.services(),
            },
            "servicemap": self.servicemap(),
            "pgmap": self.pgmap(),
        })
    }

    fn servicemap(&self) -> Value {
        let daemons =
            self.gateways.iter().map(|(id, gateway)| (id.0.to_string(), json!({"metadata": gateway})));
        let s3 = (!self.gateways.is_empty()).then(|| ("s3", json!({"daemons": Value::from_iter(daemons)})));
        json!({"services": Value::from_iter(s3)})
    }

    fn pgmap(&self) -> Value {
        let (usage, space, shards) = (self.usage(), self.space(), self.object_shards());
        let states =
            self.pgs_by_state().into_iter().map(|(name, count)| json!({"state_name": name, "count": count}));
        let mut pgmap = json!({
            "pgs_by_state": states.collect::<Vec<_>>(),
            "num_pgs": self.pgs.len(),
            "num_pools": self.map.pools.len(),
            "num_objects": usage.objects,
            "data_bytes": usage.bytes,
            "bytes_used": space.used,
            "bytes_avail": space.available,
            "bytes_total": space.total,
        });
        for (kind, count, total) in [
            ("degraded", self.sum(|pg| pg.degraded), shards),
            ("misplaced", self.sum(|pg| pg.misplaced), shards),
            ("unfound", self.sum(|pg| pg.unfound), usage.objects),
        ] {
            if count > 0 {
                pgmap[format!("{kind}_objects")] = count.into();
                pgmap[format!("{kind}_total")] = total.into();
                pgmap[format!("{kind}_ratio")] = ratio(count, total).into();
            }
        }
        for (name, rate) in json!(self.rates).as_object().into_iter().flatten() {
            pgmap[name] = rate.clone();
        }
        if let Some(left) = self.time_left {
            pgmap["recovery_seconds_left"] = left.as_secs().max(1).into();
        }
        pgmap
    }

    fn services(&self) -> Value {
        self.mgrs.active.as_ref().map_or_else(|| json!({}), |mgr| json!(mgr.services))
    }
}
