//! The PGs of one thread of an OSD.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;

use spirula_ops::{Errno, Error, ObjectRequest, PgQuery, PgStats, Request, ShardRead, Target};
use spirula_osdmap::{ClientId, Epoch, OsdId, OsdMap, PgId, Shard, ShardId};
use spirula_store::StoreError;

use crate::env::Env;
use crate::orphans::{Orphans, was_deleted};
use crate::peering::MapHistory;
use crate::pg::Pg;
use crate::primary::Primary;
use crate::read_ahead::{HeldEvents, Lane};
use crate::repairs::Repairs;
use crate::{Command, Effect, Event, Now, PeerMessage, Setup, Share, SlotNews, shard, shard_reads};

/// It is not `Send`, because it owns coroutines. After any error it must be dropped. The OSD then boots again if the
/// error is [`StoreError::Skipped`], and otherwise stops.
pub struct Worker {
    env: Env,
    share: Share,
    /// The epoch in which this run of the OSD booted, until a map shows it down.
    run: Option<Epoch>,
    pgs: BTreeMap<PgId, Pg>,
    orphans: Orphans,
    /// Requests and messages that were sent under a newer map than this worker has. Their senders' limits on bytes
    /// in flight bound the queue.
    early: VecDeque<Event>,
    held: HeldEvents,
}

impl Worker {
    /// `maps` runs without a gap from the monitors' oldest map to one in which this run of the OSD is up.
    /// Once a map shows that run down, the worker stops serving: drop it *before* booting again.
    pub fn start(setup: Setup, maps: Vec<Arc<OsdMap>>, now: Now) -> Result<Self, StoreError> {
        let mut maps = maps.into_iter();
        let mut history = MapHistory::new(maps.next().expect("a worker starts with a map"));
        for map in maps {
            history.push(map);
        }
        let (share, env) = (setup.share, Env::new(setup, history, now));
        let mut worker = Self {
            run: env.run_of(env.osd),
            env,
            share,
            pgs: BTreeMap::new(),
            orphans: Orphans::default(),
            early: VecDeque::new(),
            held: HeldEvents::default(),
        };

        worker.env.repairs = Repairs::load(&*worker.env.store, share)?;
        let mut stored: BTreeMap<PgId, Vec<Shard>> = BTreeMap::new();
        for id in shard::list(&*worker.env.store)?.into_iter().filter(|id| share.owns(id.pg)) {
            match worker.env.map().pool(id.pg.pool) {
                Some(_) => stored.entry(id.pg).or_default().push(id.shard),
                None if was_deleted(&worker.env, id.pg.pool) => {
                    shard::destroy_orphan(&*worker.env.store, id)?
                }
                None => worker.orphans.keep(&mut worker.env, id),
            }
        }
        for (id, shards) in stored {
            worker.pgs.extend(Pg::open(&mut worker.env, id, &shards)?.map(|pg| (id, pg)));
        }
        worker.open_led_pgs()?;
        worker.catch_up()?;
        Ok(worker)
    }

    pub fn handle(&mut self, now: Now, event: Event) -> Result<(), StoreError> {
        self.env.now = now;
        // A command may have left messages for this OSD's own shards.
        self.catch_up()?;
        // Every request of a stream comes before the stream's end, and no message waits across a change of interval.
        if matches!(event, Event::Map(_) | Event::ClientLeft(_)) {
            self.held.release_all();
            self.catch_up()?;
        }
        self.admit(event)?;
        self.catch_up()
    }

    /// Changes [`Options::read_ahead`](crate::Options) alone.
    pub fn set_read_ahead(&mut self, read_ahead: bool) {
        self.env.options.read_ahead = read_ahead;
    }

    /// Takes what the events so far have led to. Call it once after a batch of events: they then share one sync.
    pub fn effects(&mut self) -> Vec<Effect> {
        self.env.take_effects()
    }

    /// Returns a sentence on what was done. The command takes effect by the next tick.
    pub fn command(&mut self, now: Now, pg: PgId, command: Command) -> Result<String, Error> {
        self.env.now = now;
        let outcome = self
            .pgs
            .get_mut(&pg)
            .and_then(|pg| pg.with_primary(&mut self.env, |primary, cx| primary.command(cx, command)));
        outcome.unwrap_or_else(|| {
            Err(Error::new(
                Errno::EAGAIN,
                format!("{} is not the primary of pg {pg}; try again", self.env.osd),
            ))
        })
    }

    pub fn epoch(&self) -> Epoch {
        self.env.map().epoch
    }

    /// One for each PG that this OSD is the primary of.
    pub fn stats(&self) -> Vec<PgStats> {
        self.pgs.values().filter_map(|pg| pg.stats(&self.env)).collect()
    }

    pub fn query(&self, pg: PgId) -> Option<PgQuery> {
        self.pgs.get(&pg)?.query(&self.env)
    }

    /// Every shard that it stores, strays included.
    pub fn shards(&self) -> Vec<ShardId> {
        self.pgs.values().flat_map(Pg::shards).collect()
    }

    /// The copies on this OSD that needed repair, since the count was last cleared.
    pub fn repairs(&self) -> u64 {
        self.env.repairs.total()
    }

    /// The cleared count is durable after the store's next sync.
    pub fn clear_repairs(&mut self) -> Result<(), StoreError> {
        self.env.repairs.clear(&*self.env.store)
    }

    /// How often each rare path has run. `perf dump` shows the names, so they must not change.
    pub fn counters(&self) -> &BTreeMap<&'static str, u64> {
        &self.env.counters
    }

    /// Handles the messages between this OSD's own shards, and the events that no longer wait for the disk.
    fn catch_up(&mut self) -> Result<(), StoreError> {
        loop {
            if let Some(message) = self.env.loopback.pop_front() {
                self.admit(Event::Peer { from: self.env.osd, message })?;
            } else if let Some(event) = self.held.next_released() {
                self.dispatch(event)?;
            } else {
                return Ok(());
            }
        }
    }

    fn admit(&mut self, event: Event) -> Result<(), StoreError> {
        if (self.env.options.read_ahead || !self.held.is_empty())
            && let Some(lane) = Lane::of(&self.env, &event)
        {
            self.held.offer(&mut self.env, self.pgs.get(&lane.pg()), lane, event);
            return Ok(());
        }
        self.dispatch(event)
    }

    fn dispatch(&mut self, event: Event) -> Result<(), StoreError> {
        let (epoch, env) = (self.epoch(), &mut self.env);
        match event {
            Event::Request(Request { epoch: sent, .. })
            | Event::Peer { message: PeerMessage { epoch: sent, .. }, .. }
                if sent > epoch =>
            {
                self.early.push_back(event);
            }
            Event::Request(request) => self.request(request)?,
            Event::Peer { from, message } => self.receive(from, message)?,
            Event::Map(map) => self.new_map(map)?,
            Event::MapsTrimmed(oldest) => env.maps.trim(oldest),
            Event::ClientLeft(client) => self.client_left(client),
            Event::Synced(ticket) => env.synced(ticket),
            Event::ReadAhead(id) => self.held.finish(id),
            Event::Tick => {
                self.held.release_overdue(env.now.monotonic);
                env.known_space.forget_older(env.options.lease, env.now.monotonic);
                self.pgs
                    .values_mut()
                    .filter_map(|pg| pg.with_primary(env, Primary::tick))
                    .collect::<Result<(), _>>()?
            }
            Event::FreeSpace(free_space) => {
                let is_relief = free_space.relieves(std::mem::replace(&mut env.known_space.own, free_space));
                env.known_space.update(env.osd, free_space, env.now.monotonic);
                // A primary that is refusing writes gets no acknowledgements, so it would otherwise learn of the new
                // space only with the next lease.
                self.pgs.values().filter(|_| is_relief).for_each(|pg| pg.report_free_space(env));
            }
            Event::SuspectBlocks(keys) => {
                self.pgs.values().for_each(|pg| pg.report_suspect_blocks(env, &keys))
            }
            Event::Crowded => {
                self.pgs.values_mut().for_each(|pg| _ = pg.with_primary(env, Primary::back_off))
            }
            Event::Slot(news @ (SlotNews::Granted(slot) | SlotNews::Preempted(slot))) => {
                self.pgs.get_mut(&slot.pg).map_or(Ok(()), |pg| pg.handle_slot(env, news))?;
            }
            Event::HoldBackground(is_held) => env.is_background_held = is_held,
            Event::Options(options) => env.options = options,
            Event::BackfillFull(full) => {
                env.backfill_full = full;
                self.pgs.values_mut().for_each(|pg| pg.refuse_backfill_if_full(env));
            }
        }
        Ok(())
    }

    fn client_left(&mut self, client: ClientId) {
        for pg in self.pgs.values_mut() {
            pg.with_primary(&mut self.env, |primary, cx| primary.client_left(cx, client));
        }
        self.early.retain(|event| {
            let Event::Request(request) = event else { return true };
            if request.id.client == client {
                self.env.drop_request(request.id);
            }
            request.id.client != client
        });
    }

    fn request(&mut self, request: Request) -> Result<(), StoreError> {
        self.env.last_request = Some(self.env.now.monotonic);
        let (id, pg) = (request.id, request.pg);
        let checked = match (self.env.map().pool(pg.pool), &request.target) {
            (None, _) => Err(Error::new(Errno::ENOENT, format!("pool {} does not exist", pg.pool))),
            (
                Some(pool),
                Target::Object(ObjectRequest { object, .. }) | Target::Shard(ShardRead { object, .. }),
            ) if pool.pg_of(object) != pg => {
                Err(Error::new(Errno::EINVAL, format!("object {object} is not in pg {pg}")))
            }
            (Some(pool), _) if pg.seed >= pool.pg_num => {
                Err(Error::new(Errno::EINVAL, format!("pg {pg} does not exist")))
            }
            _ => request.check(),
        };
        match (checked, self.pgs.get_mut(&pg), &request.target) {
            (Err(error), ..) => self.env.reply(id, error.into()),
            (Ok(()), Some(pg), Target::Shard(read)) => pg.read_shard(&mut self.env, id, read),
            (Ok(()), None, Target::Shard(read)) => {
                shard_reads::refuse(&mut self.env, id, read.shard, "shard_read_no_lease")
            }
            (Ok(()), Some(pg), _) => pg.request(&mut self.env, request)?,
            (Ok(()), None, _) => self.env.drop_request(id),
        }
        Ok(())
    }

    fn receive(&mut self, from: OsdId, message: PeerMessage) -> Result<(), StoreError> {
        let id = message.pg;
        let from_present_run = self.env.run_of(from).is_some_and(|run| run <= message.epoch);
        if self.run.is_none() || !from_present_run || !self.share.owns(id) {
            return Ok(());
        }
        if !self.pgs.contains_key(&id) {
            self.pgs.extend(Pg::open(&mut self.env, id, &[])?.map(|pg| (id, pg)));
        }
        self.pgs.get_mut(&id).map_or(Ok(()), |pg| pg.receive(&mut self.env, from, message))
    }

    fn new_map(&mut self, map: Arc<OsdMap>) -> Result<(), StoreError> {
        let (remaps, env) = (self.env.maps.push(map.clone()), &mut self.env);
        env.known_space.follow(&map);
        self.run.take_if(|run| env.run_of(env.osd) != Some(*run));
        for (id, mut pg) in std::mem::take(&mut self.pgs) {
            match map.pool(id.pool) {
                _ if self.run.is_none() => pg.end_interval(env),
                None if was_deleted(env, id.pool) => pg.destroy(env)?,
                None => {
                    pg.end_interval(env);
                    pg.shards().for_each(|shard| self.orphans.keep(env, shard));
                }
                Some(pool) => {
                    pg.pool = pool.clone();
                    pg.set_format(env.format());
                    if remaps && map.membership(id).as_ref() != Some(&pg.interval.members) {
                        pg.next_interval(env)?;
                    } else {
                        pg.with_primary(env, Primary::new_map).transpose()?;
                    }
                    self.pgs.extend((!pg.is_empty()).then_some((id, pg)));
                }
            }
        }
        if self.run.is_some() {
            self.orphans.erase_deleted(env)?;
        }
        if remaps && self.run.is_some() {
            self.open_led_pgs()?;
        }
        std::mem::take(&mut self.early).into_iter().try_for_each(|event| self.dispatch(event))
    }

    /// Opens the PGs that this OSD is the primary of. Any other is opened by the first message from its primary.
    fn open_led_pgs(&mut self) -> Result<(), StoreError> {
        let map = self.env.map().clone();
        for id in map.pools.values().flat_map(|pool| pool.pgs()) {
            let leads = || {
                map.mapping(id)
                    .and_then(|mapping| mapping.primary)
                    .is_some_and(|primary| primary.osd == self.env.osd)
            };
            if self.share.owns(id) && !self.pgs.contains_key(&id) && leads() {
                self.pgs.extend(Pg::open(&mut self.env, id, &[])?.map(|pg| (id, pg)));
            }
        }
        Ok(())
    }
}
