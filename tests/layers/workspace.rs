//! What cargo says about the crates of the workspace. Their names are without the prefix `spirula-`.

use std::collections::BTreeSet;
use std::path::PathBuf;
use std::process::Command;

use serde_json::Value;

pub struct Crate {
    pub name: String,
    /// The workspace's crates that it uses outside its tests.
    pub dependencies: Vec<String>,
    /// Its `lib.rs`, if it has one.
    pub library: Option<PathBuf>,
}

pub fn crates() -> Vec<Crate> {
    let metadata: Value =
        serde_json::from_str(&cargo(&["metadata", "--no-deps", "--format-version=1"])).unwrap();
    let describe = |package: &Value| Crate {
        name: short_name(text(&package["name"])),
        dependencies: items(&package["dependencies"])
            .filter(|dependency| dependency["path"].is_string() && dependency["kind"] != "dev")
            .map(|dependency| short_name(text(&dependency["name"])))
            .collect(),
        library: items(&package["targets"])
            .map(|target| PathBuf::from(text(&target["src_path"])))
            .find(|path| path.ends_with("lib.rs")),
    };
    items(&metadata["packages"]).map(describe).collect()
}

/// Every crate that this one links, directly or not, ours and others'.
pub fn linked_by(name: &str) -> BTreeSet<String> {
    let package = format!("--package=spirula-{name}");
    let tree = cargo(&["tree", &package, "--edges=normal", "--prefix=none"]);
    tree.lines().filter_map(|line| line.split(' ').next()).map(short_name).collect()
}

fn cargo(arguments: &[&str]) -> String {
    let mut command = Command::new(env!("CARGO"));
    let output =
        command.args(arguments).arg("--locked").current_dir(env!("CARGO_MANIFEST_DIR")).output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

fn short_name(name: &str) -> String {
    name.strip_prefix("spirula-").unwrap_or(name).to_owned()
}

fn text(value: &Value) -> &str {
    value.as_str().unwrap()
}

fn items(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().unwrap().iter()
}
