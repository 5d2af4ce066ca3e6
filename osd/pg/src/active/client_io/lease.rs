//! The primary's right to serve reads without asking the other shards.
//!
//! Every acting shard grants a lease, and tells the next primary how long that can last. The next primary waits for
//! it to end, so no write can be acknowledged elsewhere while this one still serves reads.
//!
//! The primary in turn lends what is left of its lease to the data shards, so that they can answer clients too.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_osdmap::{PgShard, Release};
use spirula_store::StoreError;

use crate::context::Context;
use crate::message::ToReplica;
use crate::shard_reads::ShardLease;

const RENEWALS_IN_A_LEASE: u128 = 4;

pub(super) struct Lease {
    /// When each shard's grant ends, by the primary's clock. A grant is counted from when it was asked for, so it
    /// ends here no later than on the shard.
    granted: BTreeMap<PgShard, Duration>,
    /// The period of the clock in which the lease was last renewed.
    round: Option<u128>,
    /// The shards that wait for a lease of their own, each with its clock's reading when it asked.
    wanted: BTreeMap<PgShard, Duration>,
    /// The shards that have been lent a lease since the last revocation.
    lent: BTreeSet<PgShard>,
}

impl Lease {
    pub fn new(cx: &Context) -> Self {
        Self {
            granted: cx.interval.acting().map(|at| (at, Duration::ZERO)).collect(),
            round: None,
            wanted: BTreeMap::new(),
            lent: BTreeSet::new(),
        }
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

    pub fn handle_grant(&mut self, cx: &mut Context, from: PgShard, until: Duration) {
        self.granted.entry(from).and_modify(|held| *held = until.max(*held));
        self.lend(cx);
    }

    /// Only acting data shards get a lease. They are complete, and the next primary knows from the maps who they were.
    pub fn handle_want(&mut self, cx: &mut Context, from: PgShard, asked_at: Duration) {
        let is_data = usize::from(from.shard.0) < cx.pool.layout.k();
        if is_data
            && from != cx.me()
            && self.granted.contains_key(&from)
            && cx.env.map().requires(Release::V2)
        {
            self.wanted.insert(from, asked_at);
            self.lend(cx);
        }
    }

    /// A shard read its clock before now, so its lease ends no later than the primary's.
    fn lend(&mut self, cx: &mut Context) {
        let until = self.granted.values().copied().min().unwrap_or_default();
        let left = until.saturating_sub(cx.env.now.monotonic);
        while !left.is_zero()
            && let Some((at, asked_at)) = self.wanted.pop_first()
        {
            cx.own.lent_until = cx.own.lent_until.max(until);
            let lease = ShardLease { until: asked_at.saturating_add(left), epoch: cx.env.map().epoch };
            cx.send_later(at, ToReplica::ShardLease(lease));
            self.lent.insert(at);
        }
    }

    /// Replaces each shard's lease with one that has ended.
    pub fn revoke(&mut self, cx: &mut Context) {
        self.wanted.clear();
        for at in std::mem::take(&mut self.lent) {
            cx.env.count("shard_lease_revoked");
            cx.send_later(at, ToReplica::ShardLease(ShardLease::default()));
        }
    }

    pub fn holds(&self, now: Duration) -> bool {
        self.waiting_for(now).next().is_none()
    }

    /// The shards whose grants have run out.
    pub fn waiting_for(&self, now: Duration) -> impl Iterator<Item = PgShard> {
        self.granted.iter().filter(move |(_, until)| **until <= now).map(|(at, _)| *at)
    }
}
