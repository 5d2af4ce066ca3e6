//! A handle's options, as librados programs set them: by name, from files and from command lines.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use parking_lot::Mutex;
use spirula_client::{Config, Errno, Error, Result};
use spirula_config::options::global::MON_HOST;
use spirula_config::{Name, canonical_key, is_ceph_only, options};

use crate::guard::{invalid, tell_user};

/// Programs such as fio pass this path when they mean the default file, whichever that is.
const CEPH_DEFAULT_FILE: &str = "/etc/ceph/ceph.conf";

/// Prefixes of Ceph's options that mean nothing here, and that are dropped from a command line. Ceph's other options
/// are left in, since a program's own flags can have the same prefixes.
const IGNORED_FLAGS: &[&str] = &[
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
    /// Options that were set and mean nothing here. They are kept so that the program can read them back.
    ignored: Mutex<BTreeMap<String, String>>,
}

impl Settings {
    pub fn new(name: &str) -> Result<Self> {
        // The library logs only when asked to, since standard error is the program's.
        if std::env::var_os("SPIRULA_LOG").is_some() {
            spirula_config::init_logging("error");
        }
        // `spirula -n NAME with-librados` sets this variable, for programs that have no option to choose a client's
        // name.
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
        let (key, mut ignored) = (canonical_key(name), self.ignored.lock());
        match self.config.set(name, value) {
            Ok(()) => _ = ignored.remove(&key),
            Err(_) if is_ignored(name) || is_number_for_daemons(name, value) => {
                ignored.insert(key, value.to_owned());
            }
            Err(error) => return Err(translate(error)),
        }
        Ok(())
    }

    pub fn get(&self, name: &str) -> Result<String> {
        match self.ignored.lock().get(&canonical_key(name)) {
            Some(value) => Ok(value.clone()),
            None if is_ignored(name) => Ok(String::new()),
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
                _ => flag
                    .strip_prefix("--")
                    .filter(|name| options::find(name).is_ok() || is_ignored_flag(name)),
            };
            match (name, value) {
                (None, _) => rest.push(index),
                (Some(name), Some(value)) => self.set(name, value)?,
                // Some of these are switches, which take no value.
                (Some(name), None)
                    if is_ignored_flag(name)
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

fn is_ignored_flag(name: &str) -> bool {
    let key = canonical_key(name);
    options::find(name).is_err() && IGNORED_FLAGS.iter().any(|start| key.starts_with(start))
}

fn is_ignored(name: &str) -> bool {
    is_ignored_flag(name) || is_ceph_only(name)
}

/// Whether a value is a number for an option that only daemons read. A client accepts it even if it is outside our
/// range, since it may be valid in Ceph, as 0 often is.
fn is_number_for_daemons(name: &str, value: &str) -> bool {
    options::find(name).is_ok_and(|spec| !options::is_for_clients(spec))
        && value.trim().parse::<f64>().is_ok_and(|number| number >= 0.0)
}

fn translate(error: spirula_config::Error) -> Error {
    let errno = match &error {
        spirula_config::Error::UnknownOption { .. } => Errno::ENOENT,
        spirula_config::Error::Unreadable { cause, .. } => cause.raw_os_error().map_or(Errno::EINVAL, Errno),
        _ => Errno::EINVAL,
    };
    Error::new(errno, error.to_string())
}
