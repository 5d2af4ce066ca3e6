//! Clients that keep changing objects and checking them. Any error or wrong answer fails the test.
//!
//! Each object has one writer, so its model is exact. Reads go through another client, which has a map and
//! streams of its own and so can be led to a stale primary. Appends show a request that applied twice.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use fastrand::Rng;
use futures::future::join_all;
use spirula_client::{Cluster, Pool};
use tokio::task::JoinSet;

use super::model::Model;
use crate::fixture::{TestCluster, eventually, within};

const ACTORS_PER_POOL: usize = 3;
const OBJECTS_PER_ACTOR: usize = 24;
/// Leaves the daemons some of a small machine.
const PAUSE: Duration = Duration::from_millis(10);

#[derive(Default)]
struct Gauge {
    rounds: AtomicU64,
    is_told_to_stop: AtomicBool,
}

struct Actor {
    writer: Pool,
    reader: Pool,
    random: Rng,
    objects: Vec<(String, Model)>,
    gauge: Arc<Gauge>,
    longest_round: Duration,
}

impl Actor {
    async fn run(mut self) -> Self {
        while !self.gauge.is_told_to_stop.load(Relaxed) {
            let began = Instant::now();
            self.round().await;
            self.longest_round = self.longest_round.max(began.elapsed());
            self.gauge.rounds.fetch_add(1, Relaxed);
            tokio::time::sleep(PAUSE).await;
        }
        self
    }

    /// Pipelines a few changes to one object, and then reads that or another.
    async fn round(&mut self) {
        let changed = self.random.usize(..OBJECTS_PER_ACTOR);
        let (name, model) = &mut self.objects[changed];
        let burst =
            (0..self.random.usize(1..4)).map(|_| self.writer.operate(&name, model.change(&mut self.random)));
        for write in Vec::from_iter(burst) {
            write.await.unwrap_or_else(|error| panic!("cannot write {name}: {error}"));
        }
        let read = if self.random.bool() { changed } else { self.random.usize(..OBJECTS_PER_ACTOR) };
        self.check(read).await;
    }

    async fn check(&self, index: usize) {
        let (name, model) = &self.objects[index];
        model.clone().check(name, self.reader.operate(name, Model::reading())).await;
    }
}

pub struct Load {
    actors: JoinSet<Actor>,
    gauges: Vec<Arc<Gauge>>,
}

impl Load {
    /// Returns once every actor has made progress.
    pub async fn start(cluster: &TestCluster, pools: &[&str], seed: u64) -> Self {
        Self::start_with([cluster.connect().await, cluster.connect().await], pools, seed).await
    }

    pub async fn start_with(clients: [Cluster; 2], pools: &[&str], seed: u64) -> Self {
        let mut random = Rng::with_seed(seed);
        let mut load = Self { actors: JoinSet::new(), gauges: Vec::new() };
        for (index, pool) in pools.repeat(ACTORS_PER_POOL).into_iter().enumerate() {
            let object = |number| (format!("{pool}-{index}-{number}"), Model::default());
            let actor = Actor {
                writer: clients[index % 2].pool(pool).await.unwrap(),
                reader: clients[1 - index % 2].pool(pool).await.unwrap(),
                random: random.fork(),
                objects: (0..OBJECTS_PER_ACTOR).map(object).collect(),
                gauge: Arc::default(),
                longest_round: Duration::ZERO,
            };
            load.gauges.push(actor.gauge.clone());
            load.actors.spawn(actor.run());
        }
        load.advance().await;
        load
    }

    fn rounds(&self) -> Vec<u64> {
        self.gauges.iter().map(|gauge| gauge.rounds.load(Relaxed)).collect()
    }

    /// Fails the test now if an actor has failed.
    pub fn check(&mut self) {
        if let Some(Err(failure)) = self.actors.try_join_next() {
            std::panic::resume_unwind(failure.into_panic());
        }
    }

    /// Waits until every actor has been served some more.
    pub async fn advance(&mut self) {
        let before = self.rounds();
        eventually("every client has made progress", async || {
            self.check();
            self.rounds().iter().zip(&before).all(|(now, before)| *now >= before + 12)
        })
        .await;
    }

    pub async fn stop(mut self) -> Written {
        self.check();
        self.gauges.iter().for_each(|gauge| gauge.is_told_to_stop.store(true, Relaxed));
        let actors = within("the last requests", self.actors.join_all()).await;
        let rounds: u64 = self.gauges.iter().map(|gauge| gauge.rounds.load(Relaxed)).sum();
        let longest = actors.iter().map(|actor| actor.longest_round).max().unwrap_or_default();
        println!("{rounds} rounds of requests; the longest took {longest:.2?}");
        Written(actors)
    }

    /// Stops, and reads everything back.
    pub async fn finish(self) {
        self.stop().await.verify().await;
    }
}

/// What a load has left in the cluster.
pub struct Written(Vec<Actor>);

impl Written {
    pub async fn verify(&self) {
        for actor in &self.0 {
            within("reading back", join_all((0..OBJECTS_PER_ACTOR).map(|index| actor.check(index)))).await;
        }
    }
}
