//! The value of every option for one daemon or client, from the layers that can set it.

use std::collections::BTreeMap;
use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, RwLockWriteGuard};

use crate::options::global::{KEYRING, LOG_LEVEL, MON_HOST};
use crate::{
    Error, File, Kind, Name, Opt, Role, Section, Spec, find, log, mon_host, options, paths, validate,
};

pub const DEFAULT_FILE: &str = "/etc/spirula/spirula.conf";

/// A later layer beats an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Layer {
    FileDefaults,
    Central,
    File,
    Environment,
    Flags,
}

type Values = BTreeMap<&'static str, String>;

#[derive(Default)]
struct State {
    layers: BTreeMap<Layer, Values>,
    file: Option<PathBuf>,
    /// What the program calls the cluster, for `$cluster`.
    cluster: Option<String>,
    controls_log_level: bool,
    warnings: Vec<String>,
}

impl State {
    /// `None` if the option is at its default.
    fn value(&self, spec: &Spec) -> Option<&String> {
        self.layers.values().rev().find_map(|values| values.get(spec.name))
    }

    fn apply_log_level(&self) {
        if self.controls_log_level {
            log::set_level(self.value(&LOG_LEVEL.spec).map(String::as_str));
        }
    }
}

/// The options of one client or daemon. `docs/configuration.md` lists them.
///
/// [`Self::set`] beats the environment, which beats the file, which beats the central configuration that
/// `spirula config set` changes. Clones share their values, so a change reaches all of them.
#[derive(Clone)]
pub struct Config {
    name: Name,
    state: Arc<RwLock<State>>,
}

/// The values are left out, since one of them can be a secret key.
impl fmt::Debug for Config {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Config").field("name", &self.name).field("file", &self.file()).finish_non_exhaustive()
    }
}

impl Config {
    /// Every option at its default. It reads neither a file nor the environment.
    pub fn new(name: Name) -> Self {
        Self { name, state: Arc::default() }
    }

    /// [`Self::new`], then [`Self::read_file`] and [`Self::read_environment`].
    pub fn load(name: Name, file: Option<&Path>) -> Result<Self, Error> {
        let config = Self::new(name);
        config.read_file(file)?;
        config.read_environment()?;
        Ok(config)
    }

    /// Whose options these are. It chooses the file's sections, and the key.
    pub fn name(&self) -> &Name {
        &self.name
    }

    /// The file that was read, if any was.
    pub fn file(&self) -> Option<PathBuf> {
        self.state.read().unwrap_or_else(PoisonError::into_inner).file.clone()
    }

    /// Reads `path`, else `$SPIRULA_CONF`, else `$CEPH_CONF`, else `/etc/spirula/spirula.conf`, which alone
    /// may be absent. A malformed line or value is an error, and an unknown option or section a
    /// [warning](Self::take_warnings). A client passes over Ceph's own options, and those of daemons.
    pub fn read_file(&self, path: Option<&Path>) -> Result<(), Error> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let named =
            path.map(Path::to_owned).or_else(|| variable("SPIRULA_CONF")).or_else(|| variable("CEPH_CONF"));
        let path = named.clone().unwrap_or_else(|| DEFAULT_FILE.into());
        let mut file = match File::read_as(&self.name, &path) {
            Err(Error::Unreadable { cause, .. })
                if named.is_none() && cause.kind() == ErrorKind::NotFound =>
            {
                return Ok(());
            }
            other => other?,
        };
        let path = std::path::absolute(&path).unwrap_or(path);
        let folder = path.parent().unwrap_or(Path::new("/"));
        let mon_addrs = file.mon_addrs();
        file.entries.retain(|entry| entry.section.addresses(&self.name));
        file.entries.sort_by(|a, b| a.section.cmp(&b.section));
        let has_mon_host =
            file.entries.iter().any(|it| it.spec.name == MON_HOST.spec.name && !it.value.is_empty());
        let mut state = self.write();
        for entry in file.entries {
            let layer = if entry.section == Section::Defaults { Layer::FileDefaults } else { Layer::File };
            let mut value = self.expand(entry.spec, entry.value);
            if matches!(entry.spec.kind, Kind::Path) && !value.is_empty() {
                value = folder.join(value).to_string_lossy().into_owned();
            }
            state.layers.entry(layer).or_default().insert(entry.spec.name, value);
        }
        if !has_mon_host && !mon_addrs.is_empty() {
            state.layers.entry(Layer::File).or_default().insert(MON_HOST.spec.name, mon_addrs);
        }
        state.warnings.append(&mut file.warnings);
        state.file = Some(path);
        Ok(())
    }

    /// Each option has a variable: `SPIRULA_MON_HOST` sets `mon_host`. A bad value is an error.
    pub fn read_environment(&self) -> Result<(), Error> {
        for spec in options::all() {
            let variable = format!("SPIRULA_{}", spec.name.to_ascii_uppercase());
            let Some(value) = std::env::var_os(&variable).filter(|value| !value.is_empty()) else { continue };
            self.put(Layer::Environment, spec, &value.to_string_lossy())
                .map_err(|cause| Error::Environment { variable, cause: Box::new(cause) })?;
        }
        Ok(())
    }

    /// Sets an option above every other source. It fails if the option is unknown or the value will not do.
    pub fn set(&self, name: &str, value: &str) -> Result<(), Error> {
        self.put(Layer::Flags, find(name)?, value)
    }

    /// Replaces the central configuration by these (who, name, value) entries, and says whether ours changed.
    /// Entries that this release cannot read are skipped, since a newer one may have stored them.
    #[doc(hidden)]
    pub fn set_central<S: AsRef<str>>(&self, entries: impl IntoIterator<Item = (S, S, S)>) -> bool {
        let ours = |(who, name, value): (S, S, S)| {
            let section =
                Section::parse(who.as_ref()).ok().filter(|section| section.addresses(&self.name))?;
            let (name, value) = validate(name.as_ref(), value.as_ref()).ok()?;
            Some((section, name, self.expand(find(name).ok()?, value)))
        };
        let mut entries: Vec<_> = entries.into_iter().filter_map(ours).collect();
        entries.sort();
        let values: Values = entries.into_iter().map(|(_, name, value)| (name, value)).collect();
        let mut state = self.write();
        let old_level = state.value(&LOG_LEVEL.spec).cloned();
        let changed = state.layers.insert(Layer::Central, values.clone()).unwrap_or_default() != values;
        if state.value(&LOG_LEVEL.spec) != old_level.as_ref() {
            state.apply_log_level();
        }
        changed
    }

    /// Makes the process log at this configuration's `log_level`, and follow `config set` from here on.
    #[doc(hidden)]
    pub fn control_log_level(&self) {
        let mut state = self.write();
        state.controls_log_level = true;
        state.apply_log_level();
    }

    /// Gives the name that `$cluster` stands for in `keyring` and `keyfile`, if a file has it.
    pub fn name_cluster(&self, cluster: &str) {
        self.write().cluster = Some(cluster.to_owned());
    }

    /// Every `HOST:PORT` that `mon_host` stands for. It may give a monitor several, of which one is in use.
    pub fn monitor_addresses(&self) -> Vec<String> {
        mon_host::parse(&self.text_of(&MON_HOST.spec)).concat()
    }

    #[doc(hidden)]
    pub fn get<T>(&self, option: &Opt<T>) -> T {
        (option.read)(&self.text_of(&option.spec))
    }

    /// An option's value, with sizes in bytes and times in seconds. It fails if the option is unknown.
    pub fn get_text(&self, name: &str) -> Result<String, Error> {
        Ok(self.text_of(find(name)?))
    }

    /// A sentence on each line of the file that was skipped, for the caller to show. Each is returned once.
    pub fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.write().warnings)
    }

    fn text_of(&self, spec: &Spec) -> String {
        let state = self.state.read().unwrap_or_else(PoisonError::into_inner);
        let set = state.value(spec);
        let text = set.cloned().unwrap_or_else(|| {
            self.expand(spec, spec.canonical(spec.default).expect("a test checks every default"))
        });
        if !paths::holds_a_key(spec) {
            return text;
        }
        let file = state.file.as_deref();
        let with_cluster = |text: String| paths::with_cluster(&text, state.cluster.as_deref(), file);
        let is_default_keyring = set.is_none() && spec.name == KEYRING.spec.name;
        match file {
            Some(file)
                if is_default_keyring && self.name.role == Role::Client && !paths::any_exists(&text) =>
            {
                let mut beside = paths::keyrings_beside(file, &self.name).map(with_cluster);
                beside.find(|path| Path::new(path).is_file()).unwrap_or(text)
            }
            _ => with_cluster(text),
        }
    }

    fn put(&self, layer: Layer, spec: &'static Spec, value: &str) -> Result<(), Error> {
        let value = self.expand(spec, spec.canonical(value)?);
        self.write().layers.entry(layer).or_default().insert(spec.name, value);
        Ok(())
    }

    fn expand(&self, spec: &Spec, value: String) -> String {
        if matches!(spec.kind, Kind::Path) { paths::expand(spec, value, &self.name) } else { value }
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}
