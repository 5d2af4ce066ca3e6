//! What an operator does to a cluster, as the monitor's commands.

use serde_json::{Value, json};
use spirula_ops::SnapContext;
use spirula_osdmap::{Layout, OsdId, PoolId, SnapId, SnapMode};

use crate::Sim;

impl Sim {
    /// Gives the monitor a command that it must accept.
    #[track_caller]
    pub fn order(&mut self, command: Value) -> &mut Self {
        if let Err(error) = self.try_order(command.clone()) {
            panic!("the monitor refused {command}: {error}");
        }
        self
    }

    pub fn create_pool(&mut self, name: &str, layout: Layout, pgs: u32) -> PoolId {
        let mut create = json!({"prefix": "osd pool create", "pool": name, "pg_num": pgs});
        match layout {
            Layout::Replicated { size } => {
                (create["pool_type"], create["size"]) = ("replicated".into(), size.into())
            }
            Layout::Erasure { k, m, stripe_unit } => {
                let profile = [format!("k={k}"), format!("m={m}"), format!("stripe_unit={stripe_unit}")];
                self.order(
                    json!({"prefix": "osd erasure-code-profile set", "name": name, "profile": profile}),
                );
                (create["pool_type"], create["erasure_code_profile"]) = ("erasure".into(), name.into());
            }
        }
        self.order(create).map().pool_named(name).expect("it has been created").id
    }

    pub fn delete_pool(&mut self, name: &str) -> &mut Self {
        self.order(json!({"prefix": "osd pool rm", "pool": name, "pool2": name, "yes_i_really_really_mean_it": true}))
    }

    pub fn set_pool(&mut self, variable: &str, value: impl ToString) -> &mut Self {
        let pool = self.pool().name.clone();
        self.order(json!({"prefix": "osd pool set", "pool": pool, "var": variable, "val": value.to_string(),
            "yes_i_really_mean_it": true}))
    }

    pub fn mark_out(&mut self, osd: OsdId) -> &mut Self {
        self.order(json!({"prefix": "osd out", "ids": [osd.to_string()]}))
    }

    pub fn mark_in(&mut self, osd: OsdId) -> &mut Self {
        self.order(json!({"prefix": "osd in", "ids": [osd.to_string()]}))
    }

    pub fn mark_lost(&mut self, osd: OsdId) -> &mut Self {
        self.order(json!({"prefix": "osd lost", "id": osd.0, "yes_i_really_mean_it": true}))
    }

    pub fn set_flag(&mut self, flag: &str, on: bool) -> &mut Self {
        self.order(json!({"prefix": if on { "osd set" } else { "osd unset" }, "key": flag}))
    }

    pub fn take_snapshot(&mut self, mode: SnapMode) -> SnapId {
        let (pool, id) = (self.pool().name.clone(), SnapId(self.pool().snaps.seq.0 + 1));
        self.order(match mode {
            SnapMode::Pool => json!({"prefix": "osd pool mksnap", "pool": pool, "snap": format!("snap{id}")}),
            _ => json!({"prefix": "osd pool selfmanaged-snap create", "pool": pool}),
        });
        id
    }

    pub fn remove_snapshot(&mut self, id: SnapId) -> &mut Self {
        let pool = self.pool().name.clone();
        self.order(match self.pool().snaps.mode {
            SnapMode::Pool => json!({"prefix": "osd pool rmsnap", "pool": pool, "snap": format!("snap{id}")}),
            _ => json!({"prefix": "osd pool selfmanaged-snap rm", "pool": pool, "snapid": id.0}),
        })
    }

    /// What a client that manages its own snapshots sends with its writes.
    pub fn snap_context(&self) -> SnapContext {
        let snaps = &self.pool().snaps;
        SnapContext { seq: snaps.seq, snaps: snaps.live.keys().rev().copied().collect() }
    }
}
