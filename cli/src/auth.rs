//! `spirula auth`: keys and their capabilities.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use spirula_auth::{Key, Keyring, MONITORS, save_secret};
use spirula_client::internal::Admin;
use spirula_ops::{Errno, Error};

use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    /// Writes the answer to a file that only you can read
    #[arg(short, long, global = true, value_name = "FILE")]
    out_file: Option<PathBuf>,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(clap::Subcommand)]
enum Verb {
    /// Shows a name's keyring, and first makes its key if it has none
    GetOrCreate(Grant),
    /// The same, but shows only the key
    GetOrCreateKey(Grant),
    /// Shows a name's keyring
    Get { entity: String },
    /// Shows only its key
    #[command(alias = "print-key")]
    GetKey { entity: String },
    /// Lists the names and their capabilities, without the keys
    #[command(alias = "list")]
    Ls,
    /// Replaces all of a name's capabilities
    Caps(Grant),
    /// Gives a name a new key, and shows its keyring
    Rotate {
        entity: String,
        /// The old key goes on working until `auth drop-old`
        #[arg(long)]
        keep_old: bool,
    },
    /// Ends the key that `auth rotate --keep-old` kept
    DropOld { entity: String },
    /// Removes a name and its key
    #[command(alias = "del")]
    Rm { entity: String },
    /// Makes the monitors' keyring for a new cluster; it needs no cluster
    Init,
}

#[derive(clap::Args)]
struct Grant {
    /// client.ID, osd.N or mgr.ID
    entity: String,
    /// Pairs such as: mon 'allow r' osd 'allow rw pool=data'
    caps: Vec<String>,
}

pub async fn run(context: &Context, Args { out_file, verb }: Args) -> Result<()> {
    let on = |verb: &str, entity: String| json!({"prefix": format!("auth {verb}"), "entity": entity});
    let with = |mut command: Value, name: &str, value: Value| {
        command[name] = value;
        Some(command)
    };
    let granting = |verb, Grant { entity, caps }| with(on(verb, entity), "caps", caps.into());
    let command = match verb {
        Verb::GetOrCreate(grant) => granting("get-or-create", grant),
        Verb::GetOrCreateKey(grant) => granting("get-or-create-key", grant),
        Verb::Caps(grant) => granting("caps", grant),
        Verb::Get { entity } => Some(on("get", entity)),
        Verb::GetKey { entity } => Some(on("get-key", entity)),
        Verb::Ls => Some(json!({"prefix": "auth ls"})),
        Verb::Rotate { entity, keep_old } => with(on("rotate", entity), "keep_old", keep_old.into()),
        Verb::DropOld { entity } => Some(on("drop-old", entity)),
        Verb::Rm { entity } => Some(on("rm", entity)),
        Verb::Init => None,
    };
    if let Some(path) = &out_file {
        check_destination(path, command.is_none())?;
    }
    let answer = match command {
        None => json!([{"entity": MONITORS, "key": Key::for_new_cluster().reveal()}]),
        Some(command) => {
            let reply = Admin::from_config(&context.config()?)?.command(&command).await?;
            if !reply.message.is_empty() {
                note!("{}", reply.message);
            }
            reply.data
        }
    };
    match out_file {
        _ if answer.is_null() => Ok(()),
        None => context.show(&answer, text),
        Some(path) => {
            let text = context.format.encode(&answer).map_or_else(|| text(&answer), |encoded| encoded + "\n");
            save_secret(&path, &text).with_context(|| format!("cannot write {}", path.display()))
        }
    }
}

/// Comes first, since a rotation whose new key is lost may lock its own user out.
fn check_destination(path: &std::path::Path, must_be_new: bool) -> Result<(), Error> {
    let shown = path.display();
    if must_be_new && path.metadata().is_ok_and(|file| file.is_file() && file.len() > 0) {
        let message =
            format!("{shown} exists, and may be a cluster's only copy of its key; choose another file");
        return Err(Error::new(Errno::EEXIST, message));
    }
    if path.is_dir() || path.parent().is_some_and(|folder| !folder.as_os_str().is_empty() && !folder.is_dir())
    {
        return Err(Error::new(
            Errno::ENOENT,
            format!("cannot write {shown}; name a file in a folder that exists"),
        ));
    }
    Ok(())
}

fn text(answer: &Value) -> String {
    match answer["key"].as_str() {
        Some(key) => format!("{key}\n"),
        None => Keyring::render(answer.get("auth_dump").unwrap_or(answer)),
    }
}
