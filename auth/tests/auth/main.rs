//! The two parsers, on what people write and on seeded noise.

mod caps;
mod commands;
mod keyrings;

use proptest::test_runner::{Config, RngSeed};

fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::with_cases(1000) }
}
