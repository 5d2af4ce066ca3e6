//! Finds what runs the cluster, and connects an orchestrator to the terminal.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use spirula_client::internal::Admin;
use spirula_config::parse_duration;
use spirula_ops::Errno;
use spirula_orch::{AnyPlatform, Event, Orchestrator};
use tokio::signal::unix::{SignalKind, signal};

use crate::context::Context;

const BOOT_TIMEOUT: Duration = Duration::from_secs(120);
/// How long to wait for the monitors once the cluster has answered. It is long, so that an election ends no update.
const MONITOR_TIMEOUT: Duration = Duration::from_secs(30);
/// When the output is not a terminal, a wait is first reported after this long.
const FIRST_LINE_AFTER: Duration = Duration::from_millis(300);
/// The least time between two reports of a wait.
const LINE_EVERY: Duration = Duration::from_secs(2);

#[derive(clap::Args, Default)]
pub struct Waits {
    /// How long to wait until stopping is safe; 0 asks once [default: for ever]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_duration)]
    timeout: Option<Duration>,
    /// How long an OSD may take to come up or go down [default: 120]
    #[arg(long, global = true, value_name = "SECONDS", value_parser = parse_duration)]
    boot_timeout: Option<Duration>,
}

pub async fn find(
    context: &Context,
    image: Option<String>,
    waits: &Waits,
) -> Result<Orchestrator<AnyPlatform>> {
    let (config, binaries) = (context.config()?, crate::binaries()?);
    let monitors = Admin::from_config(&config)?.monitors().clone();
    let (fsid, boot_timeout) =
        (monitors.latest_map().await?.fsid, waits.boot_timeout.unwrap_or(BOOT_TIMEOUT));
    Ok(Orchestrator {
        platform: AnyPlatform::find(fsid, config.file().as_deref(), &binaries, image, boot_timeout).await?,
        admin: Admin::new(monitors.with_timeout(MONITOR_TIMEOUT)),
        listener: Box::new(progress_reporter()?),
        timeout: waits.timeout,
        boot_timeout,
        interrupted: watch_signals()?,
    })
}

/// Draws a bar on a terminal, and writes lines anywhere else.
fn progress_reporter() -> Result<impl Fn(Event)> {
    let bar = ProgressBar::new_spinner().with_finish(ProgressFinish::AndClear);
    let counting = ProgressStyle::with_template("{spinner} {bar:20} {pos}/{len} {elapsed} {wide_msg}")?;
    bar.enable_steady_tick(Duration::from_millis(200));
    let logged = RefCell::new((String::new(), Instant::now() + FIRST_LINE_AFTER));
    Ok(move |event: Event| match event {
        Event::Step(step) => {
            bar.set_message("");
            bar.suspend(|| note!("{step}"));
            logged.replace((String::new(), Instant::now() + FIRST_LINE_AFTER));
        }
        Event::Waiting(why) => {
            bar.set_message(format!("Waiting: {why}"));
            let (last, due) = &mut *logged.borrow_mut();
            if bar.is_hidden() && last != why && Instant::now() >= *due {
                note!("Waiting: {why}");
                (*last, *due) = (why.to_owned(), Instant::now() + LINE_EVERY);
            }
        }
        Event::Progress { done, total } => {
            bar.set_style(counting.clone());
            bar.set_length(total as u64);
            bar.set_position(done as u64);
        }
    })
}

/// The first signal lets OSDs that have been stopped start again. The second does not wait.
fn watch_signals() -> Result<Arc<AtomicBool>> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let interrupted = Arc::new(AtomicBool::new(false));
    let flag = interrupted.clone();
    tokio::spawn(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
            if flag.swap(true, Ordering::Relaxed) {
                std::process::exit(Errno::ECANCELED.0);
            }
            note!("Stopping after this step; interrupt again to stop at once");
        }
    });
    Ok(interrupted)
}
