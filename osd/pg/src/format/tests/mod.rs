//! Holds each version to its released layouts and bytes, and checks what the decoders accept and refuse.

mod bad_input;
mod golden;
mod later;
mod released;
mod round_trips;
mod samples;
mod samples_v2;
