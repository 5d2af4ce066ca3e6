//! The primary's right to serve reads without asking the other shards.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_osdmap::PgShard;
use spirula_store::StoreError;

use crate::context::Context;
use crate::message::ToReplica;

const RENEWALS_IN_A_LEASE: u128 = 4;

/// Each grant runs from when it was asked for, by the primary's clock, so it ends no later than its giver thinks.
pub(crate) struct Lease {
    granted: BTreeMap<PgShard, Duration>,
    round: Option<u128>,
}

impl Lease {
    pub fn new(cx: &Context) -> Self {
        Self { granted: cx.interval.acting().map(|at| (at, Duration::ZERO)).collect(), round: None }
    }

    /// All of a worker's PGs renew on the same tick, so their messages share frames.
    pub fn renew(&mut self, cx: &mut Context) -> Result<(), StoreError> {
        let (asked_at, duration) = (cx.env.now.monotonic, cx.env.options.lease);
        let round = Some(asked_at.as_nanos() * RENEWALS_IN_A_LEASE / duration.as_nanos().max(1));
        if std::mem::replace(&mut self.round, round) != round {
            for at in self.granted.keys() {
                cx.send(*at, ToReplica::Lease { asked_at, duration })?;
            }
        }
        Ok(())
    }

    pub fn granted(&mut self, from: PgShard, until: Duration) {
        self.granted.entry(from).and_modify(|held| *held = until.max(*held));
    }

    pub fn holds(&self, now: Duration) -> bool {
        self.withheld_by(now).next().is_none()
    }

    pub fn withheld_by(&self, now: Duration) -> impl Iterator<Item = PgShard> {
        self.granted.iter().filter(move |(_, until)| **until <= now).map(|(at, _)| *at)
    }
}
