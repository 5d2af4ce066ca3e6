//! Converts the messages of `messages.proto` to the working types and back.

use bytes::Bytes;
use spirula_osdmap::ObjectId;

use super::oneofs;
use super::pb::{self, activation, call, list_id, peer_message, push, read, reservation, r#return};
use crate::FreeSpace;
use crate::change::ShardChange;
use crate::format::convert::{patterns, structs, versions_rise};
use crate::holding::{Holding, Holdings, NewHistory, ObjectAt, Shortfall};
use crate::log::DupOps;
use crate::message::Content::{ToPrimary as ForPrimary, ToReplica as ForReplica};
use crate::message::{
    Activation, Call, ChangePage, Clear, Content, History, Info, ListId, ListPage, LogCopy, Part,
    PeerMessage, Progress, Push, PushEnd, Read, Returned, Start, ToPrimary, ToReplica, Verdict, Write,
};
use crate::object_info::{ObjectSummary, Table};
use crate::overlay::PageQuery;
use crate::shard::Damage;
use crate::shard_reads::{ReadTotals, ShardLease};
use crate::version::{Version, View};

oneofs! {
    Content = peer_message::Content {
        [ForReplica(ToReplica::Query)] = Query(pb::Empty {}),
        [ForReplica(ToReplica::GetLog)] = GetLog(pb::Empty {}),
        [ForReplica(ToReplica::Activate(activation))] = Activate(activation),
        [ForReplica(ToReplica::Start(progress))] = Start(progress),
        [ForReplica(ToReplica::Write(write))] = Write(write),
        [ForReplica(ToReplica::Commit(progress))] = Commit(progress),
        [ForReplica(ToReplica::Lease { asked_at, duration })] =
            Lease(pb::Lease { ; flat: asked_at(asked_at_seconds, asked_at_nanos), duration(seconds, nanos) }),
        [ForReplica(ToReplica::Call { id, call })] = Call(pb::Call { ; required: call; flat: id(job, index) }),
        [ForReplica(ToReplica::Scan { after, limit })] = Scan(pb::Scan { after, limit }),
        [ForReplica(ToReplica::Advance { last_backfill, missing })] =
            Advance(pb::Advance { missing; required: last_backfill }),
        [ForReplica(ToReplica::Reserve { attempt, priority, backfill })] =
            Reserve(pb::Reserve { priority, backfill; flat: attempt(interval, serial) }),
        [ForReplica(ToReplica::Release)] = Release(pb::Empty {}),
        [ForReplica(ToReplica::Remove)] = Remove(pb::Empty {}),
        [ForReplica(ToReplica::List { id, after, limit })] = List(pb::ListRequest { after, limit; required: id }),
        [ForReplica(ToReplica::Scrubbed(record))] = Scrubbed(record),
        [ForReplica(ToReplica::Repaired)] = Repaired(pb::Empty {}),
        [ForReplica(ToReplica::DegradedWrites(writes))] = DegradedWrites(pb::DegradedWrites { writes }),
        [ForReplica(ToReplica::ListHoldings { salvage, after, limit })] =
            ListHoldings(pb::ListHoldings { after, limit; required: salvage }),
        [ForReplica(ToReplica::TakeHistory(history))] = TakeHistory(history),
        [ForReplica(ToReplica::ShardLease(lease))] = ShardLease(lease),

        [ForPrimary(ToPrimary::Info(info))] = Info(info),
        [ForPrimary(ToPrimary::Log(log))] = Log(log),
        [ForPrimary(ToPrimary::Activated { missing, last_backfill, damage })] =
            Activated(pb::Activated { missing; required: last_backfill, damage }),
        [ForPrimary(ToPrimary::Started)] = Started(pb::Empty {}),
        [ForPrimary(ToPrimary::Written { version })] = Written(pb::Written { ; flat: version(epoch, counter) }),
        [ForPrimary(ToPrimary::Leased { until })] = Leased(pb::Leased { ; flat: until(until_seconds, until_nanos) }),
        [ForPrimary(ToPrimary::Return { id, returned })] =
            Returned(pb::Return { ; required: returned; flat: id(job, index) }),
        [ForPrimary(ToPrimary::Scanned { objects, more })] = Scanned(pb::Scanned { objects, more }),
        [ForPrimary(ToPrimary::Backfilled)] = Backfilled(pb::Empty {}),
        [ForPrimary(ToPrimary::FreeSpace(space))] = FreeSpace(space),
        [ForPrimary(ToPrimary::Reservation { attempt, verdict })] =
            Reservation(pb::Reservation { ; required: verdict; flat: attempt(interval, serial) }),
        [ForPrimary(ToPrimary::Listed { id, page })] = Listed(pb::Listed { page; required: id }),
        [ForPrimary(ToPrimary::Suspect(object))] = Suspect(pb::Suspect { object }),
        [ForPrimary(ToPrimary::Noted)] = Noted(pb::Empty {}),
        [ForPrimary(ToPrimary::Holdings { salvage, after, page })] =
            Holdings(pb::HoldingsPage { after, page; required: salvage }),
        [ForPrimary(ToPrimary::CannotWrite)] = CannotWrite(pb::Empty {}),
        [ForPrimary(ToPrimary::WantLease { asked_at, served })] =
            WantLease(pb::WantLease { ; required: served; flat: asked_at(asked_at_seconds, asked_at_nanos) }),
    }
    Call = call::Call {
        [Call::Read(read)] = Read(read),
        [Call::Push(push)] = Push(push),
    }
    Part = read::Part {
        [Part::Record] = Record(pb::Empty {}),
        [Part::Probe] = Probe(pb::Empty {}),
        [Part::Data { view, ranges }] =
            Data(read::Data { ranges; flat: view(epoch, counter, until_epoch, until_counter) }),
        [Part::Changes { subject, generation, span, limit }] =
            Changes(read::Changes { subject, limit; flat: generation(epoch, counter), span(start, end) }),
        [Part::Page { table, query }] = Page(read::Page { ; required: table, query }),
        [Part::Values { table, keys }] = Values(read::Values { keys; required: table }),
    }
    PushEnd = push::End {
        [PushEnd::More] = More(pb::Empty {}),
        [PushEnd::Keep] = Keep(pb::Empty {}),
        [PushEnd::Record(record)] = Record(record),
    }
    Returned = r#return::Returned {
        [Returned::Record(record)] = Record(record),
        [Returned::Probed { record, is_suspect }] = Probed(r#return::Probed { record, is_suspect }),
        [Returned::Data(parts)] = Data(r#return::Data { parts }),
        [Returned::Page(page)] = Page(page),
        [Returned::Changes(page)] = Changes(page),
        [Returned::Pushed] = Pushed(pb::Empty {}),
        [Returned::Stale] = Stale(pb::Empty {}),
        [Returned::Failed] = Failed(pb::Empty {}),
        [Returned::Gone] = Gone(pb::Empty {}),
    }
    History = activation::History {
        [History::Shared { base }] = Shared(activation::Shared { ; required: base }),
        [History::Replaced { valid, tail, dups }] = Replaced(activation::Replaced { ; required: valid, tail, dups }),
    }
    Start = activation::Start {
        [Start::Serving { acting }] = Serving(activation::Serving { acting }),
        [Start::Peered { started }] = Peered(activation::Peered { started }),
    }
    Verdict = reservation::Verdict {
        [Verdict::Granted] = Granted(pb::Empty {}),
        [Verdict::Preempted] = Preempted(pb::Empty {}),
        [Verdict::TooFull] = TooFull(pb::Empty {}),
    }
    ListId = list_id::Kind {
        [ListId::Scrub(id)] = Scrub(id),
        [ListId::Listing(id)] = Listing(id),
    }
}

structs! {
    PeerMessage = pb::PeerMessage { epoch, from, to; required: content; flat: pg(pool, seed) }

    Write = pb::Write { change; required: entry, progress; flat: previous(previous_epoch, previous_counter) }
    ShardChange = pb::ShardChange {
        object_info, edits, tables;
        flat: source(source_epoch, source_counter, source_until_epoch, source_until_counter)
    }
    Progress = pb::Progress {
        clean;
        flat: committed_to(committed_to_epoch, committed_to_counter), trim_to(trim_to_epoch, trim_to_counter)
    }
    FreeSpace = pb::FreeSpace { until_full, on_disk }
    ShardLease = pb::ShardLease { epoch; flat: until(until_seconds, until_nanos) }
    ReadTotals = pb::ReadTotals { reads, bytes }

    Read = pb::Read { object; required: part; flat: stamp(stamp_epoch, stamp_counter) }
    PageQuery = pb::PageQuery { from, prefix, max_entries, max_bytes, with_values }
    Push = pb::Push { object, begin, prunes, clears, data, tables, absent; required: end; flat: base(base_epoch, base_counter) }
    Clear = pb::Clear { subject; flat: generation(epoch, counter), span(start, end), from(from_epoch, from_counter) }
    ChangePage = pb::ChangePage { changes, next }

    Version = pb::Version { epoch, counter }
    Info = pb::Info { exists, chain, has_missing; required: state, tail; flat: lease(lease_seconds, lease_nanos) }
    LogCopy = pb::LogCopy { entries; required: tail, dups }, check versions_rise
    DupOps = pb::DupOps { clients }
    Activation = pb::Activation { entries, pg_started; required: history, head, committed_to, start }
    Damage = pb::Damage { suspects; required: record }

    ListPage = pb::ListPage { objects, end }
    Holdings = pb::Holdings { objects, end }
    Holding = pb::Holding { uncommitted, record, earlier, is_missing; required: committed }
    NewHistory = pb::NewHistory { missing; required: tail, dups }
    Shortfall = pb::Shortfall { object; required: need, keep }
}

patterns! {
    [(view, offset, data)]: (View, u64, Bytes) = pb::PushedData {
        offset; required: data; flat: view(epoch, counter, until_epoch, until_counter)
    }
    [(table, keys)]: (Table, Vec<Bytes>) = pb::AbsentKeys { keys; required: table }
    [(name, points)]: (Bytes, Vec<Version>) = pb::NamedPoints { name, points }
    [(table, entries)]: (Table, Vec<(Bytes, Bytes)>) = pb::PushedTable { entries; required: table }
    [(object, stamp)]: (ObjectId, Version) = pb::ObjectStamp { object; flat: stamp(epoch, counter) }
    [(object, need)]: (ObjectId, ObjectSummary) = pb::MissingObject { object; required: need }
    [(object, is_visible)]: (ObjectId, bool) = pb::ListedObject { object, is_visible }
    [(object, state)]: (ObjectId, ObjectAt) = pb::DegradedWrite { object; required: state }
    [(object, holding)]: (ObjectId, Holding) = pb::HeldObject { object; required: holding }
    [kind]: ListId = pb::ListId { ; required: kind }
}
