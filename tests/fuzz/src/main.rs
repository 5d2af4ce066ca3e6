//! The target that `$SPIRULA_FUZZ` names, under libFuzzer. Its seeds are written to `$SPIRULA_CORPUS` first.
#![no_main]

use std::sync::LazyLock;
use std::{env, fs};

use spirula_fuzz::{TARGETS, Target};

static TARGET: LazyLock<&Target> = LazyLock::new(|| {
    let name = env::var("SPIRULA_FUZZ").unwrap_or_default();
    TARGETS.iter().find(|target| target.name == name).expect("SPIRULA_FUZZ names a target")
});

fn write_seeds() {
    let Ok(corpus) = env::var("SPIRULA_CORPUS") else { return };
    for (number, seed) in (TARGET.seeds)().iter().enumerate() {
        fs::write(format!("{corpus}/seed-{number}"), seed).expect("the corpus is a writable folder");
    }
}

libfuzzer_sys::fuzz_target!(init: write_seeds(), |input: &[u8]| {
    (TARGET.run)(input);
});
