//! The process's log, and changes of its level while it runs.

use std::io::IsTerminal;
use std::sync::OnceLock;

use tracing_subscriber::EnvFilter;
use tracing_subscriber::util::SubscriberInitExt;

struct Logger {
    /// What applies while nothing sets `log_level`.
    usual_level: String,
    replace_filter: Box<dyn Fn(EnvFilter) + Send + Sync>,
}

/// Empty if `$SPIRULA_LOG` chose the filter, or if the program has a logger of its own.
static LOGGER: OnceLock<Logger> = OnceLock::new();

fn filter(level: &str) -> EnvFilter {
    // openraft reports every missed heartbeat as an error, so a dead monitor would flood the others' logs.
    // s3s does the same with every refused request, and quotes its body.
    EnvFilter::new(format!("error,openraft=off,s3s=off,spirula={level}"))
}

/// Logs our own crates to standard error at this level. Does nothing if the process already has a logger.
pub fn init_logging(level: &str) {
    let chosen = EnvFilter::try_from_env("SPIRULA_LOG").ok();
    let may_change = chosen.is_none();
    let builder = tracing_subscriber::fmt()
        .with_ansi(std::io::stderr().is_terminal())
        .with_writer(std::io::stderr)
        // The logger reports a failed write with `eprintln!`, which would panic when the log's disk is full.
        .log_internal_errors(false)
        .with_env_filter(chosen.unwrap_or_else(|| filter(level)))
        .with_filter_reloading();
    let handle = builder.reload_handle();
    if builder.finish().try_init().is_ok() && may_change {
        let replace_filter = Box::new(move |filter| drop(handle.reload(filter)));
        let _ = LOGGER.set(Logger { usual_level: level.to_owned(), replace_filter });
    }
}

/// `None` goes back to the level that [`init_logging`] was given.
pub(crate) fn set_level(level: Option<&str>) {
    if let Some(logger) = LOGGER.get() {
        (logger.replace_filter)(filter(level.unwrap_or(&logger.usual_level)));
    }
}
