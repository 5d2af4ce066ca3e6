//! The variables in a path, such as `$name`, and where a `ceph.conf` expects its keyring.

use std::path::Path;

use crate::options::global::{KEYFILE, KEYRING};
use crate::{Name, Spec};

const OUR_CLUSTER: &str = "spirula";
const CEPH_CLUSTER: &str = "ceph";
/// The names under which Ceph looks for a keyring when none is set.
const CEPH_KEYRINGS: [&str; 3] = ["$cluster.$name.keyring", "$cluster.keyring", "keyring"];

pub(crate) fn holds_a_key(spec: &Spec) -> bool {
    [KEYRING.spec.name, KEYFILE.spec.name].contains(&spec.name)
}

/// Replaces the variables. In the path of a key, `$cluster` is left for [`with_cluster`].
pub(crate) fn expand(spec: &Spec, mut path: String, name: &Name) -> String {
    if holds_a_key(spec) {
        for variable in ["cluster", "name", "type", "id", "host", "home"] {
            path = path.replace(&format!("${{{variable}}}"), &format!("${variable}"));
        }
        if path.contains("$host")
            && let Ok(host) = std::fs::read_to_string("/proc/sys/kernel/hostname")
        {
            path = path.replace("$host", host.split(['.', '\n']).next().unwrap_or_default());
        }
        if let Ok(home) = std::env::var("HOME") {
            path = path.replace("$home", &home);
        }
    } else {
        // Where a daemon keeps its data must not depend on what its file is called.
        path = path.replace("$cluster", OUR_CLUSTER);
    }
    path.replace("$name", "$type.$id").replace("$type", name.role.as_str()).replace("$id", &name.id)
}

/// Replaces `$cluster` by the first name under which a file exists: the one that the program gave, ours, that
/// of the configuration file, or Ceph's.
pub(crate) fn with_cluster(paths: &str, given: Option<&str>, file: Option<&Path>) -> String {
    if !paths.contains("$cluster") {
        return paths.to_owned();
    }
    let stem = file.and_then(|file| file.file_name()?.to_str()?.strip_suffix(".conf"));
    // The name `ceph` does not count as given, since programs pass it when their user has chosen none.
    let given = given.filter(|name| *name != CEPH_CLUSTER);
    let spell = |cluster: &str| paths.replace("$cluster", cluster);
    let names = [given, Some(OUR_CLUSTER), stem, Some(CEPH_CLUSTER)];
    let found = names.into_iter().flatten().map(spell).find(|paths| any_exists(paths));
    found.unwrap_or_else(|| spell(given.or(stem).unwrap_or(OUR_CLUSTER)))
}

/// The keyrings that Ceph would try beside this configuration file, with `$cluster` still in them.
pub(crate) fn keyrings_beside(file: &Path, name: &Name) -> impl Iterator<Item = String> {
    let beside = |keyring: &str| file.with_file_name(expand(&KEYRING.spec, keyring.to_owned(), name));
    CEPH_KEYRINGS.map(beside).into_iter().filter_map(|path| path.into_os_string().into_string().ok())
}

/// Takes one path, or several with commas between them.
pub(crate) fn any_exists(paths: &str) -> bool {
    [paths].into_iter().chain(paths.split(',').map(str::trim)).any(|path| Path::new(path).exists())
}
