//! Converts the messages of `records.proto` to the working types and back.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;
use spirula_ops::{FirstSent, Inconsistency, ScrubError, Tid, Watcher};
use spirula_osdmap::{ClientId, Epoch, ObjectId, PgShard, Shard};

use super::oneofs;
use super::pb::{self, changed_part, edit, last_backfill};
use crate::Scrub;
use crate::change::{Edit, TableChange};
use crate::format::convert::{Convert, patterns, required, size_is_in_range, structs};
use crate::format::{
    ClientRow, EncodedChanged, EncodedReply, FormatError, JournalHead, JournalRow, RepairRow, ShardRow,
};
use crate::holding::ObjectAt;
use crate::log::{Changed, ChangedPart, ClientReplies, Entry, LoggedReply, Tail};
use crate::object_info::{Body, CloneBody, ObjectInfo, ObjectSummary, Table, TableKind};
use crate::overlay::{KeySpan, Overlay};
use crate::shard::{BLOCK, LastBackfill, Pass, Pending, ScrubRecord, SetAside, State};
use crate::version::Version;

structs! {
    ObjectInfo = pb::ObjectInfo { snap_seq, head, clones, watchers, stamps; flat: version(epoch, counter) }
    Body = pb::Body {
        size, mtime, user_version, xattr_bytes;
        flat: data(data_epoch, data_counter, data_until_epoch, data_until_counter),
            tables(
                xattrs_epoch, xattrs_counter, xattrs_until_epoch, xattrs_until_counter,
                header_epoch, header_counter, header_until_epoch, header_until_counter,
                omap_epoch, omap_counter, omap_until_epoch, omap_until_counter
            ),
            omap_tally(omap_counted, omap_is_large, omap_changes)
    }, check size_is_in_range
    CloneBody = pb::CloneBody { id, snaps; required: body }
    Watcher = pb::Watcher { ; flat: id(client, cookie), timeout(timeout_seconds, timeout_nanos) }
    ObjectSummary = pb::ObjectSummary { large_omap; flat: version(epoch, counter), usage(objects, clones, bytes) }
    ObjectAt = pb::ObjectAt { ; required: summary; flat: as_of(as_of_epoch, as_of_counter) }

    Entry = pb::LogEntry {
        object, touched, logged_reply, changed;
        required: before, after;
        flat: version(epoch, counter)
    }
    Changed = pb::Changed { parts, stamps }
    ChangedPart = pb::ChangedPart { subject, blocks, keys, spans; flat: generation(epoch, counter) }
    KeySpan = changed_part::Span { start, end }
    LoggedReply = pb::LoggedReply {
        lowest_unanswered, reply;
        flat: id(client, tid), first_sent(first_sent_epoch, first_sent_at)
    }
    ClientRow<'a> = pb::ClientRow { client; required: replies }
    ClientReplies = pb::ClientReplies {
        lowest_unanswered, replies;
        flat: last_write(last_write_epoch, last_write_counter), latest(latest_epoch, latest_at)
    }
    ShardRow<'a> = pb::ShardRow { ; required: state, tail }
    State = pb::State {
        started, pg_started, served_in, clean;
        required: last_backfill;
        flat: committed_to(committed_to_epoch, committed_to_counter),
            complete_as_of(complete_as_of_epoch, complete_as_of_counter)
    }
    Tail = pb::Tail {
        touched, eras;
        flat: version(epoch, counter),
            totals(objects, clones, bytes, large_omaps),
            forgotten(forgotten_epoch, forgotten_at)
    }

    JournalRow<'a> = pb::JournalRow { counter; required: pending, undo }
    JournalHead = pb::JournalHead { counter; required: pending }
    SetAside = pb::SetAside { for_undo, for_clones, absent }, check blocks_are_in_range
    Table = pb::Table { kind; flat: view(epoch, counter, until_epoch, until_counter) }

    ScrubRecord = pb::ScrubRecord {
        stamp, deep_stamp, pass, findings, overflow, unlistable;
        flat: written(written_epoch, written_counter)
    }
    Pass = pb::ScrubPass { is_requested, after; required: scrub }
    Scrub = pb::Scrub { deep, repair, distrust }
    Inconsistency = pb::Inconsistency { object, version, disputes, shards }
    PgShard = pb::PgShard { osd, shard }
    RepairRow = pb::RepairRow { count; flat: pg(pool, seed) }
}

patterns! {
    [(shard, version)]: (Shard, Version) = pb::ShardVersion { shard; flat: version(epoch, counter) }
    [(epoch, last_counter)]: (Epoch, u64) = pb::Era { epoch, last_counter }
    [(client, replies)]: (ClientId, ClientReplies) = pb::ClientRow { client; required: replies }
    [(tid, (first_sent, reply))]: (Tid, (FirstSent, EncodedReply)) = pb::DupOp {
        tid, reply;
        flat: first_sent(first_sent_epoch, first_sent_at)
    }
    [(object, inconsistency)]: (ObjectId, Inconsistency) = pb::Finding { object; required: inconsistency }
    [(shard, errors)]: (PgShard, BTreeSet<ScrubError>) = pb::ShardErrors { errors; required: shard }
    [Range { start, end }]: Range<u64> = pb::Range { start, end }
    [edits]: Vec<Edit> = pb::Undo { edits }
    [kind]: Edit = pb::Edit { ; required: kind }
    [kind]: LastBackfill = pb::LastBackfill { ; required: kind }
}

oneofs! {
    Edit = edit::Kind {
        [Edit::Put(offset, data)] = Put(edit::Data { offset; required: data }),
        [Edit::Xor(offset, data)] = Xor(edit::Data { offset; required: data }),
        [Edit::Zero(range)] = Zero(range),
    }
    LastBackfill = last_backfill::Kind {
        [LastBackfill::UpTo(object)] = UpTo(last_backfill::UpTo { object }),
        [LastBackfill::Scanned] = Scanned(pb::Empty {}),
        [LastBackfill::Complete] = Complete(pb::Empty {}),
    }
}

/// Converts enums without fields to those of a `.proto` file, whose variants have the same names. Zero stands for
/// none of them, so an absent field is an error.
macro_rules! enums {
    ($($working:ident = pb::$encoded:ident { $($variant:ident),+ })+) => {$(
        impl Convert<$working> for i32 {
            fn from_working(working: &$working) -> Self {
                match working {
                    $($working::$variant => pb::$encoded::$variant.into(),)+
                }
            }

            fn into_working(self) -> Result<$working, FormatError> {
                match pb::$encoded::try_from(self) {
                    $(Ok(pb::$encoded::$variant) => Ok($working::$variant),)+
                    Ok(pb::$encoded::Unspecified) | Err(_) => {
                        Err(FormatError::OutOfRange { what: stringify!($encoded), value: self.into() })
                    }
                }
            }
        }
    )+};
}

enums! {
    TableKind = pb::TableKind { Xattrs, Header, Omap }
    ScrubError = pb::ScrubError {
        Missing, Stale, Unexpected, ReadError, SizeMismatch, SnapsetInconsistency, ObjectInfoInconsistency,
        AttrValueMismatch, OmapDigestMismatch, DataDigestMismatch
    }
}

/// Undoing and rolling forward visit each of these blocks, so the decoder refuses a run that is out of range.
fn blocks_are_in_range(set_aside: &SetAside) -> Result<(), FormatError> {
    match set_aside.runs().map(|run| run.end).find(|end| *end > MAX_OBJECT_SIZE / BLOCK) {
        None => Ok(()),
        Some(end) => Err(FormatError::OutOfRange { what: "block", value: end.into() }),
    }
}

/// An object may have thousands of clones, and an entry changes few. So `before` leaves out those at its start and at
/// its end that `after` has too.
impl Convert<Pending> for pb::Pending {
    fn from_working(Pending { object, before, after, tables, set_aside }: &Pending) -> Self {
        let [old, new] =
            [before, after].map(|record| record.as_ref().map_or(&[][..], |record| &record.clones));
        let first = old.iter().zip(new).take_while(|(old, new)| old == new).count();
        let rest = old[first..].iter().rev().zip(new[first..].iter().rev());
        let last = rest.take_while(|(old, new)| old == new).count();
        let shorten = |record: &Arc<ObjectInfo>| {
            let mut encoded = pb::ObjectInfo::from_working(record);
            encoded.clones.truncate(old.len() - last);
            encoded.clones.drain(..first);
            encoded
        };
        Self {
            object: Convert::from_working(object),
            before: before.as_ref().map(shorten),
            after: Convert::from_working(after),
            tables: Convert::from_working(tables),
            set_aside: set_aside.runs().next().map(|_| Convert::from_working(set_aside)),
            first_clones: first as u64,
            last_clones: last as u64,
        }
    }

    fn into_working(self) -> Result<Pending, FormatError> {
        let Self { object, mut before, after, tables, set_aside, first_clones, last_clones } = self;
        let new = after.as_ref().map_or(&[][..], |after| &after.clones);
        if first_clones.saturating_add(last_clones) > new.len() as u64 {
            return Err(FormatError::Invalid("its records share more clones than they have"));
        }
        if let Some(before) = &mut before {
            let (first, last) = (&new[..first_clones as usize], &new[new.len() - last_clones as usize..]);
            before.clones = [first, &before.clones, last].concat();
        }
        Ok(Pending {
            object: object.into_working()?,
            before: before.into_working()?,
            after: after.into_working()?,
            tables: tables.into_working()?,
            set_aside: set_aside.unwrap_or_default().into_working()?,
        })
    }
}

/// One write can have thousands of keys, so this avoids the extra clone that the conversion of maps makes.
impl Convert<TableChange> for pb::TableChange {
    fn from_working(
        TableChange { table, source, updates: Overlay { removed, entries } }: &TableChange,
    ) -> Self {
        let (source_epoch, source_counter, source_until_epoch, source_until_counter) =
            Convert::from_working(source);
        let range = |(start, end): (&Bytes, &Bytes)| pb::KeyRange { start: start.clone(), end: end.clone() };
        let update =
            |(key, value): (&Bytes, &Option<Bytes>)| pb::KeyUpdate { key: key.clone(), value: value.clone() };
        Self {
            table: Some(Convert::from_working(table)),
            source_epoch,
            source_counter,
            source_until_epoch,
            source_until_counter,
            removed: removed.iter().map(range).collect(),
            entries: entries.iter().map(update).collect(),
        }
    }

    fn into_working(self) -> Result<TableChange, FormatError> {
        let Self {
            table,
            source_epoch,
            source_counter,
            source_until_epoch,
            source_until_counter,
            removed,
            entries,
        } = self;
        Ok(TableChange {
            table: required(table, "table")?,
            source: (source_epoch, source_counter, source_until_epoch, source_until_counter)
                .into_working()?,
            updates: Overlay {
                removed: removed.into_iter().map(|pb::KeyRange { start, end }| (start, end)).collect(),
                entries: entries.into_iter().map(|pb::KeyUpdate { key, value }| (key, value)).collect(),
            },
        })
    }
}

impl Convert<EncodedReply> for Bytes {
    fn from_working(reply: &EncodedReply) -> Self {
        reply.0.clone()
    }

    /// A log keeps a reply for a long time. As a slice, it would keep the whole of its message in memory.
    fn into_working(self) -> Result<EncodedReply, FormatError> {
        Ok(EncodedReply(Self::copy_from_slice(&self)))
    }
}

impl Convert<EncodedChanged> for Bytes {
    fn from_working(changed: &EncodedChanged) -> Self {
        changed.0.clone()
    }

    /// It is copied for the same reason as a reply.
    fn into_working(self) -> Result<EncodedChanged, FormatError> {
        Ok(EncodedChanged(Self::copy_from_slice(&self)))
    }
}
