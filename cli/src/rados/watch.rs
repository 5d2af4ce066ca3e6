//! Watch and notify.

use std::io::{self, IsTerminal};
use std::os::unix::fs::FileTypeExt;
use std::time::Duration;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use spirula_client::{Errno, Error, Notification, Pool, WatcherId};
use spirula_config::parse_duration;
use tokio::io::AsyncReadExt;
use tokio::signal::unix::{SignalKind, signal};

use super::text::{printable, to_json};
use super::{Word, about};
use crate::context::Context;

/// How long to wait for the OSD to remove a watch that is ending. After that the OSD is left to time it out.
const UNWATCH_TIMEOUT: Duration = Duration::from_secs(5);

#[derive(clap::Subcommand)]
pub enum Command {
    /// Prints and acknowledges an object's notifies, until Enter or a signal
    Watch { object: Word },
    /// Sends a message to an object's watchers, and shows who answered
    Notify {
        object: Word,
        message: Word,
        /// How long to wait for the watchers [default: client_notify_timeout]
        #[arg(long, value_name = "SECONDS", value_parser = parse_duration)]
        timeout: Option<Duration>,
    },
    /// Lists an object's watchers
    Listwatchers { object: Word },
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        let (Self::Watch { object } | Self::Notify { object, .. } | Self::Listwatchers { object }) = &self;
        match &self {
            Self::Watch { .. } => watch(context, pool, object).await,
            Self::Notify { message, timeout, .. } => notify(context, pool, object, message, *timeout).await,
            Self::Listwatchers { .. } => list(context, pool, object).await,
        }
        .with_context(|| about(pool, object))
    }
}

fn describe(id: &WatcherId) -> Value {
    json!({"watcher": id.client.to_string(), "cookie": id.cookie})
}

async fn list(context: &Context, pool: &Pool, object: &Word) -> Result<()> {
    let ids: Vec<_> = pool.list_watchers(object).await?.iter().map(|watcher| watcher.id).collect();
    let lines = ids.iter().map(|id| format!("watcher={} cookie={}\n", id.client, id.cookie));
    context.show(&ids.iter().map(describe).collect(), |_| lines.collect())
}

async fn notify(
    context: &Context,
    pool: &Pool,
    object: &Word,
    message: &Word,
    timeout: Option<Duration>,
) -> Result<()> {
    let result = pool.notify(object, message.clone(), timeout).await?;
    let (mut acks, mut text) = (Vec::new(), String::new());
    for (id, payload) in &result.acks {
        let mut ack = describe(id);
        ack["payload"] = to_json(payload);
        acks.push(ack);
        text += &format!(
            "reply {} cookie {} : {} bytes {}\n",
            id.client,
            id.cookie,
            payload.len(),
            printable(payload)
        );
    }
    text.extend(result.missed.iter().map(|id| format!("timeout {} cookie {}\n", id.client, id.cookie)));
    context.show(
        &json!({"acks": acks, "timeouts": result.missed.iter().map(describe).collect::<Value>()}),
        |_| text,
    )?;
    match result.missed.len() {
        0 => Ok(()),
        silent => {
            Err(Error::new(Errno::ETIMEDOUT, format!("{silent} of its watchers did not answer in time"))
                .into())
        }
    }
}

async fn watch(context: &Context, pool: &Pool, object: &Word) -> Result<()> {
    let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    let mut stop = std::pin::pin!(async {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {}, () = enter() => {} }
    });
    let watch =
        tokio::select! { watch = pool.watch(object, None) => watch?, () = &mut stop => return Ok(()) };
    note!("watching {}; press Enter to stop", about(pool, object));
    let relay = async {
        loop {
            let notification = watch.next().await?;
            let Notification { cookie, id, notifier, payload } = &notification;
            let answer = json!({"cookie": cookie, "notify_id": id, "from": notifier.to_string(), "payload": to_json(payload)});
            let line =
                format!("NOTIFY cookie {cookie} notify_id {id} from {notifier}: {}", printable(payload));
            context.show(&answer, |_| line)?;
            watch.ack(&notification, "").await?;
        }
    };
    let outcome = tokio::select! { failed = relay => failed, () = stop => Ok(()) };
    let _ = tokio::time::timeout(UNWATCH_TIMEOUT, watch.unwatch()).await;
    outcome
}

/// Returns at the first input or at its end, but never for `/dev/null`, which is what a background job has.
async fn enter() {
    let device = std::fs::metadata("/dev/stdin").is_ok_and(|input| input.file_type().is_char_device());
    if device && !io::stdin().is_terminal() {
        std::future::pending::<()>().await;
    }
    let _ = tokio::io::stdin().read_u8().await;
}
