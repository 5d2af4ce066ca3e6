//! What is written in any version is read back, and tells its version.

use std::borrow::Cow;
use std::collections::HashSet;
use std::sync::Arc;
use std::time::Duration;

use serde_reflection::{ContainerFormat, Samples, Tracer, TracerConfig};
use spirula_ops::{Output, Reply};
use spirula_osdmap::{Epoch, ObjectId, Shard, SnapId};
use spirula_store::Column;

use super::samples::{self, entry, message};
use crate::change::Edit;
use crate::format::{
    self, EncodedChanged, EncodedReply, Format, JournalHead, ShardRow, check_message_for_release_1,
    check_row_for_release_1,
};
use crate::log::{Changed, ChangedPart, Entry};
use crate::message::{Content, PeerMessage, ToPrimary, ToReplica};
use crate::object_info::CloneBody;
use crate::object_info::TableKind;
use crate::overlay::KeySpan;
use crate::shard::{Pending, SetAside, State};
use crate::shard_reads::{ReadTotals, ShardLease};
use crate::version::Generation;

#[test]
fn every_record_and_message_tells_its_version_and_is_read_back() {
    for sample in samples::all() {
        for (format, encoded) in sample.encodings() {
            assert_eq!(Format::of(&encoded.0), Ok(format), "{}", sample.name);
            assert_eq!((sample.decode)(encoded).as_ref(), Ok(&sample.shown), "{} in {format:?}", sample.name);
        }
    }
}

#[test]
fn a_field_that_version_1_lacks_is_read_back_from_version_2() {
    let state = State { complete_as_of: samples::tail().version, ..samples::state() };
    let row = ShardRow { state: Cow::Borrowed(&state), tail: Cow::default() };
    assert_eq!(*format::decode::<ShardRow>(&format::encode(Format::V2, &row)).unwrap().state, state);
}

#[test]
fn a_journal_row_holds_the_clones_that_its_entry_keeps_only_once() {
    let record = |ids: &[u64]| {
        let mut record = samples::object_info();
        let mut body = record.head.unwrap();
        body.tables.iter_mut().chain([&mut body.data]).for_each(|view| view.until = samples::version(90));
        record.clones = ids.iter().map(|id| CloneBody { id: SnapId(*id), snaps: Vec::new(), body }).collect();
        Some(Arc::new(record))
    };
    let stored_len = |before: &[u64], after: &[u64]| {
        let set_aside =
            SetAside { for_undo: vec![0..2, 5..6], for_clones: vec![2..3, 8..9], absent: Vec::new() };
        let pending =
            Pending { before: record(before), after: record(after), set_aside, ..samples::pending() };
        let head = JournalHead { counter: 1, pending };
        let stored = format::encode(Format::V2, &head);
        assert_eq!(format!("{:?}", format::decode::<JournalHead>(&stored).unwrap()), format!("{head:?}"));
        stored.len()
    };
    assert!(stored_len(&[1, 2, 3], &[1, 2, 3, 4]) <= stored_len(&[], &[1, 2, 3, 4]) + 2);
    assert!(stored_len(&[1, 2, 3, 4], &[1, 3, 4]) <= stored_len(&[2], &[1, 3, 4]) + 4);
}

#[test]
fn what_a_write_changed_is_read_back_from_its_entry() {
    let generation = Generation(samples::tail().version);
    let spans = vec![KeySpan::single("a".into()), KeySpan::all()];
    let keys =
        ChangedPart { subject: Some(TableKind::Omap), keys: vec!["".into()], spans, ..Default::default() };
    let parts = vec![ChangedPart::of_blocks(generation, vec![0..1, 7..9]), keys];
    let full = Changed { parts, stamps: vec![(Shard(2), generation.0)] };
    // An entry that names no change differs from one that does not say.
    for changed in [None, Some(Changed::default()), Some(full)] {
        let entry = Entry { changed: changed.as_ref().map(EncodedChanged::new), ..entry(300) };
        let read = format::decode::<Entry>(&format::encode(Format::V2, &entry)).unwrap();
        assert_eq!(read.changed.map(|changed| changed.decode().unwrap()), changed);
    }
}

#[test]
fn the_messages_of_a_shards_lease_are_read_back_from_version_2() {
    let (time, served) = (Duration::new(3, 2), ReadTotals { reads: 4, bytes: 5 });
    let lease = ToReplica::ShardLease(ShardLease { until: time, epoch: Epoch(6) });
    for sent in [message(lease), message(ToPrimary::WantLease { asked_at: time, served })] {
        let (header, payloads) = sent.encode(Format::V2);
        assert_eq!(format!("{:?}", PeerMessage::decode(&header, payloads).unwrap()), format!("{sent:?}"));
    }
}

#[test]
fn the_sample_reply_has_every_kind_of_output() {
    let (mut tracer, mut values) = (Tracer::new(TracerConfig::default()), Samples::new());
    tracer.trace_value(&mut values, &ObjectId::new(b"", b"a").unwrap()).unwrap();
    tracer.trace_type::<Output>(&values).unwrap();
    let ContainerFormat::Enum(kinds) = &tracer.registry().unwrap()["Output"] else { panic!("it is an enum") };
    let sampled = HashSet::<_>::from_iter(samples::reply().outputs.iter().map(std::mem::discriminant));
    assert_eq!(sampled.len(), kinds.len(), "give the new output a layout in reply.proto, and a sample");
}

#[test]
fn a_journal_row_can_be_read_without_its_undo_data() {
    let samples = samples::all();
    let named = |name: &str| samples.iter().find(|sample| sample.name == name).unwrap();
    for (_, (row, _)) in named("journal").encodings() {
        assert_eq!(format!("{:?}", format::decode::<JournalHead>(row).unwrap()), named("journal_head").shown);
    }
}

#[test]
fn the_data_of_a_write_is_neither_copied_nor_in_the_header() {
    let (mut write, data) = (samples::write(), bytes::Bytes::from(vec![7; 1 << 16]));
    write.change.as_mut().unwrap().edits = vec![Edit::Put(0, data.clone())];
    for format in [Format::V1, Format::V2] {
        let (header, payloads) = message(ToReplica::Write(Box::new(write.clone()))).encode(format);
        assert!(header.len() < 256, "{} bytes in {format:?}", header.len());
        let decoded = PeerMessage::decode(&header, payloads).unwrap();
        let Content::ToReplica(ToReplica::Write(decoded)) = decoded.content else { panic!("{decoded:?}") };
        let Edit::Put(_, received) = &decoded.change.unwrap().edits[0] else { panic!("it is another edit") };
        assert_eq!(received.as_ptr(), data.as_ptr());
    }
}

fn entry_with_reply(reply: EncodedReply) -> Entry {
    let mut entry = entry(300);
    entry.logged_reply.as_mut().unwrap().reply = reply;
    entry
}

fn reply_after(format: Format, reply: EncodedReply) -> EncodedReply {
    let stored = format::encode(format, &entry_with_reply(reply));
    format::decode::<Entry>(&stored).unwrap().logged_reply.unwrap().reply
}

#[test]
fn version_2_keeps_a_logged_reply_as_it_is_and_version_1_takes_it_back_to_version_1() {
    let [old, new] = [Format::V1, Format::V2].map(|format| EncodedReply::new(format, &samples::reply()));
    for reply in [&old, &new] {
        assert_eq!(reply_after(Format::V2, reply.clone()), *reply);
        assert_eq!(reply_after(Format::V1, reply.clone()), old);
    }
    let unreadable = EncodedReply(new.0.slice(..new.len() - 1));
    assert!(reply_after(Format::V1, unreadable).decode().is_err());
}

#[test]
fn release_1_can_read_the_messages_of_version_1_that_it_had_and_none_of_version_2() {
    let later = ["degraded_writes", "list_holdings", "take_history", "holdings", "cannot_write"];
    for sample in samples::all() {
        let Some(name) = sample.name.strip_prefix("message.") else { continue };
        assert_eq!(check_message_for_release_1(&sample.v1.0).is_ok(), !later.contains(&name), "{name}");
        assert!(check_message_for_release_1(&sample.v2.0).is_err(), "{name}");
    }
}

#[test]
fn release_1_cannot_read_an_entry_of_version_1_around_a_reply_of_version_2() {
    use crate::format::convert::Convert;

    let key = b"P\0\0\0\x01\0\0\0\0\0e";
    let mut entry = format::v1::Entry::from_working(&entry(300));
    assert_eq!(check_row_for_release_1(Column::Log, key, &format::encode_v1(&entry)), Ok(()));
    entry.receipt.as_mut().unwrap().reply.0 = format::encode(Format::V2, &Reply::default());
    assert!(check_row_for_release_1(Column::Log, key, &format::encode_v1(&entry)).is_err());
}
