//! Keyring files in Ceph's form, and how a program finds its key. No message quotes a line of a keyring, since the
//! line may hold a secret.

use std::collections::BTreeMap;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt, fchown};
use std::path::Path;

use serde_json::Value;
use spirula_config::options::global::{KEY, KEYFILE, KEYRING};
use spirula_config::{Config, Kind, Name, Role, canonical_key, nearest, quote, read_text, unquote};
use spirula_ops::{Errno, Error};

use crate::{Key, random};

/// The section of the key that all monitors share.
pub const MONITORS: &str = "mon.";
/// The fields that a keyring may have. Only `key` is used, because the monitors alone say what a key may do.
const FIELDS: [&str; 6] = ["key", "caps_mon", "caps_mgr", "caps_osd", "caps_mds", "auid"];

#[derive(Debug, Default)]
pub struct Keyring {
    /// Each name's key, and the number of the line that has it.
    keys: BTreeMap<String, (Key, usize)>,
    /// A sentence on each line that was skipped.
    pub warnings: Vec<String>,
}

impl Keyring {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::parse(path, &read_secret(path, "keyring")?)
    }

    /// `path` only names the file in messages.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        let (mut keyring, mut section) = (Self::default(), None);
        for (text, line) in text.lines().map(str::trim).zip(1..) {
            let place = format!("{}, line {line}", path.display());
            match keyring.take(text, line, &mut section) {
                Ok(warning) => {
                    keyring.warnings.extend(warning.map(|why| format!("{place} is ignored: {why}")))
                }
                Err(why) => return Err(Error::new(Errno::EINVAL, format!("{place}: {why}"))),
            }
        }
        Ok(keyring)
    }

    /// Returns why the line is ignored, if it is. A section has no name if its title is not one of our names.
    fn take(
        &mut self,
        text: &str,
        line: usize,
        section: &mut Option<Option<String>>,
    ) -> Result<Option<String>, String> {
        if text.is_empty() || text.starts_with(['#', ';']) {
            return Ok(None);
        }
        if let Some(header) = text.strip_prefix('[') {
            let (name, rest) = header.split_once(']').ok_or("the name lacks its closing ]")?;
            if !unquote(rest.trim(), Kind::Switch)?.is_empty() {
                return Err("text follows the name; put it on a line of its own".to_owned());
            }
            let name = match unquote(name.trim(), Kind::Text)? {
                name if name.eq_ignore_ascii_case(MONITORS) => Some(MONITORS.to_owned()),
                name => name.parse::<Name>().ok().map(|name| name.to_string()),
            };
            return Ok(section
                .insert(name)
                .is_none()
                .then(|| "it is no name such as [client.admin]".to_owned()));
        }
        let (field, value) = text.split_once('=').ok_or("expected `key = …`, a [name] or a comment")?;
        let Some(name) = section.as_ref().ok_or("a name such as [client.admin] must come first")? else {
            return Ok(None);
        };
        match canonical_key(field).as_str() {
            "key" => {
                // No key has `#` or `;` in it, so either starts a comment.
                let key: Key =
                    unquote(value.trim(), Kind::Switch)?.parse().map_err(|bad: Error| bad.message)?;
                let (earlier, at) = self.keys.entry(name.clone()).or_insert((key.clone(), line));
                match *earlier == key {
                    true => Ok(None),
                    false => Err(format!("line {at} gives {name} another key; keep one")),
                }
            }
            known if FIELDS.contains(&known) => Ok(None),
            other => {
                let other: String = other.chars().take(80).collect();
                let nearest = nearest(&other, FIELDS).unwrap_or("key").replace('_', " ");
                Ok(Some(format!("a keyring has no such field; the nearest is `{nearest}`")))
            }
        }
    }

    pub fn key_of(&self, name: &Name) -> Option<&Key> {
        let shared = || self.keys.get(MONITORS).filter(|_| name.role == Role::Mon);
        self.keys.get(&name.to_string()).or_else(shared).map(|(key, _)| key)
    }

    /// The text of a keyring, from the list that `auth get` answers with.
    pub fn render(entries: &Value) -> String {
        let mut text = String::new();
        for entry in entries.as_array().into_iter().flatten() {
            text += &format!("[{}]\n", entry["entity"].as_str().unwrap_or_default());
            text.extend(entry["key"].as_str().map(|key| format!("\tkey = {key}\n")));
            for (service, caps) in entry["caps"].as_object().into_iter().flatten() {
                text += &format!("\tcaps {service} = {}\n", quote(caps.as_str().unwrap_or_default()));
            }
        }
        text
    }
}

fn read_secret(path: &Path, option: &str) -> Result<String, Error> {
    read_text(path).map_err(|error| match error {
        spirula_config::Error::Unreadable { cause, .. } => {
            // Someone may have put the key itself where its path belongs, and then the message must not show it.
            let is_key = path.to_str().is_some_and(|text| text.parse::<Key>().is_ok());
            let path = if is_key { "(it is a key, not a path)".as_ref() } else { path }.display();
            let cure = "name the right file with -k KEYRING; `spirula auth get-or-create` makes one";
            let errno = cause.raw_os_error().map_or(Errno::EINVAL, Errno);
            Error::new(errno, format!("cannot read the {option} {path}: {cause}; {cure}"))
        }
        other => Error::new(Errno::EINVAL, other.to_string()),
    })
}

/// The key of the configuration's name: from the option `key`, else `keyfile`, else `keyring`.
/// It also says whether that is a file that may be read again, which a pipe is not.
pub fn find_key(config: &Config) -> Result<(Key, bool), Error> {
    let within = |source: String| move |bad: Error| Error::new(bad.errno, format!("{source}: {bad}"));
    let (key, keyfile, listed) = (config.get(&KEY), config.get(&KEYFILE), config.get(&KEYRING));
    if !key.is_empty() {
        return Ok((key.parse().map_err(within("in the option key".to_owned()))?, false));
    }
    if !keyfile.as_os_str().is_empty() {
        let key = read_secret(&keyfile, "keyfile")?.parse();
        return Ok((key.map_err(within(keyfile.display().to_string()))?, keyfile.is_file()));
    }
    // As in Ceph, the option may list several files, and the first that exists is used.
    let parts =
        listed.to_str().into_iter().flat_map(|list| list.split(',')).map(|part| Path::new(part.trim()));
    let path = [listed.as_path()].into_iter().chain(parts).find(|path| path.exists()).unwrap_or(&listed);
    let (keyring, name) = (Keyring::read(path)?, config.name());
    if let Some(key) = keyring.key_of(name) {
        return Ok((key.clone(), path.is_file()));
    }
    let cure = match keyring.keys.keys().find(|other| *other != MONITORS) {
        Some(other) => format!("it has one for {other}, which `-n {other}` uses"),
        None => format!("`spirula auth get {name}` shows what it should hold"),
    };
    let warnings: String = keyring.warnings.iter().take(3).map(|warning| format!(" ({warning})")).collect();
    Err(Error::new(Errno::ENOENT, format!("{} has no key for {name}{warnings}; {cure}", path.display())))
}

/// Writes a file that only its owner can read. A daemon that reads it meanwhile sees the old text or the new.
pub fn save_secret(path: &Path, text: &str) -> io::Result<()> {
    let (path, replaced) = match fs::metadata(path) {
        Ok(existing) if !existing.is_file() => return fs::write(path, text),
        Ok(existing) => (path.canonicalize()?, Some(existing)),
        Err(cause) if cause.kind() == ErrorKind::NotFound => (std::path::absolute(path)?, None),
        Err(cause) => return Err(cause),
    };
    let draft = path.with_added_extension(format!("{:08x}", u32::from_le_bytes(random())));
    let mut file = fs::File::options().write(true).create_new(true).mode(0o600).open(&draft)?;
    if let Some(replaced) = replaced {
        // The file keeps its owner, since root may be rotating the key of a daemon that has its own account. A failure
        // is ignored, because only root can change a file's owner.
        let _ = fchown(&file, Some(replaced.uid()), Some(replaced.gid()));
    }
    let saved = file
        .write_all(text.as_bytes())
        .and_then(|()| file.sync_all())
        .and_then(|()| fs::rename(&draft, &path));
    saved.inspect_err(|_| drop(fs::remove_file(&draft)))?;
    path.parent().map_or(Ok(()), |folder| fs::File::open(folder)?.sync_all())
}
