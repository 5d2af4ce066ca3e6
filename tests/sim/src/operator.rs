//! What an operator does to a cluster, as the monitor's commands.

use serde_json::Value;
use spirula_commands::{
    OsdIn, OsdLost, OsdOut, OsdPoolCreate, OsdPoolMksnap, OsdPoolRm, OsdPoolRmsnap,
    OsdPoolSelfmanagedSnapCreate, OsdPoolSelfmanagedSnapRm, OsdPoolSet, OsdProfileSet, OsdRequireOsdRelease,
    OsdSet, OsdUnset, PoolRef, Text,
};
use spirula_ops::{Error, SnapContext};
use spirula_osdmap::{Flag, Layout, OsdId, PoolId, SnapId, SnapMode};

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
        let mut create =
            OsdPoolCreate { pool: name.to_owned(), pg_num: Some(pgs.into()), ..Default::default() };
        match layout {
            Layout::Replicated { size } => create.size = Some(size.into()),
            Layout::Erasure { k, m, stripe_unit } => {
                let profile = vec![format!("k={k}"), format!("m={m}"), format!("stripe_unit={stripe_unit}")];
                self.order(OsdProfileSet { name: name.to_owned(), profile, ..Default::default() }.to_json());
                create.erasure_code_profile = Some(name.to_owned());
            }
        }
        create.pool_type = Some(if layout.is_erasure() { "erasure" } else { "replicated" }.to_owned());
        self.order(create.to_json()).map().pool_named(name).expect("it has been created").id
    }

    pub fn delete_pool(&mut self, name: &str) -> &mut Self {
        self.order(OsdPoolRm::confirmed(name).to_json())
    }

    pub fn set_pool(&mut self, variable: &str, value: impl ToString) -> &mut Self {
        let pool = PoolRef::Name(self.pool().name.clone());
        let (var, val) = (variable.to_owned(), value.to_string());
        self.order(OsdPoolSet { pool, var, val, yes_i_really_mean_it: true.into() }.to_json())
    }

    pub fn mark_out(&mut self, osd: OsdId) -> &mut Self {
        self.order(OsdOut { ids: [osd].into() }.to_json())
    }

    pub fn mark_in(&mut self, osd: OsdId) -> &mut Self {
        self.order(OsdIn { ids: [osd].into() }.to_json())
    }

    pub fn mark_lost(&mut self, osd: OsdId) -> &mut Self {
        self.order(OsdLost { id: osd.into(), yes_i_really_mean_it: true.into() }.to_json())
    }

    /// Ends an upgrade. The monitor refuses while an OSD of an older release is up.
    pub fn require_latest_release(&mut self) -> Result<(), Error> {
        let command = OsdRequireOsdRelease { release: "latest".into(), yes_i_really_mean_it: true.into() };
        self.try_order(command.to_json()).map(drop)
    }

    pub fn set_flag(&mut self, flag: &str, on: bool) -> &mut Self {
        let key = flag.parse::<Flag>().expect("the test names a flag").into();
        self.order(if on { OsdSet { key }.to_json() } else { OsdUnset { key }.to_json() })
    }

    pub fn take_snapshot(&mut self, mode: SnapMode) -> SnapId {
        let (pool, id) = (PoolRef::Name(self.pool().name.clone()), SnapId(self.pool().snaps.seq.0 + 1));
        self.order(match mode {
            SnapMode::Pool => OsdPoolMksnap { pool, snap: format!("snap{id}") }.to_json(),
            _ => OsdPoolSelfmanagedSnapCreate { pool, label: None.into() }.to_json(),
        });
        id
    }

    pub fn remove_snapshot(&mut self, id: SnapId) -> &mut Self {
        let pool = PoolRef::Name(self.pool().name.clone());
        self.order(match self.pool().snaps.mode {
            SnapMode::Pool => OsdPoolRmsnap { pool, snap: format!("snap{id}") }.to_json(),
            _ => OsdPoolSelfmanagedSnapRm { pool, snapid: Text::from(id.0).into() }.to_json(),
        })
    }

    /// What a client that manages its own snapshots sends with its writes.
    pub fn snap_context(&self) -> SnapContext {
        let snaps = &self.pool().snaps;
        SnapContext { seq: snaps.seq, snaps: snaps.live.keys().rev().copied().collect() }
    }
}
