//! `spirula auth`: keys and their capabilities.

use std::path::PathBuf;

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use spirula_auth::{Key, Keyring, MONITORS, save_secret};
use spirula_client::internal::Admin;
use spirula_commands::{
    AuthCaps, AuthDropOld, AuthGet, AuthGetKey, AuthGetOrCreate, AuthGetOrCreateKey, AuthGetQos, AuthLs,
    AuthRm, AuthRotate, AuthSetQos,
};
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
    #[command(about = AuthGetOrCreate::SPEC.help)]
    GetOrCreate(Grant),
    #[command(about = AuthGetOrCreateKey::SPEC.help)]
    GetOrCreateKey(Grant),
    #[command(about = AuthGet::SPEC.help)]
    Get { entity: String },
    #[command(about = AuthGetKey::SPEC.help, alias = "print-key")]
    GetKey { entity: String },
    #[command(about = AuthLs::SPEC.help, alias = "list")]
    Ls,
    #[command(about = AuthCaps::SPEC.help)]
    Caps(Grant),
    #[command(about = AuthSetQos::SPEC.help)]
    SetQos {
        entity: String,
        var: String,
        #[arg(allow_hyphen_values = true)]
        val: String,
    },
    #[command(about = AuthGetQos::SPEC.help)]
    GetQos { entity: String },
    #[command(about = AuthRotate::SPEC.help)]
    Rotate {
        entity: String,
        /// The old key goes on working until `auth drop-old`
        #[arg(long)]
        keep_old: bool,
    },
    #[command(about = AuthDropOld::SPEC.help)]
    DropOld { entity: String },
    #[command(about = AuthRm::SPEC.help, alias = "del")]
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
    let command = match verb {
        Verb::GetOrCreate(Grant { entity, caps }) => Some(AuthGetOrCreate { entity, caps }.to_json()),
        Verb::GetOrCreateKey(Grant { entity, caps }) => Some(AuthGetOrCreateKey { entity, caps }.to_json()),
        Verb::Caps(Grant { entity, caps }) => Some(AuthCaps { entity, caps }.to_json()),
        Verb::Get { entity } => Some(AuthGet { entity }.to_json()),
        Verb::GetKey { entity } => Some(AuthGetKey { entity }.to_json()),
        Verb::SetQos { entity, var, val } => Some(AuthSetQos { entity, var, val }.to_json()),
        Verb::GetQos { entity } => Some(AuthGetQos { entity }.to_json()),
        Verb::Ls => Some(AuthLs {}.to_json()),
        Verb::Rotate { entity, keep_old } => Some(AuthRotate { entity, keep_old }.to_json()),
        Verb::DropOld { entity } => Some(AuthDropOld { entity }.to_json()),
        Verb::Rm { entity } => Some(AuthRm { entity }.to_json()),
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

/// Checks the output file before the command is sent, since a rotation whose new key cannot be saved may lock its own
/// user out.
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
        None if answer.get("qos_iops_limit").is_some() => crate::text::plain(answer),
        None => Keyring::render(answer.get("auth_dump").unwrap_or(answer)),
    }
}
