//! The primary's right to serve reads without asking the other shards.
//!
//! Every acting shard grants a lease, and tells the next primary how long that can last. The next primary waits for
//! it to end, so no write can be acknowledged elsewhere while this one still serves reads.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_osdmap::PgShard;
use spirula_store::StoreError;

use crate::context::Context;
use crate::message::ToReplica;

const RENEWALS_IN_A_LEASE: u128 = 4;

pub(super) struct Lease {
    /// When each shard's grant ends, by the primary's clock. A grant is counted from when it was asked for, so it
    /// ends here no later than on the shard.
    granted: BTreeMap<PgShard, Duration>,
    /// The period of the clock in which the lease was last renewed.
    round: Option<u128>,
}

impl Lease {
    pub fn new(cx: &Context) -> Self {
        Self { granted: cx.interval.acting().map(|at| (at, Duration::ZERO)).collect(), round: None }
    }

    /// Renews once in each fixed period of the clock. All of a worker's PGs thus renew on the same tick, and their
    /// messages share frames.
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

    pub fn handle_grant(&mut self, from: PgShard, until: Duration) {
        self.granted.entry(from).and_modify(|held| *held = until.max(*held));
    }

    pub fn holds(&self, now: Duration) -> bool {
        self.waiting_for(now).next().is_none()
    }

    /// The shards whose grants have run out.
    pub fn waiting_for(&self, now: Duration) -> impl Iterator<Item = PgShard> {
        self.granted.iter().filter(move |(_, until)| **until <= now).map(|(at, _)| *at)
    }
}
