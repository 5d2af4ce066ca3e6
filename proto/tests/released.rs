//! A peer of any release must understand this one, so the `.proto` files may only gain things.

use std::collections::BTreeSet;

const SCHEMA: &str = include_str!(concat!(env!("OUT_DIR"), "/schema.txt"));
const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released.txt");

#[test]
fn every_released_call_field_and_value_is_unchanged() {
    let text = std::fs::read_to_string(RELEASED).unwrap();
    let (released, current) = (BTreeSet::from_iter(text.lines()), BTreeSet::from_iter(SCHEMA.lines()));

    let broken = Vec::from_iter(released.difference(&current));
    assert!(broken.is_empty(), "these were changed or removed: {broken:#?}");
    if std::env::var_os("UPDATE_RELEASED").is_some() {
        return std::fs::write(RELEASED, SCHEMA).unwrap();
    }
    let added = Vec::from_iter(current.difference(&released));
    assert!(added.is_empty(), "run this test with UPDATE_RELEASED=1, to promise these too: {added:#?}");
}
