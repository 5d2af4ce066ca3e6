//! Holds what PGs store and send to the layouts that were released.
//!
//! postcard writes fields and variants by position, so a struct can never change, and an enum can only gain
//! variants at its end. `released.txt` has a line for each struct and each variant.

use std::collections::BTreeSet;

use serde_reflection::{ContainerFormat, Format, Named, Samples, Tracer, TracerConfig, VariantFormat};
use spirula_ops::{Flaw, Output, Reply};
use spirula_osdmap::ObjectId;

use crate::change::Edit;
use crate::message::{
    Call, Content, History, Part, PeerMessage, PushEnd, Returned, Start, SurveyId, ToPrimary, ToReplica,
    Verdict,
};
use crate::object_info::TableKind;
use crate::shard::{LastBackfill, Pending};

const RELEASED: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/released.txt");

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

fn current() -> Vec<String> {
    let (mut tracer, mut samples) = (Tracer::new(TracerConfig::default()), Samples::new());
    tracer.trace_value(&mut samples, &ObjectId::new(b"", b"a").unwrap()).unwrap();
    macro_rules! trace {
        ($($type:ty),+) => { $(tracer.trace_type::<$type>(&samples).unwrap();)+ };
    }
    // Each enum must be named, or only its first variant is seen, and the registry says so.
    trace!(
        Call,
        Content, Edit, LastBackfill, Flaw, History, ToReplica, Output, Part, PushEnd, ToPrimary, Returned
    );
    trace!(Start, SurveyId, TableKind, Verdict);
    trace!(PeerMessage, Pending, Reply);
    tracer
        .registry()
        .unwrap()
        .iter()
        .flat_map(|(name, container)| lines(name, container))
        .map(as_released)
        .collect()
}

/// postcard stores no names, so these have changed since they were listed.
fn as_released(line: String) -> String {
    let names = [
        ("ToReplica", "Order"),
        ("ToPrimary", "Report"),
        ("ObjectInfo", "Meta"),
        ("ObjectSummary", "Standing"),
        ("DupOps", "Remembered"),
        ("dups:", "remembered:"),
        ("LoggedReply", "Receipt"),
        ("logged_reply:", "receipt:"),
        ("LastBackfill", "Fill"),
        ("last_backfill:", "fill:"),
        ("FreeSpace", "Room"),
        ("object_info:", "meta:"),
    ];
    names.iter().fold(line, |line, (now, released)| line.replace(now, released))
}

#[test]
fn every_released_struct_and_variant_is_unchanged() {
    let (text, lines) = (std::fs::read_to_string(RELEASED).unwrap(), current());
    let released = BTreeSet::from_iter(text.lines());
    let current = BTreeSet::from_iter(lines.iter().map(String::as_str));

    let broken = Vec::from_iter(released.difference(&current));
    assert!(broken.is_empty(), "these were changed or removed: {broken:#?}");
    if std::env::var_os("UPDATE_RELEASED").is_some() {
        return std::fs::write(RELEASED, lines.join("\n") + "\n").unwrap();
    }
    let added = Vec::from_iter(current.difference(&released));
    assert!(added.is_empty(), "run this test with UPDATE_RELEASED=1, to promise these too: {added:#?}");
}
