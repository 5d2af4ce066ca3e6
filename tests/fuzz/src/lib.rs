//! Targets that take arbitrary bytes, and panic only at a bug. The tests here feed them seeded mutations of good
//! input, and `scripts/fuzz` has libFuzzer do so.

mod lone;
mod nbd;
mod requests;
mod stored;
#[cfg(test)]
mod tests;
mod text;

pub struct Target {
    pub name: &'static str,
    /// Returns whether the input was accepted, which shows that a test gets past the first check.
    pub run: fn(&[u8]) -> bool,
    /// Inputs that are accepted.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

pub const TARGETS: [Target; 5] = [
    Target { name: "files", run: text::files, seeds: text::file_seeds },
    Target { name: "caps", run: text::caps, seeds: text::cap_seeds },
    Target { name: "nbd", run: nbd::run, seeds: nbd::seeds },
    Target { name: "requests", run: requests::run, seeds: requests::seeds },
    Target { name: "stored", run: stored::run, seeds: stored::seeds },
];
