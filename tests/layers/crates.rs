//! The layers of crates, which `docs/architecture.md` describes.

use std::collections::{BTreeMap, BTreeSet};

use crate::workspace::{self, Crate, linked_by};

/// From the bottom up. A crate may use those of lower layers, and those that come before it in its own.
const LAYERS: &[(&str, &[&str])] = &[
    ("vocabulary", &["config", "osdmap", "ops", "commands", "auth"]),
    ("shared logic", &["view", "objecter", "cls", "rbd-class", "s3-class", "fs-class"]),
    ("protocol", &["proto", "net", "mon-client"]),
    ("client", &["client", "rados"]),
    ("services", &["rbd", "s3", "fs"]),
    ("daemons' logic", &["store", "pg", "mon-state", "mgr-state"]),
    ("daemons", &["wal", "rocks", "osd", "mon", "mgr"]),
    ("programs", &["orch", "cli", "spirula", "custom-osd"]),
    ("tests", &["sim", "fuzz", "layers"]),
];

/// The simulator and the tests drive these with no runtime, socket or disk.
const PURE: &[&str] = &["pg", "mon-state", "mgr-state", "objecter", "view", "cls"];
const IO: &[&str] = &["tokio", "tonic", "rocksdb"];

fn faults(crates: &[Crate]) -> Vec<String> {
    let order = LAYERS.iter().flat_map(|(layer, names)| names.iter().map(move |name| (*name, *layer)));
    let places = BTreeMap::from_iter(order.enumerate().map(|(rank, (name, layer))| (name, (rank, layer))));
    let mut faults = Vec::new();
    for Crate { name, dependencies, .. } in crates {
        let Some((rank, layer)) = places.get(name.as_str()) else {
            faults.push(format!("{name} has no layer; add it to LAYERS and to docs/architecture.md"));
            continue;
        };
        for used in dependencies {
            if let Some((_, above)) = places.get(used.as_str()).filter(|(other, _)| other > rank) {
                faults.push(format!("{name} ({layer}) uses {used} ({above}), which is above it"));
            }
        }
    }
    faults
}

fn assert_links_none(name: &str, forbidden: &[&str]) {
    let linked = linked_by(name);
    let found = Vec::from_iter(forbidden.iter().filter(|other| linked.contains(**other)));
    assert!(found.is_empty(), "{name} links {found:?}; `cargo tree -p spirula-{name}` shows through what");
}

#[test]
fn every_crate_has_a_layer_and_uses_only_what_is_below_it() {
    let crates = workspace::crates();
    assert_eq!(faults(&crates), Vec::<String>::new());
    let listed = BTreeSet::from_iter(LAYERS.iter().flat_map(|(_, names)| names.iter().copied()));
    assert_eq!(
        listed,
        crates.iter().map(|it| it.name.as_str()).collect(),
        "LAYERS names a crate that is gone"
    );
}

#[test]
fn a_dependency_that_points_up_and_a_crate_with_no_layer_are_faults() {
    let using =
        |name: &str, used: &str| Crate { name: name.into(), dependencies: vec![used.into()], library: None };
    assert_eq!(
        faults(&[using("client", "mgr-state"), using("mgr", "client"), using("new", "ops")]),
        [
            "client (client) uses mgr-state (daemons' logic), which is above it",
            "new has no layer; add it to LAYERS and to docs/architecture.md"
        ]
    );
}

#[test]
fn the_pure_crates_link_no_runtime_transport_or_database() {
    let daemon = linked_by("osd");
    assert!(IO.iter().all(|name| daemon.contains(*name)), "IO no longer names what a daemon uses");
    PURE.iter().for_each(|name| assert_links_none(name, IO));
}

#[test]
fn the_client_links_no_crate_of_a_daemon() {
    let of_daemons = LAYERS.iter().filter(|(layer, _)| layer.starts_with("daemons"));
    let mut forbidden = Vec::from_iter(of_daemons.flat_map(|(_, names)| names.iter().copied()));
    assert!(forbidden.contains(&"mgr-state") && forbidden.contains(&"mgr"));
    forbidden.extend(["rocksdb", "openraft"]);
    ["client", "rados"].iter().for_each(|name| assert_links_none(name, &forbidden));
}

#[test]
fn the_protocols_messages_link_no_tls_and_no_keys() {
    assert_links_none("proto", &["rustls", "auth", "config"]);
}
