//! What every daemon does first: check the processor, read its configuration and set up its log.

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::options::global::{LOG_LEVEL, PUBLIC_ADDR};
use crate::{Args, Config, Error, Role, init_logging};

pub fn start_daemon(args: &Args, role: Role) -> Result<Config, Error> {
    check_cpu()?;
    let config = args.load(role)?;
    init_logging(LOG_LEVEL.spec.default);
    config.control_log_level();
    for warning in config.take_warnings() {
        tracing::warn!("{warning}");
    }
    crate::address::stop_when_it_moves(config.get(&PUBLIC_ADDR));
    allow_many_files();
    Ok(config)
}

/// Raises the limit on open files. Each table file and each connection takes a descriptor, and the usual soft limit is
/// 1,024.
fn allow_many_files() {
    let Rlimit { maximum, .. } = getrlimit(Resource::Nofile);
    if let Err(error) = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }) {
        tracing::debug!("cannot raise the limit on open files: {error}");
    }
}

/// Fails on a processor older than x86-64-v3. The Reed-Solomon kernel and RocksDB are built for that, and would die of
/// an illegal instruction.
pub fn check_cpu() -> Result<(), Error> {
    #[cfg(target_arch = "x86_64")]
    for (feature, present) in [
        ("AVX2", is_x86_feature_detected!("avx2")),
        ("BMI2", is_x86_feature_detected!("bmi2")),
        ("FMA", is_x86_feature_detected!("fma")),
    ] {
        if !present {
            return Err(Error::OldProcessor(feature));
        }
    }
    Ok(())
}
