//! What a damaged store, a faulty peer or a later release can hand to the decoders.

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;

use super::samples::{self, entry, message};
use crate::format::convert::Convert;
use crate::format::v2::pb;
use crate::format::{self, Format, FormatError, JournalRow, Record, encode_v2};
use crate::log::{DupOps, Entry};
use crate::message::{LogCopy, PeerMessage, ToPrimary, ToReplica};
use crate::object_info::ObjectInfo;

/// Field 1000, with three bytes in it.
const UNKNOWN_FIELD: &[u8] = b"\xc2\x3e\x03new";

fn error_after<R: Record>(record: &R, change: impl FnOnce(&mut R::V2)) -> FormatError {
    let mut encoded = R::V2::from_working(record);
    change(&mut encoded);
    format::decode::<R>(&encode_v2(&encoded)).err().expect("it was accepted")
}

fn write() -> PeerMessage {
    message(ToReplica::Write(Box::new(samples::write())))
}

#[test]
fn version_2_skips_a_field_and_a_payload_that_it_does_not_know() {
    for sample in samples::all() {
        let (header, mut payloads) = sample.v2.clone();
        payloads.push("for the new field".into());
        let extended = ([&header, UNKNOWN_FIELD].concat().into(), payloads);
        assert_eq!((sample.decode)(&extended), Ok(sample.shown));
    }
}

#[test]
fn a_later_version_is_refused() {
    for sample in samples::all() {
        let (header, payloads) = sample.v2;
        let later = ([&[0x83], &header[1..]].concat().into(), payloads);
        assert_eq!((sample.decode)(&later), Err(FormatError::UnknownVersion(3)));
    }
}

#[test]
fn an_unknown_kind_of_message_is_refused() {
    let envelope = pb::PeerMessage { content: None, ..Convert::from_working(&write()) };
    let header = [&encode_v2(&envelope), UNKNOWN_FIELD].concat();
    assert_eq!(PeerMessage::decode(&header, Vec::new()).unwrap_err(), FormatError::Absent("content"));
}

#[test]
fn an_absent_part_is_not_taken_for_its_default() {
    assert_eq!(error_after(&entry(300), |entry| entry.after = None), FormatError::Absent("after"));
    assert_eq!(
        error_after(&samples::reply(), |reply| reply.outputs[0].kind = None),
        FormatError::Absent("kind")
    );

    let head = samples::all().into_iter().find(|sample| sample.name == "journal_head").unwrap();
    assert_eq!(format::decode::<JournalRow>(&head.v2.0).unwrap_err(), FormatError::Absent("undo"));
}

#[test]
fn a_number_that_is_out_of_range_is_not_cut_to_fit() {
    let changes: [fn(&mut pb::ObjectInfo); 4] = [
        |info| info.epoch = 1 << 32,
        |info| info.stamps[0].shard = 256,
        |info| info.watchers[0].timeout_nanos = 1_000_000_000,
        |info| info.head.as_mut().unwrap().size = MAX_OBJECT_SIZE + 1,
    ];
    for change in changes {
        let error = error_after(&samples::object_info(), change);
        assert!(matches!(error, FormatError::OutOfRange { .. }), "{error}");
    }
}

#[test]
fn an_unknown_or_absent_kind_of_table_is_refused() {
    for kind in [0, 4] {
        let table = pb::Table { kind, epoch: 1, counter: 1, ..pb::Table::default() };
        let error = Convert::<crate::object_info::Table>::into_working(table).unwrap_err();
        assert_eq!(error, FormatError::OutOfRange { what: "TableKind", value: kind.into() });
    }
}

#[test]
fn an_object_id_must_be_present_and_match_its_hash() {
    let mut renamed = entry(300).object.as_bytes().to_vec();
    renamed[0] ^= 1;
    for object in [Bytes::new(), renamed.into()] {
        assert!(matches!(error_after::<Entry>(&entry(300), |it| it.object = object), FormatError::Name(_)));
    }
}

#[test]
fn no_version_admits_a_huge_object_a_log_out_of_order_or_a_write_without_its_data() {
    let mut huge = samples::object_info();
    huge.head.as_mut().unwrap().size = MAX_OBJECT_SIZE + 1;
    for format in [Format::V1, Format::V2] {
        assert!(format::decode::<ObjectInfo>(&format::encode(format, &huge)).is_err());

        for counters in [[300, 300], [301, 300], [88, 300]] {
            let entries = counters.map(entry).into();
            let log = LogCopy { tail: samples::tail(), dups: DupOps::default(), entries };
            let (header, payloads) = message(ToPrimary::Log(log)).encode(format);
            assert!(PeerMessage::decode(&header, payloads).is_err(), "{counters:?} in {format:?}");
        }

        let (header, mut payloads) = write().encode(format);
        payloads.pop();
        assert!(PeerMessage::decode(&header, payloads).is_err());
    }
}

#[test]
fn no_cut_and_no_changed_byte_makes_a_decoder_panic() {
    let mut refused = 0;
    for sample in samples::all() {
        for (_, (header, payloads)) in sample.encodings() {
            for at in 0..header.len() {
                let with = |byte| Bytes::from([&header[..at], &[byte], &header[at + 1..]].concat());
                for damaged in [header.slice(..at), with(0), with(0xff), with(header[at] ^ 8)] {
                    refused += usize::from((sample.decode)(&(damaged, payloads.clone())).is_err());
                }
            }
        }
    }
    assert!(refused > 1000, "only {refused} were refused");
}
