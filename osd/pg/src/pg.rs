//! One PG on one OSD: the shards that it holds, and the primary if that is here.
//!
//! Events are handled in a `pg` span, and the work on an object in a `work` span within it. Both are at the debug
//! level, because an enabled span formats its fields for every request, whether anything is logged in it or not. A
//! line at the info level or above must therefore name its PG, object and request in fields of its own.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_ops::{PgQuery, PgStats, Request, RequestId, ShardRead};
use spirula_osdmap::{OsdId, PgId, PgShard, Pool, Shard, ShardId};
use spirula_store::StoreError;
use tracing::span::EnteredSpan;

use crate::code;
use crate::context::Context;
use crate::driver::{Direction, SlotNews};
use crate::env::Env;
use crate::format::Format;
use crate::message::{Content, PeerMessage, ToPrimary, Verdict};
use crate::peering::Interval;
use crate::primary::Primary;
use crate::shard::{Replica, StoredShard};
use crate::shard_reads;

pub(crate) struct Pg {
    id: PgId,
    pub pool: Arc<Pool>,
    pub interval: Interval,
    replicas: BTreeMap<Shard, Replica>,
    primary: Option<(Shard, Primary)>,
}

fn span(pg: PgId, interval: &Interval) -> EnteredSpan {
    tracing::debug_span!("pg", id = %pg, interval = %interval.first).entered()
}

impl Pg {
    /// `None` if the current map has no such PG.
    pub fn open(env: &mut Env, id: PgId, stored: &[Shard]) -> Result<Option<Self>, StoreError> {
        let (Some(pool), Some(interval)) = (env.map().pool(id.pool).cloned(), env.maps.intervals(id).next())
        else {
            return Ok(None);
        };
        let mut pg = Self { id, pool, interval, replicas: BTreeMap::new(), primary: None };
        for shard in stored {
            let stored = StoredShard::load(
                env.store.clone(),
                &pg.pool,
                ShardId { pg: id, shard: *shard },
                env.format(),
            )?;
            pg.replicas.insert(*shard, Replica::new(stored, env));
        }
        pg.begin_interval(env)?;
        Ok(Some(pg))
    }

    fn replica(&mut self, env: &mut Env, shard: Shard) -> &mut Replica {
        self.replicas.entry(shard).or_insert_with(|| {
            let mut replica = Replica::new(
                StoredShard::absent(
                    env.store.clone(),
                    &self.pool,
                    ShardId { pg: self.id, shard },
                    env.format(),
                ),
                env,
            );
            replica.begin_interval(env, self.interval.first, self.interval.members.mapping.primary);
            replica
        })
    }

    fn begin_interval(&mut self, env: &mut Env) -> Result<(), StoreError> {
        let _span = span(self.id, &self.interval);
        let primary = self.interval.members.mapping.primary;
        self.replicas.retain(|_, replica| replica.stored.exists);
        self.replicas
            .values_mut()
            .for_each(|replica| replica.begin_interval(env, self.interval.first, primary));
        if let Some(PgShard { shard, .. }) = primary.filter(|primary| primary.osd == env.osd) {
            self.replica(env, shard);
            if let Some(own) = self.replicas.get_mut(&shard) {
                self.primary = Some((
                    shard,
                    Primary::start(&mut Context { env, own, pool: &self.pool, interval: &self.interval })?,
                ));
            }
        }
        Ok(())
    }

    /// Gives up the PG's slots and requests.
    pub fn end_interval(&mut self, env: &mut Env) {
        if let Some((shard, primary)) = self.primary.take()
            && let Some(own) = self.replicas.get_mut(&shard)
        {
            primary.stop(&mut Context { env, own, pool: &self.pool, interval: &self.interval });
        }
        self.replicas.values_mut().for_each(|replica| replica.release_slot(env));
    }

    pub fn next_interval(&mut self, env: &mut Env) -> Result<(), StoreError> {
        self.end_interval(env);
        if let Some(interval) = env.maps.intervals(self.id).next() {
            self.interval = interval;
        }
        self.begin_interval(env)
    }

    pub fn destroy(mut self, env: &mut Env) -> Result<(), StoreError> {
        self.end_interval(env);
        self.replicas.values().try_for_each(|replica| replica.stored.destroy())
    }

    /// Records that are written from now on have this version.
    pub fn set_format(&mut self, format: Format) {
        self.replicas.values_mut().for_each(|replica| replica.stored.disk.format = format);
    }

    pub fn is_empty(&self) -> bool {
        self.replicas.is_empty()
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> {
        self.replicas.values().filter(|replica| replica.stored.exists).map(|replica| replica.stored.id())
    }

    /// `None` unless the primary is here.
    pub fn with_primary<T>(
        &mut self,
        env: &mut Env,
        act: impl FnOnce(&mut Primary, &mut Context) -> T,
    ) -> Option<T> {
        let (shard, primary) = self.primary.as_mut()?;
        let own = self.replicas.get_mut(shard)?;
        let _span = span(self.id, &self.interval);
        Some(act(primary, &mut Context { env, own, pool: &self.pool, interval: &self.interval }))
    }

    pub fn request(&mut self, env: &mut Env, request: Request) -> Result<(), StoreError> {
        // A client resends all its requests, in order, when it learns of a new interval. Serving one that it sent
        // before then could let that one overtake an earlier request which the old primary dropped.
        if request.epoch < self.interval.first || self.primary.is_none() {
            env.drop_request(request.id);
            return Ok(());
        }
        self.with_primary(env, |primary, cx| primary.request(cx, request)).unwrap_or(Ok(()))
    }

    pub fn read_shard(&mut self, env: &mut Env, id: RequestId, read: &ShardRead) {
        let primary = self.primary.as_ref().filter(|(own, _)| *own == read.shard).map(|(_, primary)| primary);
        match self.replicas.get_mut(&read.shard) {
            Some(replica) => shard_reads::serve(env, &self.pool, replica, primary, id, read),
            None => shard_reads::refuse(env, id, read.shard, "shard_read_no_lease"),
        }
    }

    pub fn receive(&mut self, env: &mut Env, osd: OsdId, message: PeerMessage) -> Result<(), StoreError> {
        let from = PgShard { osd, shard: message.from };
        let is_shard = |shard| code::shards(self.pool.layout).any(|valid| valid == shard);
        if message.epoch < self.interval.first || !is_shard(message.from) || !is_shard(message.to) {
            return Ok(());
        }
        match message.content {
            Content::ToReplica(content) if self.interval.members.mapping.primary == Some(from) => {
                let _span = span(self.id, &self.interval);
                self.replica(env, message.to).handle_from_primary(env, content)
            }
            Content::ToReplica(_) => Ok(()),
            Content::ToPrimary(ToPrimary::FreeSpace(free_space)) => {
                env.known_space.update(osd, free_space, env.now.monotonic);
                Ok(())
            }
            Content::ToPrimary(content) => self
                .with_primary(env, |primary, cx| primary.handle_from_replica(cx, from, content))
                .unwrap_or(Ok(())),
        }
    }

    pub fn handle_slot(&mut self, env: &mut Env, news: SlotNews) -> Result<(), StoreError> {
        let (slot, verdict) = match news {
            SlotNews::Granted(slot) => (slot, Verdict::Granted),
            SlotNews::Preempted(slot) => (slot, Verdict::Preempted),
        };
        match slot.direction {
            Direction::Local => {
                return self
                    .with_primary(env, |primary, cx| primary.handle_local_slot(cx, slot.attempt, verdict))
                    .unwrap_or(Ok(()));
            }
            Direction::Remote => {
                self.replicas.values_mut().for_each(|replica| replica.handle_slot(env, slot.attempt, verdict))
            }
        }
        Ok(())
    }

    pub fn refuse_backfill_if_full(&mut self, env: &mut Env) {
        for replica in self.replicas.values_mut() {
            replica.refuse_if_full(env);
        }
    }

    pub fn report_free_space(&self, env: &mut Env) {
        self.replicas.values().for_each(|replica| replica.report_free_space(env));
    }

    pub fn report_suspect_blocks(&self, env: &mut Env, keys: &[Vec<u8>]) {
        self.replicas.values().for_each(|replica| replica.report_suspect_blocks(env, keys));
    }

    pub fn stats(&self, env: &Env) -> Option<PgStats> {
        let (shard, primary) = self.primary.as_ref()?;
        Some(primary.stats(env, &self.replicas.get(shard)?.stored, &self.pool, &self.interval))
    }

    pub fn query(&self, env: &Env) -> Option<PgQuery> {
        Some(self.primary.as_ref()?.1.query(env, &self.pool, self.stats(env)?))
    }
}
