//! Stories told on the simulator: each sets up one situation and states the right result.

mod budget;
mod checks;
mod classes;
mod copies;
mod generations;
mod histories;
mod integrity;
mod losses;
mod operations;
mod peering;
mod read_ahead;
mod reservations;
mod shard_reads;
mod sharing;
mod space;
mod stage;
mod stuck;
mod trimming;
mod up_thru;
mod upgrades;
