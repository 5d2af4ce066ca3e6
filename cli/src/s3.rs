//! `spirula s3`: the gateway, and its users, keys and quotas. The JSON has the field names of `radosgw-admin`.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::{Value, json};
use spirula_s3::catalog::Change;
use spirula_s3::records::{Bucket, Key, Quota, Usage, Versioning};
use spirula_s3::{Endpoint, Store};
use tokio::signal::unix::{SignalKind, signal};

use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    /// The pool that holds the users and the buckets
    #[arg(short, long, global = true, default_value = "data")]
    pool: String,
    #[command(subcommand)]
    command: Command,
}

#[derive(clap::Subcommand)]
enum Command {
    /// Serves a pool over S3 until SIGTERM
    Serve(Serve),
    /// Users of the gateway
    #[command(subcommand)]
    User(UserCommand),
    /// A user's keys
    #[command(subcommand)]
    Key(KeyCommand),
    /// Buckets and their usage
    #[command(subcommand)]
    Bucket(BucketCommand),
    /// Limits on a user or a bucket
    #[command(subcommand)]
    Quota(QuotaCommand),
    /// Frees the deleted data whose grace is over, as every gateway does by itself
    Gc,
}

#[derive(clap::Args)]
struct Serve {
    #[arg(id = "served", value_name = "POOL")]
    pool: Option<String>,
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7480")]
    listen: String,
    /// Serves HTTPS, with the chain of certificates in this PEM file
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The PEM file of the certificate's private key
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// A domain under which BUCKET.DOMAIN names a bucket; can be repeated
    #[arg(long, default_value = "localhost")]
    domain: Vec<String>,
}

#[derive(clap::Args)]
struct NewKey {
    #[arg(value_name = "NAME")]
    user: String,
    /// [default: a random one]
    #[arg(long, value_name = "KEY")]
    access_key: Option<String>,
    /// Other users of this machine can see it while the command runs [default: a random one]
    #[arg(long, value_name = "SECRET")]
    secret_key: Option<String>,
    /// A file that holds the secret key
    #[arg(long, value_name = "FILE", conflicts_with = "secret_key")]
    secret_key_file: Option<PathBuf>,
}

#[derive(clap::Subcommand)]
enum UserCommand {
    /// Creates a user with one key
    Create(NewKey),
    /// Shows a user's keys, quota and usage
    #[command(alias = "stats")]
    Info {
        #[arg(value_name = "NAME")]
        user: String,
    },
    /// Lists the users
    #[command(alias = "list")]
    Ls,
    /// Removes a user who owns no bucket
    Rm {
        #[arg(value_name = "NAME")]
        user: String,
    },
}

#[derive(clap::Subcommand)]
enum KeyCommand {
    /// Gives a user another key
    Create(NewKey),
    /// Takes a key away
    Rm {
        #[arg(value_name = "NAME")]
        user: String,
        access_key: String,
    },
}

#[derive(clap::Subcommand)]
enum BucketCommand {
    /// Lists the buckets
    #[command(alias = "list")]
    Ls {
        /// Only those that this user owns
        #[arg(long, value_name = "NAME")]
        user: Option<String>,
    },
    /// Shows a bucket's owner, settings, quota and usage
    Stats { bucket: String },
}

#[derive(clap::Subcommand)]
enum QuotaCommand {
    /// Replaces a quota. A limit that is left out is lifted
    #[command(group = clap::ArgGroup::new("holder").required(true))]
    Set {
        #[arg(long, value_name = "NAME", group = "holder")]
        user: Option<String>,
        #[arg(long, value_name = "NAME", group = "holder")]
        bucket: Option<String>,
        /// Such as 500M or 2T
        #[arg(long, value_name = "SIZE", value_parser = spirula_config::parse_size)]
        max_size: Option<u64>,
        #[arg(long, value_name = "COUNT")]
        max_objects: Option<u64>,
    },
}

pub async fn run(context: &Context, Args { pool, command }: Args) -> Result<()> {
    let open = async |pool: &str| anyhow::Ok(Store::new(&context.connect().await?.pool(pool).await?));
    let answer = match command {
        Command::Serve(serve) => {
            let (mut terminate, mut interrupt) =
                (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
            let tls = serve.tls_cert.as_deref().zip(serve.tls_key.as_deref());
            let endpoint = Endpoint::bind(&serve.listen, tls, &serve.domain).await?;
            let (pool, url) = (serve.pool.unwrap_or(pool), endpoint.url());
            let stop = async {
                tokio::select! {
                    _ = terminate.recv() => {}
                    _ = interrupt.recv() => {}
                }
            };
            let ready = || note!("Serving S3 from pool {pool:?} on {url}");
            return Ok(spirula_s3::serve(open(&pool).await?, endpoint, ready, stop).await?);
        }
        Command::User(UserCommand::Create(new)) => {
            let (key, store) = (new.key()?, open(&pool).await?);
            store.add_user(&key).await?;
            describe_user(&store, &key.user).await?
        }
        Command::Key(KeyCommand::Create(new)) => {
            let key = new.key()?;
            open(&pool).await?.add_key(&key).await?;
            describe_key(&key)
        }
        Command::User(UserCommand::Info { user }) => describe_user(&open(&pool).await?, &user).await?,
        Command::User(UserCommand::Ls) => {
            open(&pool).await?.users().await?.into_iter().map(|user| user.name).collect()
        }
        Command::User(UserCommand::Rm { user }) => return Ok(open(&pool).await?.remove_user(&user).await?),
        Command::Key(KeyCommand::Rm { user, access_key }) => {
            return Ok(open(&pool).await?.remove_key(&user, &access_key).await?);
        }
        Command::Bucket(BucketCommand::Ls { user }) => {
            open(&pool).await?.buckets(user.as_deref()).await?.into_iter().map(|bucket| bucket.name).collect()
        }
        Command::Bucket(BucketCommand::Stats { bucket }) => {
            let store = open(&pool).await?;
            let bucket = find_bucket(&store, &bucket).await?;
            describe_bucket(&bucket, store.usage(&bucket).await?)
        }
        Command::Quota(QuotaCommand::Set { user, bucket, max_size, max_objects }) => {
            let (store, quota) = (open(&pool).await?, Quota { objects: max_objects, bytes: max_size });
            if let Some(user) = user {
                store.set_user_quota(&user, quota).await?;
            }
            if let Some(bucket) = bucket {
                let change = Change { quota: Some(quota), ..Change::default() };
                store.change_bucket(&find_bucket(&store, &bucket).await?, change).await?;
            }
            return Ok(());
        }
        Command::Gc => {
            let collected = open(&pool).await?.collect().await?;
            json!({"blobs": collected.blobs, "bytes": collected.bytes, "indexes": collected.indexes})
        }
    };
    context.show(&answer, |answer| match answer.as_array() {
        Some(names) => names.iter().filter_map(Value::as_str).collect::<Vec<_>>().join("\n"),
        None => format!("{answer:#}"),
    })
}

impl NewKey {
    fn key(self) -> Result<Key> {
        let read = |file: PathBuf| spirula_config::read_text(&file).map(|text| text.trim().to_owned());
        let secret = self.secret_key_file.map(read).transpose()?.or(self.secret_key);
        Ok(Store::new_key(&self.user, self.access_key, secret)?)
    }
}

async fn find_bucket(store: &Store, name: &str) -> Result<Bucket> {
    let absent = || {
        let message = format!("the pool has no bucket {name:?}; `spirula s3 bucket ls` lists them");
        spirula_ops::Error::new(spirula_ops::Errno::ENOENT, message)
    };
    Ok(store.find_bucket(name).await?.ok_or_else(absent)?)
}

fn describe_key(key: &Key) -> Value {
    json!({"user": key.user, "access_key": key.access_key, "secret_key": key.secret_key})
}

fn describe_quota(quota: Quota) -> Value {
    let limit = |limit: Option<u64>| limit.map_or(json!(-1), Value::from);
    json!({"enabled": quota.is_set(), "max_size": limit(quota.bytes), "max_objects": limit(quota.objects)})
}

fn describe_usage(usage: Usage) -> Value {
    json!({"size": usage.bytes, "num_objects": usage.objects})
}

async fn describe_user(store: &Store, name: &str) -> Result<Value> {
    let (user, mut keys, mut usage) = (store.user(name).await?, Vec::new(), Usage::default());
    for access_key in &user.access_keys {
        keys.extend(store.key(access_key).await?.as_deref().map(describe_key));
    }
    for bucket in store.buckets(Some(name)).await? {
        usage = usage.plus(store.usage(&bucket).await?);
    }
    Ok(json!({
        "user_id": user.name,
        "keys": keys,
        "num_buckets": user.buckets,
        "user_quota": describe_quota(user.quota),
        "stats": describe_usage(usage),
    }))
}

fn describe_bucket(bucket: &Bucket, usage: Usage) -> Value {
    let versioning = match bucket.settings.versioning {
        Versioning::Never => "off",
        Versioning::Enabled => "enabled",
        Versioning::Suspended => "suspended",
    };
    json!({
        "bucket": bucket.name,
        "id": bucket.identity.id,
        "owner": bucket.identity.owner,
        "num_shards": bucket.identity.shards,
        "versioning": versioning,
        "acl": if bucket.settings.public { "public-read" } else { "private" },
        "usage": {"rgw.main": describe_usage(usage)},
        "bucket_quota": describe_quota(bucket.quota),
    })
}
