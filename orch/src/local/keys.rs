//! The keyrings of a local cluster, in its folder `keys`. The launcher makes the monitors' and acts with it.

use std::fs;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use serde_json::json;
use spirula_auth::{Key, Keyring, MONITORS, save_secret};
use spirula_client::internal::Admin;
use spirula_commands::{AuthGet, AuthGetOrCreate};
use spirula_config::Name;
use spirula_ops::Errno;

use super::folder::Folder;
use crate::error::{At, Error};

pub fn create_for_monitors(folder: &Folder) -> Result<(), Error> {
    let entries = json!([{"entity": MONITORS, "key": Key::for_new_cluster().reveal()}]);
    save(&folder.keyring("mon"), &Keyring::render(&entries))
}

/// The keyring of a daemon or of `client.admin`, whose key is made if there is none. A key that exists keeps
/// its capabilities.
pub async fn fetch(admin: &Admin, name: &Name) -> Result<String, spirula_ops::Error> {
    let entity = name.to_string();
    let reply = match admin.command(&AuthGet { entity: entity.clone() }.to_json()).await {
        Err(absent) if absent.errno == Errno::ENOENT => {
            let all = ["mon", "allow *", "mgr", "allow *", "osd", "allow *"].map(str::to_owned);
            let caps = if *name == Name::client("admin") { all.into() } else { Vec::new() };
            admin.command(&AuthGetOrCreate { entity, caps }.to_json()).await
        }
        other => other,
    };
    Ok(Keyring::render(&reply?.data))
}

pub fn save(path: &Path, text: &str) -> Result<(), Error> {
    if fs::read_to_string(path).is_ok_and(|old| old == text) {
        return Ok(());
    }
    let keys = path.parent().expect("a keyring is in the folder of keys");
    fs::DirBuilder::new().recursive(true).mode(0o700).create(keys).at(keys)?;
    save_secret(path, text).at(path)
}
