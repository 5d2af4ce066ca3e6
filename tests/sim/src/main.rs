//! Runs a range of seeds and reports those that fail, or replays one with a trace.

use std::panic::catch_unwind;
use std::process::ExitCode;
use std::sync::Mutex;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Instant;

use clap::Parser;
use spirula_sim::cluster::Counters;
use spirula_sim::random;

const PROGRESS_STEP: u64 = 250;

/// Runs a simulated cluster under random faults, once for each seed
#[derive(Parser)]
#[command(name = "scripts/sim")]
struct Arguments {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    from: u64,
    /// How many seeds to run
    #[arg(long, default_value_t = 1000)]
    seeds: u64,
    /// Replay this seed alone, and print every packet, fault and decision
    #[arg(long, value_name = "SEED", conflicts_with_all = ["from", "seeds"])]
    trace: Option<u64>,
    /// Stop after this many seeds have failed
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    max_failures: u64,
    /// How many seeds to run at once
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..))]
    jobs: u8,
    /// Print how often each fault and rare path ran, and fail if one never did
    #[arg(long)]
    coverage: bool,
}

#[derive(Default)]
struct Tally {
    passed: u64,
    failed: Vec<u64>,
    counters: Counters,
}

fn main() -> ExitCode {
    let mut arguments = Arguments::parse();
    if let Some(seed) = arguments.trace {
        (arguments.from, arguments.seeds) = (seed, 1);
        let format =
            tracing_subscriber::fmt().without_time().with_ansi(false).with_target(false).with_level(false);
        format.with_max_level(tracing::Level::TRACE).init();
    }
    let started = Instant::now();
    let (taken, tally) = (AtomicU64::new(0), Mutex::new(Tally::default()));
    std::thread::scope(|scope| {
        for _ in 0..arguments.jobs {
            scope.spawn(|| run_seeds(&arguments, &taken, &tally));
        }
    });
    let Tally { passed, failed, counters } = tally.into_inner().expect("no seed runs under the lock");
    println!("{passed} seeds passed and {} failed in {:.1?}", failed.len(), started.elapsed());
    if let Some(seed) = failed.first() {
        println!("failed: {failed:?}\nreplay one with: scripts/sim --trace {seed}");
    }
    let is_covered = !arguments.coverage || report_coverage(&counters);
    if failed.is_empty() && is_covered { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn run_seeds(arguments: &Arguments, taken: &AtomicU64, tally: &Mutex<Tally>) {
    loop {
        let index = taken.fetch_add(1, Ordering::Relaxed);
        if index >= arguments.seeds {
            return;
        }
        let seed = arguments.from.wrapping_add(index);
        let outcome = catch_unwind(|| random::run(seed));
        let mut tally = tally.lock().expect("no seed runs under the lock");
        match outcome {
            Ok(summary) => {
                tally.passed += 1;
                summary
                    .counters
                    .iter()
                    .for_each(|(name, count)| *tally.counters.entry(name).or_default() += count);
            }
            Err(_) => {
                eprintln!("seed {seed} failed\n");
                tally.failed.push(seed);
            }
        }
        if (index + 1).is_multiple_of(PROGRESS_STEP) {
            eprintln!("{} of {} seeds", index + 1, arguments.seeds);
        }
        if tally.failed.len() as u64 >= arguments.max_failures {
            return;
        }
    }
}

fn report_coverage(counters: &Counters) -> bool {
    counters.iter().for_each(|(name, count)| println!("{count:>10}  {name}"));
    let never = random::never_ran(counters);
    if !never.is_empty() {
        println!("these never ran: {never:?}");
    }
    never.is_empty()
}
