//! A handle's options, as librados programs set them: by name, from files and from command lines.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;
use spirula_client::{Config, Errno, Error, Result};
use spirula_config::options::global::MON_HOST;
use spirula_config::{Name, canonical_key};

use crate::guard::{invalid, tell_user};

/// Programs such as fio spell this out where they mean the usual file.
const CEPH_DEFAULT_FILE: &str = "/etc/ceph/ceph.conf";

/// How the names start of Ceph's options that programs often set, and that mean nothing here.
const IGNORED: &[&str] = &[
    "admin_socket",
    "auth_",
    "cephx_",
    "debug_",
    "err_to_",
    "log_",
    "mon_client_",
    "ms_",
    "rados_mon_op_timeout",
    "rbd_",
];

pub struct Settings {
    config: Config,
    /// Kept only to be read back.
    ignored: Mutex<BTreeMap<String, String>>,
}

impl Settings {
    pub fn new(name: &str) -> Result<Self> {
        // The library logs only when asked to, since standard error is the program's.
        if std::env::var_os("SPIRULA_LOG").is_some() {
            spirula_config::init_logging("error");
        }
        // `spirula -n NAME with-librados` speaks for programs that have no way to choose.
        let chosen = std::env::var("SPIRULA_NAME").ok().filter(|_| name == "client.admin");
        let config = Config::new(chosen.as_deref().unwrap_or(name).parse::<Name>().map_err(translate)?);
        config.read_environment().map_err(translate).inspect_err(tell_user)?;
        Ok(Self { config, ignored: Mutex::default() })
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    /// Reads the first that exists of some paths with commas between them, or else the usual file.
    pub fn read_file(&self, paths: Option<&[u8]>) -> Result<()> {
        let path = paths.filter(|paths| !paths.is_empty()).map(|paths| {
            let path = |bytes| Path::new(OsStr::from_bytes(bytes));
            let listed = paths.split(|byte| *byte == b',').map(|part| path(part.trim_ascii()));
            [path(paths)].into_iter().chain(listed).find(|path| path.exists()).unwrap_or(path(paths))
        });
        let named = ["SPIRULA_CONF", "CEPH_CONF"]
            .into_iter()
            .filter_map(std::env::var_os)
            .any(|file| !file.is_empty());
        let path = path.filter(|path| *path != Path::new(CEPH_DEFAULT_FILE) || (!named && path.exists()));
        self.config.read_file(path).map_err(translate).inspect_err(tell_user)?;
        self.config.take_warnings().iter().for_each(tell_user);
        if self.config.file().is_none() && self.config.get(&MON_HOST).is_empty() {
            return Err(Error::new(Errno::ENOENT, "there is no configuration file; set $SPIRULA_CONF"));
        }
        Ok(())
    }

    pub fn set(&self, name: &str, value: &str) -> Result<()> {
        match ignored_name(name) {
            Some(name) => _ = self.ignored.lock().insert(name, value.to_owned()),
            None => self.config.set(name, value).map_err(translate)?,
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Result<String> {
        match ignored_name(name) {
            Some(name) => Ok(self.ignored.lock().get(&name).cloned().unwrap_or_default()),
            None => self.config.get_text(name).map_err(translate),
        }
    }

    /// Takes `--OPTION VALUE`, `--OPTION=VALUE`, `-m` and `-k`, up to `--`. Returns the indexes of the rest.
    pub fn parse(&self, arguments: &[&[u8]]) -> Result<Vec<usize>> {
        let mut rest = Vec::new();
        let mut words = arguments.iter().map(|word| String::from_utf8_lossy(word)).enumerate();
        while let Some((index, word)) = words.next() {
            let (flag, value) =
                word.split_once('=').map_or((&*word, None), |(flag, value)| (flag, Some(value)));
            let name = match flag {
                "--" => return Ok(rest.into_iter().chain(index..arguments.len()).collect()),
                "-m" => Some("mon_host"),
                "-k" => Some("keyring"),
                _ => flag.strip_prefix("--").filter(|name| self.get(name).is_ok()),
            };
            match (name, value) {
                (None, _) => rest.push(index),
                (Some(name), Some(value)) => self.set(name, value)?,
                // Some of these are switches, which take no value.
                (Some(name), None)
                    if ignored_name(name).is_some()
                        && arguments.get(index + 1).is_none_or(|next| next.starts_with(b"-")) => {}
                (Some(name), None) => {
                    let (_, value) = words.next().ok_or_else(|| invalid(format!("{flag} needs a value")))?;
                    self.set(name, &value)?;
                }
            }
        }
        Ok(rest)
    }
}

fn ignored_name(name: &str) -> Option<String> {
    let key = canonical_key(name);
    (spirula_config::find(name).is_err() && IGNORED.iter().any(|start| key.starts_with(start))).then_some(key)
}

fn translate(error: spirula_config::Error) -> Error {
    let errno = match &error {
        spirula_config::Error::UnknownOption { .. } => Errno::ENOENT,
        spirula_config::Error::Unreadable { cause, .. } => cause.raw_os_error().map_or(Errno::EINVAL, Errno),
        _ => Errno::EINVAL,
    };
    Error::new(errno, error.to_string())
}
