//! The value of every option for one daemon or client, from the layers that can set it.

use std::collections::BTreeMap;
use std::fmt;
use std::io::ErrorKind;
use std::path::{Path, PathBuf};
use std::sync::{Arc, PoisonError, RwLock, RwLockWriteGuard};

use crate::{Error, File, Kind, Name, Opt, Section, Spec, find, options, validate};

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
    warnings: Vec<String>,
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

/// It leaves out the values, since one of them can be a key.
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
    /// [warning](Self::take_warnings).
    pub fn read_file(&self, path: Option<&Path>) -> Result<(), Error> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let named =
            path.map(Path::to_owned).or_else(|| variable("SPIRULA_CONF")).or_else(|| variable("CEPH_CONF"));
        let path = named.clone().unwrap_or_else(|| DEFAULT_FILE.into());
        let mut file = match File::read(&path) {
            Err(Error::Unreadable { cause, .. })
                if named.is_none() && cause.kind() == ErrorKind::NotFound =>
            {
                return Ok(());
            }
            other => other?,
        };
        let path = std::path::absolute(&path).unwrap_or(path);
        let folder = path.parent().unwrap_or(Path::new("/"));
        file.entries.retain(|entry| entry.section.addresses(&self.name));
        file.entries.sort_by(|a, b| a.section.cmp(&b.section));
        let mut state = self.write();
        for entry in file.entries {
            let layer = if entry.section == Section::Defaults { Layer::FileDefaults } else { Layer::File };
            let mut value = self.expand(entry.spec, entry.value);
            if matches!(entry.spec.kind, Kind::Path) && !value.is_empty() {
                value = folder.join(value).to_string_lossy().into_owned();
            }
            state.layers.entry(layer).or_default().insert(entry.spec.name, value);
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
        self.write().layers.insert(Layer::Central, values.clone()).unwrap_or_default() != values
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
        let set = state.layers.values().rev().find_map(|values| values.get(spec.name).cloned());
        set.unwrap_or_else(|| {
            self.expand(spec, spec.canonical(spec.default).expect("a test checks every default"))
        })
    }

    fn put(&self, layer: Layer, spec: &'static Spec, value: &str) -> Result<(), Error> {
        let value = self.expand(spec, spec.canonical(value)?);
        self.write().layers.entry(layer).or_default().insert(spec.name, value);
        Ok(())
    }

    fn expand(&self, spec: &Spec, value: String) -> String {
        if !matches!(spec.kind, Kind::Path) {
            return value;
        }
        let value = value.replace("$name", "$type.$id").replace("$cluster", "spirula");
        value.replace("$type", self.name.role.as_str()).replace("$id", &self.name.id)
    }

    fn write(&self) -> RwLockWriteGuard<'_, State> {
        self.state.write().unwrap_or_else(PoisonError::into_inner)
    }
}
