//! Bytes that each version once wrote. A line of `golden_v1.txt` or `golden_v2.txt` has a sample's name, and then its
//! header and each payload in hexadecimal. No line may ever change.

use std::collections::BTreeMap;

use super::samples::{self, Encoded, Sample};
use super::samples_v2::{self, Written};
use crate::format::{Format, repair_key};

fn hex((header, payloads): &Encoded) -> String {
    let hex = |bytes: &[u8]| String::from_iter(bytes.iter().map(|byte| format!("{byte:02x}")));
    Vec::from_iter([header].into_iter().chain(payloads).map(|bytes| hex(bytes))).join(",")
}

fn unhex(text: &str) -> Encoded {
    let byte = |text: &str, at: usize| u8::from_str_radix(&text[at..at + 2], 16).unwrap();
    let mut parts = text.split(',').map(|part| (0..part.len()).step_by(2).map(|at| byte(part, at)).collect());
    (parts.next().unwrap(), parts.collect())
}

fn holds_its_bytes(format: Format, file: &str) {
    let path = format!("{}/src/format/tests/{file}", env!("CARGO_MANIFEST_DIR"));
    let mut text = std::fs::read_to_string(&path).unwrap();
    let mut golden = BTreeMap::from_iter(text.lines().filter_map(|line| line.split_once(' ')));
    let mut added = String::new();
    let in_both = samples::all().into_iter().map(|Sample { name, shown, v1, v2, decode }| Written {
        name,
        shown,
        bytes: if format == Format::V1 { v1 } else { v2 },
        decode,
    });
    let later = if format == Format::V1 { Vec::new() } else { samples_v2::all() };
    for Written { name, shown, bytes, decode } in in_both.chain(later) {
        let written = hex(&bytes);
        let Some(bytes) = golden.remove(name.as_str()) else {
            added += &format!("{name} {written}\n");
            continue;
        };
        assert_eq!(decode(&unhex(bytes)), Ok(shown), "{name} is read differently");
        assert_eq!(written, bytes, "{name} is written differently");
    }
    assert!(golden.is_empty(), "these samples are gone: {:?}", golden.keys());
    if std::env::var_os("UPDATE_RELEASED").is_some() {
        text += &added;
        return std::fs::write(path, text).unwrap();
    }
    assert!(added.is_empty(), "run this test with UPDATE_RELEASED=1, to promise these too:\n{added}");
}

#[test]
fn version_1_reads_and_writes_the_released_bytes() {
    holds_its_bytes(Format::V1, "golden_v1.txt");
}

#[test]
fn version_2_reads_and_writes_the_released_bytes() {
    holds_its_bytes(Format::V2, "golden_v2.txt");
}

#[test]
fn the_key_of_a_count_of_repairs_names_its_pg_with_two_varints() {
    assert_eq!(repair_key(samples::PG)[..], [0x82, 0x01, 0x1f]);
}
