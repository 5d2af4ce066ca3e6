//! No two top-level modules of a crate use each other, directly or through others.

use std::collections::{BTreeMap, VecDeque};
use std::path::Path;

use crate::imports::{self, Imports};
use crate::workspace;

/// The crates that still have a cycle. Every other is checked, so a new crate is too.
const WITH_CYCLES: &[&str] =
    &["client", "cls", "config", "fs", "fs-class", "mon", "mon-state", "osdmap", "pg", "rados", "rbd", "sim"];

/// One of the shortest cycles, as `a -> b -> a`.
fn cycle(imports: &Imports) -> Option<String> {
    let through = |start: &String| {
        let (mut paths, mut seen) = (VecDeque::from([vec![start.clone()]]), Vec::new());
        while let Some(path) = paths.pop_front() {
            for next in &imports[path.last().unwrap()] {
                let longer = [&path[..], std::slice::from_ref(next)].concat();
                if next == start {
                    return Some(longer);
                }
                if !seen.contains(&next) {
                    seen.push(next);
                    paths.push_back(longer);
                }
            }
        }
        None
    };
    imports.keys().filter_map(through).min_by_key(Vec::len).map(|path| path.join(" -> "))
}

fn read(path: &Path) -> Option<String> {
    std::fs::read_to_string(path).ok()
}

#[test]
fn the_modules_of_each_crate_form_no_cycle() {
    let mut cycles = BTreeMap::new();
    for it in workspace::crates() {
        let found = it.library.and_then(|root| cycle(&imports::of_crate(&root, &read)));
        cycles.extend(found.map(|found| (it.name, found)));
    }
    let mended = Vec::from_iter(WITH_CYCLES.iter().filter(|name| cycles.remove(**name).is_none()));
    assert!(cycles.is_empty(), "these modules use each other: {cycles:#?}");
    assert!(mended.is_empty(), "{mended:?} no longer have a cycle; take them out of WITH_CYCLES");
}

#[test]
fn a_cycle_planted_in_the_osd_is_found() {
    let root = workspace::crates().into_iter().find(|it| it.name == "osd").unwrap().library.unwrap();
    let planted = |path: &Path| {
        let extra = if path.ends_with("clients/sessions.rs") { "use crate::router::Input;" } else { "" };
        read(path).map(|text| text + extra)
    };
    assert_eq!(cycle(&imports::of_crate(&root, &planted)).as_deref(), Some("clients -> router -> clients"));
}

/// Whether a crate has a cycle, in which `b` uses `a`, and `a` has this code.
fn has_cycle_if_a_says(code: &str) -> bool {
    let files = |path: &Path| {
        Some(match path.to_str()? {
            "src/lib.rs" => "mod a; mod b; mod c; pub use b::{B as Named}; pub use self::c::*;".to_owned(),
            "src/a/mod.rs" => code.to_owned(),
            "src/a/child.rs" => "use super::super::b::B;".to_owned(),
            "src/b.rs" => "use crate::a::A; pub struct B;".to_owned(),
            "src/c.rs" => "pub struct C(crate::b::B);".to_owned(),
            _ => return None,
        })
    };
    cycle(&imports::of_crate(Path::new("src/lib.rs"), &files)).is_some()
}

#[test]
fn every_way_to_name_another_module_counts() {
    for code in [
        "use crate::b::B;",
        "use crate::{a::A, b::{self, B}};",
        "use super::b;",
        "use crate::*;",
        "use crate::Named;",
        "use crate::C;",
        "mod child;",
        "mod inline { use super::super::b; }",
        "fn f() { println!(\"{:?}\", crate::b::B); }",
        "#[cfg(test)] mod tests {} use crate::b;",
    ] {
        assert!(has_cycle_if_a_says(code), "{code}");
    }
}

#[test]
fn tests_comments_and_a_modules_own_children_do_not_count() {
    for code in [
        "#[cfg(test)] mod tests { use crate::b; }",
        "#[cfg(test)] mod child;",
        "/// See [`crate::b`].\npub(crate) const A: &str = \"crate::b\";",
        "mod b {} mod inline { use super::b; }",
    ] {
        assert!(!has_cycle_if_a_says(code), "{code}");
    }
}
