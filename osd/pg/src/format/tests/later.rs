//! A working type can gain a field or a variant that version 1 lacks. These two stand in for such types.

use crate::format::convert::{Convert, structs};
use crate::format::convert_v1::enums;
use crate::format::{FormatError, v1};

#[derive(Debug, PartialEq)]
struct Space {
    until_full: u64,
    on_disk: u64,
    extents: Vec<u64>,
}

#[derive(Debug, PartialEq)]
enum Survey {
    Scrub(u64),
    Listing(u64),
    Split(u64),
}

structs! { Space = v1::Room { until_full, on_disk; later: extents } }
enums! { Survey = v1::SurveyId { Scrub = Scrub(id), Listing = Listing(id), ; later: Split } }

#[test]
fn a_later_field_is_read_from_version_1_as_its_default() {
    let space = Space { until_full: 1, on_disk: 2, extents: Vec::new() };
    assert_eq!(v1::Room::from_working(&space).into_working(), Ok(space));
}

#[test]
#[cfg(debug_assertions)]
#[should_panic(expected = "`extents` is set before the map allows it")]
fn a_later_field_that_version_1_would_lose_is_noticed() {
    v1::Room::from_working(&Space { until_full: 1, on_disk: 2, extents: vec![3] });
}

#[test]
#[should_panic(expected = "Split is sent before the map allows it")]
fn a_later_variant_is_never_sent_in_version_1() {
    v1::SurveyId::from_working(&Survey::Split(1));
}
