//! What a primary works with: its own shard, its interval, and what the worker's PGs share.

use std::sync::Arc;

use spirula_osdmap::{OsdId, PgShard, Pool, ShardId};
use spirula_store::StoreError;

use crate::driver::Effect;
use crate::env::Env;
use crate::message::ToReplica;
use crate::peering::Interval;
use crate::shard::Replica;
use crate::version::Version;

pub(crate) struct Context<'a> {
    pub env: &'a mut Env,
    pub own: &'a mut Replica,
    pub pool: &'a Arc<Pool>,
    pub interval: &'a Interval,
}

impl Context<'_> {
    pub fn id(&self) -> ShardId {
        self.own.stored.id()
    }

    pub fn me(&self) -> PgShard {
        PgShard { osd: self.env.osd, shard: self.id().shard }
    }

    /// The version that the next entry gets.
    pub fn next_version(&self) -> Version {
        self.own.stored.log.head().next(self.interval.first)
    }

    /// The primary's own shard handles the message at once, so that the next request sees what this one wrote.
    pub fn send(&mut self, to: PgShard, message: ToReplica) -> Result<(), StoreError> {
        if to == self.me() {
            return self.own.handle_from_primary(self.env, message);
        }
        self.send_later(to, message);
        Ok(())
    }

    /// As [`Self::send`], but the primary's own shard gets the message only after the present event.
    pub fn send_later(&mut self, to: PgShard, message: ToReplica) {
        self.env.send(self.id(), to, message.into());
    }

    /// Asks the monitor for an acting set. Asking for the up set removes the PG's `pg_temp`.
    pub fn ask_for_acting(&mut self, want: &[Option<OsdId>]) {
        let acting = if want == self.interval.members.mapping.up { Vec::new() } else { want.to_vec() };
        self.env.effects.push(Effect::PgTemp { pg: self.id().pg, acting, epoch: self.env.map().epoch });
    }
}
