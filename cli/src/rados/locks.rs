//! Advisory locks. As in Ceph, their state is always shown as JSON.

use std::time::Duration;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use spirula_client::lock::{Acquire, Hold, Holder, Kind};
use spirula_client::{ClientId, Pool, Timestamp};
use spirula_config::parse_duration;

use super::text::to_json;
use super::{Word, about};
use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Lists an object's locks
    List { object: Word },
    /// Takes a lock, which stays until it expires or is broken
    Get {
        #[command(flatten)]
        lock: Lock,
        #[arg(long, value_parser = ["exclusive", "shared"], default_value = "exclusive")]
        lock_type: String,
        /// What all holders must agree on
        #[arg(long, value_name = "TAG")]
        lock_tag: Option<Word>,
        #[arg(long, value_name = "COOKIE")]
        lock_cookie: Option<Word>,
        #[arg(long, value_name = "TEXT")]
        lock_description: Option<Word>,
        /// 0 never expires
        #[arg(long, value_name = "SECONDS", value_parser = parse_duration, default_value = "0")]
        lock_duration: Duration,
    },
    /// Takes a lock away from its holder
    Break {
        #[command(flatten)]
        lock: Lock,
        /// The holder, as `lock info` names it
        #[arg(value_parser = parse_client)]
        locker: ClientId,
        #[arg(long, value_name = "COOKIE")]
        lock_cookie: Option<Word>,
    },
    /// Shows who holds a lock
    Info(Lock),
}

#[derive(clap::Args)]
pub struct Lock {
    object: Word,
    name: Word,
}

fn parse_client(text: &str) -> Result<ClientId, &'static str> {
    let id = text.strip_prefix("client.").and_then(|id| id.parse().ok());
    id.map(ClientId).ok_or("write it as client.NUMBER")
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        let object = match &self {
            Self::List { object } => object.clone(),
            Self::Get { lock, .. } | Self::Break { lock, .. } | Self::Info(lock) => lock.object.clone(),
        };
        match self.ask(pool).await.with_context(|| about(pool, &object))? {
            Some(answer) => context.show(&answer, Value::to_string),
            None => Ok(()),
        }
    }

    async fn ask(self, pool: &Pool) -> spirula_client::Result<Option<Value>> {
        match self {
            Self::List { object } => {
                let names = pool.list_locks(&object).await?.names;
                let locks: Value = names.iter().map(|name| json!({"name": to_json(name)})).collect();
                Ok(Some(json!({"objname": to_json(&object.0), "locks": locks})))
            }
            Self::Get { lock, lock_type, lock_tag, lock_cookie, lock_description, lock_duration } => {
                let [tag, cookie, description] =
                    [lock_tag, lock_cookie, lock_description].map(|word| word.unwrap_or_default().0);
                let kind = if lock_type == "shared" { Kind::Shared } else { Kind::Exclusive };
                let request = Acquire {
                    name: lock.name.0,
                    kind,
                    cookie,
                    tag,
                    description,
                    duration: lock_duration,
                    flags: 0,
                };
                pool.lock(lock.object, &request).await.map(|()| None)
            }
            Self::Break { lock, locker, lock_cookie } => {
                let holder = Holder { client: locker, cookie: lock_cookie.unwrap_or_default().0 };
                pool.break_lock(lock.object, lock.name, holder).await.map(|()| None)
            }
            Self::Info(Lock { object, name }) => {
                let info = pool.lock_info(object, name.clone()).await?;
                let kind = match info.kind {
                    Kind::None => "none",
                    Kind::Exclusive => "exclusive",
                    Kind::Shared => "shared",
                    Kind::Ephemeral => "exclusive-ephemeral",
                };
                let lockers: Value = info.holders.iter().map(describe).collect();
                Ok(Some(
                    json!({"name": to_json(&name.0), "type": kind, "tag": to_json(&info.tag), "lockers": lockers}),
                ))
            }
        }
    }
}

fn describe((holder, hold): (&Holder, &Hold)) -> Value {
    json!({
        "name": holder.client.to_string(),
        "cookie": to_json(&holder.cookie),
        "description": to_json(&hold.description),
        "expiration": if hold.expires == Timestamp(0) { "0.000000".to_owned() } else { hold.expires.to_iso() },
    })
}
