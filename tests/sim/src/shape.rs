//! What a simulated cluster is made of.

use spirula_osdmap::{Layout, Release};
use spirula_pg::Options;

use crate::Sim;
use crate::cluster::{Settings, Timing};

#[derive(Clone, Debug)]
pub struct Shape {
    pub seed: u64,
    /// Of the first pool.
    pub layout: Layout,
    pub pgs: u32,
    /// Each is on a host of its own.
    pub osds: u32,
    /// The release that the cluster starts at.
    pub release: Release,
    pub settings: Settings,
    pub timing: Timing,
    /// Whether messages between OSDs are encoded and decoded on the way.
    pub encodes: bool,
}

impl Shape {
    /// The stripe unit of scripted tests.
    pub const UNIT: usize = 16;

    /// One PG, no spare OSD, default options and steady timing.
    pub fn of(layout: Layout) -> Self {
        let settings = Settings {
            release: Release::CURRENT,
            workers: 1,
            options: Options::default(),
            max_backfills: 1,
            backfill_full: false,
            free_space: spirula_pg::FreeSpace::AMPLE,
            is_crowded: false,
        };
        Self {
            seed: 0,
            layout,
            pgs: 1,
            osds: layout.size() as u32,
            release: Release::CURRENT,
            settings,
            timing: Timing::STEADY,
            encodes: true,
        }
    }

    pub fn erasure(k: u8, m: u8) -> Self {
        Self::of(Layout::Erasure { k, m, stripe_unit: Self::UNIT as u32 })
    }

    pub fn replicated(size: u8) -> Self {
        Self::of(Layout::Replicated { size })
    }

    /// The cluster requires release 1, and every OSD runs it.
    pub fn at_release_1(mut self) -> Self {
        (self.release, self.settings.release, self.encodes) = (Release::OMAP, Release::OMAP, true);
        self
    }

    pub fn spare_osds(self, count: u32) -> Self {
        Self { osds: self.osds + count, ..self }
    }

    pub fn pgs(self, pgs: u32) -> Self {
        Self { pgs, ..self }
    }

    pub fn options(mut self, change: impl FnOnce(&mut Options)) -> Self {
        change(&mut self.settings.options);
        self
    }

    /// Returns once the pool is active and clean.
    pub fn start(self) -> Sim {
        let mut sim = Sim::boot(self);
        sim.settle();
        sim
    }
}
