//! What a seed picks before its run begins: the cluster, its limits and its speed.

use std::time::Duration;

use fastrand::Rng;
use spirula_osdmap::{Layout, Release};
use spirula_pg::{FreeSpace, Options};

use crate::Shape;
use crate::cluster::{Delay, Settings, Timing};

#[derive(Debug)]
pub struct Plan {
    pub shape: Shape,
    /// The scale of offsets and lengths. For an erasure-coded pool it is the stripe unit.
    pub unit: u32,
    pub may_forget_replies: bool,
    pub turns: u32,
    /// The chance of a fault in each turn.
    pub fault_chance: f64,
}

fn one_of<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

impl Plan {
    pub fn draw(rng: &mut Rng) -> Self {
        // The large units cross the store's blocks of 16 KiB.
        let is_large = rng.u8(..16) == 0;
        let unit = if is_large { one_of(rng, &[4096, 16384]) } else { one_of(rng, &[16, 16, 24, 32, 64]) };
        let erasure = |k, m| Layout::Erasure { k, m, stripe_unit: unit };
        let layout = match rng.u8(..20) {
            0 => Layout::Replicated { size: 1 },
            1..4 => Layout::Replicated { size: 2 },
            4..6 => Layout::Replicated { size: 3 },
            6..10 => erasure(2, 1),
            10..14 => erasure(2, 2),
            14..16 => erasure(3, 2),
            19 if !is_large => erasure(rng.u8(2..=8), rng.u8(1..=4)),
            _ => erasure(4, 2),
        };
        let may_forget_replies = rng.u8(..10) == 0;
        let mut options =
            Options { lease: Duration::from_millis(one_of(rng, &[600, 1000, 2000])), ..Options::default() };
        shrink(&mut options, rng, unit);
        if may_forget_replies {
            (options.max_remembered_clients, options.max_remembered_replies) =
                (rng.usize(1..3), rng.usize(1..3));
        }
        let shape = Shape {
            seed: rng.u64(..),
            layout,
            pgs: one_of(rng, &[1, 1, 2, 2, 3, 4]),
            osds: layout.size() as u32 + rng.u32(..4),
            release: Release::CURRENT,
            settings: Settings {
                release: Release::CURRENT,
                workers: rng.usize(1..=2),
                options,
                max_backfills: rng.usize(1..=2),
                backfill_full: false,
                // Too little for writes to overlap freely, and enough that none is refused.
                free_space: one_of(
                    rng,
                    &[
                        FreeSpace::AMPLE,
                        FreeSpace::AMPLE,
                        FreeSpace::AMPLE,
                        FreeSpace { until_full: 500, ..FreeSpace::AMPLE },
                    ],
                ),
                is_crowded: rng.bool(),
            },
            timing: timing(rng),
            encodes: rng.u8(..4) == 0,
        };
        let turns = if is_large { 60 } else { one_of(rng, &[80, 150, 300]) };
        Self { shape, unit, may_forget_replies, turns, fault_chance: one_of(rng, &[0.015, 0.04, 0.07, 0.12]) }
    }
}

/// Draws the limits that an operator may change at any time.
pub fn shrink(options: &mut Options, rng: &mut Rng, unit: u32) {
    options.min_log_entries = one_of(rng, &[1, 2, 5, 20]);
    options.max_log_entries = options.min_log_entries + one_of(rng, &[0, 3, 10, 100]);
    options.max_writes_in_flight = one_of(rng, &[1, 3, 256, 256]);
    options.recovery_max_active = rng.usize(1..=3);
    options.push_bytes = unit as usize * one_of(rng, &[1, 2, 3, 200]) / 2;
    options.push_keys = one_of(rng, &[1, 2, 100]);
    options.long_copy = Duration::from_millis(one_of(rng, &[0, 10, 150]));
    options.scan_objects = one_of(rng, &[1, 2, 3, 100]);
    options.recovery_share = one_of(rng, &[0.25, 1.0]);
    options.large_omap_keys = one_of(rng, &[3, 1000]);
    options.read_ahead = rng.u8(..4) == 0;
    options.backfill_retry = Duration::from_millis(rng.u64(100..1000));
}

fn timing(rng: &mut Rng) -> Timing {
    let mut delay = |mosts: &[u64], spike_millis: u64| {
        let most = Duration::from_micros(one_of(rng, mosts));
        let spike_chance = one_of(rng, &[0.0, 0.002, 0.02]);
        Delay { least: most / 10, most, spike_chance, spike: Duration::from_millis(spike_millis) }
    };
    Timing {
        hop: delay(&[200, 1000, 5000], 150),
        fsync: delay(&[100, 2000, 20_000], 300),
        proposal: delay(&[1000, 20_000, 300_000], 1500),
        handoff: delay(&[0, 50, 500], 20),
    }
}
