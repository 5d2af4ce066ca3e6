//! `rados bench` and `rados cleanup`.

use std::time::{Duration, Instant};

use anyhow::{Context as _, Result};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use serde::{Deserialize, Serialize};
use serde_json::json;
use spirula_client::limits::MAX_OBJECT_SIZE;
use spirula_client::{Bytes, Errno, Error, Namespaces, ObjectId, Pool};
use spirula_config::{format_size, parse_duration, parse_size};
use tokio::signal::unix::{SignalKind, signal};

use super::invalid;
use super::meter::Meter;
use crate::context::{Context, Format};

const DEFAULT_RUN: &str = "benchmark_last_metadata";
/// Each object is a window on the same random bytes, at one of this many offsets. So objects differ, and
/// making one costs nothing.
const WINDOWS: u64 = 65_521;
const INTERRUPTED: &str = "interrupted; `spirula rados cleanup` removes what was written";
const REMOVALS_IN_FLIGHT: usize = 64;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Measures writes of new objects, or reads of those that `bench write --no-cleanup` left
    Bench(Bench),
    /// Removes the objects that benchmarks left
    Cleanup {
        #[arg(long, value_name = "NAME", default_value = DEFAULT_RUN)]
        run_name: String,
    },
}

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
enum Mode {
    Write,
    Seq,
    Rand,
}

#[derive(clap::Args)]
pub struct Bench {
    #[arg(value_parser = parse_duration)]
    seconds: Duration,
    mode: Mode,
    /// The size of each object written
    #[arg(short, long, value_name = "SIZE", value_parser = parse_size, default_value = "4M")]
    block_size: u64,
    /// Requests in flight
    #[arg(short = 't', long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=4096))]
    concurrent_ios: u16,
    /// Stop after this many requests
    #[arg(long, value_name = "N")]
    max_objects: Option<u64>,
    /// Keep the objects, to read them later
    #[arg(long)]
    no_cleanup: bool,
    /// Do not compare what is read with what was written
    #[arg(long)]
    no_verify: bool,
    /// The object that records the runs. Benchmarks that run at once need one each
    #[arg(long, value_name = "NAME", default_value = DEFAULT_RUN)]
    run_name: String,
}

/// What one `bench write` stored. The run's object holds a list of these, the newest last.
#[derive(Serialize, Deserialize)]
struct WriteRun {
    client: u64,
    size: u64,
    objects: u64,
}

impl WriteRun {
    fn prefix(&self) -> String {
        format!("benchmark_data_{}_object", self.client)
    }

    /// The name and the data of each object, by its index.
    fn objects(&self) -> Result<impl Fn(u64) -> (String, Bytes) + use<>> {
        if !(1..=MAX_OBJECT_SIZE).contains(&self.size) {
            return Err(invalid(format!(
                "the block size must be from 1 byte to {}",
                format_size(MAX_OBJECT_SIZE)
            )));
        }
        let mut noise = vec![0; (self.size + WINDOWS) as usize];
        fastrand::Rng::with_seed(self.client).fill(&mut noise);
        let (noise, prefix, size) = (Bytes::from(noise), self.prefix(), self.size as usize);
        Ok(move |index| (format!("{prefix}{index}"), noise.slice((index % WINDOWS) as usize..).slice(..size)))
    }
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        match self {
            Self::Bench(bench) if bench.mode == Mode::Write => bench.write(context, pool).await,
            Self::Bench(bench) => bench.read(context, pool).await,
            Self::Cleanup { run_name } => {
                let removed = remove(pool, &load(pool, &run_name).await?).await?;
                save(pool, &run_name, &[]).await?;
                context.show(&json!({"removed": removed}), |_| format!("Removed {removed} objects"))
            }
        }
    }
}

impl Bench {
    async fn write(&self, context: &Context, pool: &Pool) -> Result<()> {
        let written = WriteRun { client: pool.cluster().id().0, size: self.block_size, objects: 0 };
        let object = written.objects()?;
        let mut runs = load(pool, &self.run_name).await?;
        let newest = runs.len();
        runs.push(written);
        // The run is recorded before it writes, so that `cleanup` finds the objects even if this process is killed.
        save(pool, &self.run_name, &runs).await?;

        let write = |index| {
            let (name, data) = object(index);
            pool.write_full(name, data)
        };
        runs[newest].objects = self.measure(context, self.block_size, u64::MAX, write).await?;
        if !self.no_cleanup {
            let ours = runs.split_off(newest);
            // Once `measure` has handled SIGINT, the signal no longer ends the process by itself.
            tokio::select! {
                removed = remove(pool, &ours) => removed.map(drop)?,
                _ = tokio::signal::ctrl_c() => anyhow::bail!(INTERRUPTED),
            }
        }
        save(pool, &self.run_name, &runs).await
    }

    async fn read(&self, context: &Context, pool: &Pool) -> Result<()> {
        let written =
            load(pool, &self.run_name).await?.into_iter().rfind(|run| run.objects > 0).ok_or_else(|| {
                Error::new(
                    Errno::ENOENT,
                    "there is nothing to read; run `bench SECONDS write --no-cleanup` first",
                )
            })?;
        let object = written.objects()?;
        let read = |index| {
            let (name, expected) =
                object(if self.mode == Mode::Rand { fastrand::u64(..written.objects) } else { index });
            let data = pool.read(&name, 0, written.size);
            async move {
                match data.await? {
                    data if self.no_verify || data == expected => Ok(()),
                    _ => Err(Error::new(Errno::EIO, format!("{name} does not hold what was written to it"))),
                }
            }
        };
        let limit = if self.mode == Mode::Seq { written.objects } else { u64::MAX };
        self.measure(context, written.size, limit, read).await.map(drop)
    }

    /// Keeps requests in flight until the time is up, prints the figures, and returns how many were made.
    async fn measure<F>(
        &self,
        context: &Context,
        size: u64,
        limit: u64,
        start: impl Fn(u64) -> F,
    ) -> Result<u64>
    where
        F: Future<Output = Result<(), Error>>,
    {
        let mut limit = limit.min(self.max_objects.unwrap_or(u64::MAX));
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut interrupted = false;
        let second = Duration::from_secs(1);
        let mut ticks = tokio::time::interval_at(tokio::time::Instant::now() + second, second);
        ticks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
        let show = |line: &str| if context.format == Format::Plain { say!("{line}") } else { Ok(()) };
        show(Meter::HEADING)?;

        let (mut meter, began) = (Meter::start(size), Instant::now());
        let (mut in_flight, mut started) = (FuturesUnordered::new(), 0);
        loop {
            while in_flight.len() < self.concurrent_ios.into()
                && started < limit
                && began.elapsed() < self.seconds
            {
                let (sent, request) = (Instant::now(), start(started));
                in_flight.push(async move { request.await.map(|()| sent.elapsed()) });
                started += 1;
            }
            tokio::select! {
                finished = in_flight.next() => match finished {
                    Some(latency) => meter.record(latency.context("a request of the benchmark failed")?),
                    None => break,
                },
                _ = ticks.tick() => show(&meter.line())?,
                _ = interrupt.recv() => {
                    anyhow::ensure!(!interrupted, INTERRUPTED);
                    (interrupted, limit) = (true, started);
                }
            }
        }
        let (answer, text) = meter.summary(if self.mode == Mode::Write { "write" } else { "read" });
        context.show(&answer, |_| text)?;
        Ok(started)
    }
}

async fn load(pool: &Pool, run: &str) -> Result<Vec<WriteRun>> {
    match pool.read_all(run).await {
        Err(error) if error.errno == Errno::ENOENT => Ok(Vec::new()),
        record => serde_json::from_slice(&record?).map_err(|_| {
            invalid(format!("the object {run:?} is no record of a benchmark; choose another --run-name"))
        }),
    }
}

async fn save(pool: &Pool, run: &str, runs: &[WriteRun]) -> Result<()> {
    if runs.is_empty() {
        return Ok(remove_if_present(pool, run.as_bytes()).await?);
    }
    Ok(pool.write_full(run, serde_json::to_vec(runs)?).await?)
}

async fn remove_if_present(pool: &Pool, name: &[u8]) -> Result<(), Error> {
    pool.remove(name).await.or_else(|error| if error.errno == Errno::ENOENT { Ok(()) } else { Err(error) })
}

/// Removes the runs' objects. It lists the pool to find them, since a run that was killed never recorded its count.
async fn remove(pool: &Pool, runs: &[WriteRun]) -> Result<u64> {
    let prefixes: Vec<_> = runs.iter().map(WriteRun::prefix).collect();
    let is_ours =
        |object: &ObjectId| prefixes.iter().any(|prefix| object.name().starts_with(prefix.as_bytes()));
    let objects = pool.list(Namespaces::Own).try_filter(|object| std::future::ready(is_ours(object)));
    let removals = objects.map_ok(async |object| remove_if_present(pool, object.name()).await);
    Ok(removals.try_buffer_unordered(REMOVALS_IN_FLIGHT).try_fold(0, async |count, ()| Ok(count + 1)).await?)
}
