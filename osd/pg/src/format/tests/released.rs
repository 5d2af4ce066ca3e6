//! Holds the types of each version to the list of what was released.
//!
//! `released.txt` has a line for each struct and each variant of version 1, and `released_v2.txt` for each field and
//! enum value of version 2.

#![allow(
    clippy::wildcard_enum_match_arm,
    reason = "the enums are serde-reflection's, and hold no op or message"
)]

use std::collections::BTreeSet;

use serde::de::DeserializeOwned;
use serde_reflection::{ContainerFormat, Format, Named, Registry, Tracer, TracerConfig, VariantFormat};

use crate::format::{self, v1};

const V1_RELEASED: &str = include_str!("../../../released.txt");
const V2_RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released_v2.txt");
const V2_FIELDS: &str = include_str!(concat!(env!("OUT_DIR"), "/fields.txt"));

fn list(formats: &[Format]) -> String {
    format!("({})", Vec::from_iter(formats.iter().map(describe)).join(", "))
}

/// Names are included, so that swapping two fields of one type shows.
fn fields(fields: &[Named<Format>]) -> String {
    let each = fields.iter().map(|field| format!("{}: {}", field.name, describe(&field.value)));
    format!("{{{}}}", Vec::from_iter(each).join(", "))
}

fn describe(format: &Format) -> String {
    match format {
        Format::TypeName(name) => name.clone(),
        Format::Option(inner) => format!("{}?", describe(inner)),
        Format::Seq(item) => format!("[{}]", describe(item)),
        Format::Map { key, value } => format!("[({}, {})]", describe(key), describe(value)),
        Format::Tuple(items) => list(items),
        Format::TupleArray { content, size } => format!("[{}; {size}]", describe(content)),
        primitive => format!("{primitive:?}"),
    }
}

fn lines(name: &str, container: &ContainerFormat) -> Vec<String> {
    let variant = |(index, variant): (&u32, &Named<VariantFormat>)| {
        let contents = match &variant.value {
            VariantFormat::NewType(inner) => describe(inner),
            VariantFormat::Tuple(items) => list(items),
            VariantFormat::Struct(named) => fields(named),
            VariantFormat::Unit | VariantFormat::Variable(_) => "()".to_owned(),
        };
        format!("{name} {index} {} {contents}", variant.name)
    };
    match container {
        ContainerFormat::UnitStruct => vec![format!("{name} ()")],
        ContainerFormat::NewTypeStruct(inner) => vec![format!("{name} {}", describe(inner))],
        ContainerFormat::TupleStruct(items) => vec![format!("{name} {}", list(items))],
        ContainerFormat::Struct(named) => vec![format!("{name} {}", fields(named))],
        ContainerFormat::Enum(variants) => variants.iter().map(variant).collect(),
    }
}

fn v1_layouts() -> Registry {
    let mut tracer = Tracer::new(TracerConfig::default());
    macro_rules! trace {
        ($($type:ident),+) => { $(tracer.trace_simple_type::<v1::$type>().unwrap();)+ };
    }
    // Each enum must be named, or only its first variant is seen, and the registry says so.
    trace!(Call, Content, Edit, Fill, Flaw, History, Order, Output, Part, PushEnd, Report, Returned);
    trace!(Start, SurveyId, TableKind, Verdict);
    trace!(PeerMessage, Pending, Reply);
    tracer.registry().unwrap()
}

#[test]
fn version_1_has_exactly_the_released_structs_and_variants() {
    let lines = Vec::from_iter(v1_layouts().iter().flat_map(|(name, container)| lines(name, container)));
    let current = BTreeSet::from_iter(lines.iter().map(String::as_str));
    let released = BTreeSet::from_iter(V1_RELEASED.lines());
    let changed = Vec::from_iter(released.symmetric_difference(&current));
    assert!(changed.is_empty(), "version 1 may never change, and these differ: {changed:#?}");
}

#[test]
fn every_released_field_of_version_2_is_unchanged() {
    let text = std::fs::read_to_string(V2_RELEASED).unwrap();
    let (released, current) = (BTreeSet::from_iter(text.lines()), BTreeSet::from_iter(V2_FIELDS.lines()));

    let broken = Vec::from_iter(released.difference(&current));
    assert!(broken.is_empty(), "these were changed or removed: {broken:#?}");
    if std::env::var_os("UPDATE_RELEASED").is_some() {
        return std::fs::write(V2_RELEASED, V2_FIELDS).unwrap();
    }
    let added = Vec::from_iter(current.difference(&released));
    assert!(added.is_empty(), "run this test with UPDATE_RELEASED=1, to promise these too: {added:#?}");
}

/// The first value that postcard writes for a type.
fn first_value<T: DeserializeOwned>(layouts: &Registry) -> Format {
    let (mut format, _) = Tracer::new(TracerConfig::default()).trace_simple_type::<T>().unwrap();
    loop {
        format = match format {
            Format::Tuple(items) => items[0].clone(),
            Format::TypeName(name) => match &layouts[&name] {
                ContainerFormat::Struct(fields) => fields[0].value.clone(),
                other => panic!("{name} begins with {other:?}"),
            },
            primitive => return primitive,
        }
    }
}

/// The marks of later versions rest on this test and the next.
#[test]
fn every_kind_of_record_and_every_message_of_version_1_begins_with_a_varint() {
    let layouts = v1_layouts();
    macro_rules! check {
        ($($type:ident),+) => {$(
            let first = first_value::<v1::$type>(&layouts);
            assert!(matches!(first, Format::U32 | Format::U64), "{} begins with {first:?}", stringify!($type));
        )+};
    }
    check!(Meta, ShardRow, Entry, JournalRow, JournalHead, Standing, ClientRow, ScrubRecord, ObjectAt);
    check!(RepairRow, Reply, PeerMessage);
}

#[test]
fn no_varint_is_taken_for_the_mark_of_a_later_version() {
    // The first two bytes of a varint depend only on its low 14 bits, and on whether any higher bit is set.
    for number in 0..1_u64 << 15 {
        let both_widths = [format::encode_v1(&(number, 0_u8)), format::encode_v1(&(number as u32, 0_u8))];
        assert!(
            both_widths.iter().all(|bytes| format::Format::of(bytes) == Ok(format::Format::V1)),
            "{number}"
        );
    }
}
