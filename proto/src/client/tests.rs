//! Everything survives the wire, and nothing that a client sends can do harm.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spirula_ops::limits::MAX_KEYS;
use spirula_ops::*;
use spirula_osdmap::{ClientId, Epoch, ObjectId, PgId, PoolId, Shard, SnapId, Timestamp};

use super::{Malformed, ReplyFrame, RequestFrame};

const CLIENT: ClientId = ClientId(9);
const A: Bytes = Bytes::from_static(b"a");
const B: Bytes = Bytes::from_static(b"bb");

fn object() -> ObjectId {
    ObjectId::with_locator(b"space", b"locator", b"name").unwrap()
}

fn request(tid: u64, ops: Vec<Op>) -> Request {
    let steps = ops.into_iter().map(|op| Step { may_fail: op.writes(), op });
    let mut target = ObjectRequest::new(object(), Timestamp(66), steps);
    target.snap_context = SnapContext { seq: SnapId(8), snaps: vec![SnapId(7), SnapId(2)] };
    target.full_try = true;
    Request {
        id: RequestId { client: CLIENT, tid: Tid(tid) },
        lowest_unanswered: Tid(1),
        epoch: Epoch(5),
        first_sent: FirstSent { epoch: Epoch(4), at: Timestamp(77) },
        is_resend: true,
        pg: PgId { pool: PoolId(2), seed: 3 },
        target: Target::Object(target),
    }
}

fn every_request() -> Vec<Request> {
    let (comparison, timeout) = (Comparison::LessOrEqual, Duration::from_micros(1500));
    let all = Contents { data: A, xattrs: vec![(A, B)], omap_header: B, omap: vec![(B, A)] };
    let ops = vec![
        Op::Create { exclusive: true },
        Op::Write { offset: 1, data: A },
        Op::WriteFull { data: A },
        Op::Append { data: A },
        Op::WriteSame { offset: 1, length: 4, data: B },
        Op::Zero { offset: 1, length: 2 },
        Op::Truncate { size: 3 },
        Op::Remove,
        Op::Replace(Box::new(all)),
        Op::Rollback { snap: SnapId(2) },
        Op::Read { offset: 1, length: 2 },
        Op::SparseRead { offset: 1, length: 2 },
        Op::Stat,
        Op::CmpExt { offset: 1, data: A },
        Op::AssertExists,
        Op::AssertVersion { version: 3 },
        Op::ListSnaps,
        Op::GetXattr { name: A },
        Op::GetXattrs,
        Op::SetXattr { name: A, value: B },
        Op::RemoveXattr { name: A },
        Op::CmpXattr { name: A, comparison, operand: Operand::Bytes(B) },
        Op::CmpXattr { name: A, comparison, operand: Operand::Number(0) },
        Op::OmapGetKeys { after: A, limit: 2 },
        Op::OmapGetValues { after: A, prefix: B, limit: 2 },
        Op::OmapGetByKeys { keys: vec![A, B] },
        Op::OmapGetHeader,
        Op::OmapSet { entries: vec![(A, B)] },
        Op::OmapSetHeader { header: A },
        Op::OmapRemoveKeys { keys: vec![A] },
        Op::OmapRemoveRange { start: A, end: B },
        Op::OmapClear,
        Op::OmapCmp { key: A, comparison, value: B },
        Op::Call { class: "c".into(), method: "m".into(), input: A },
        Op::Watch { cookie: 1, timeout },
        Op::Unwatch { cookie: 1 },
        Op::WatchPing { cookie: 1 },
        Op::ListWatchers,
        Op::NotifyAck { id: 1, cookie: 2, payload: A },
    ];
    let target = Target::List { namespace: Some(Bytes::new()), after: Some(object()), limit: 5 };
    let notify = Op::Notify { id: 1, payload: A, timeout };
    let mut all = vec![request(1, ops), request(2, vec![notify]), Request { target, ..request(3, vec![]) }];
    for kind in
        [ShardReadKind::Record, ShardReadKind::Stamped, ShardReadKind::Leased { blocklist_epoch: Epoch(0) }]
    {
        let read = ShardRead {
            object: object(),
            at_snap: Some(SnapId(2)),
            shard: Shard(3),
            offset: 4,
            length: 5,
            kind,
        };
        all.push(Request { target: Target::Shard(read), ..request(4, vec![]) });
    }
    all
}

fn encode(requests: Vec<Request>) -> Vec<u8> {
    let mut requests = requests.into_iter();
    RequestFrame::gather(requests.next().unwrap(), || requests.next()).encode_to_vec()
}

fn decode(frame: &[u8]) -> Option<Vec<Result<Request, Malformed>>> {
    Some(RequestFrame::decode(frame).ok()?.into_requests(CLIENT).ok()?.collect())
}

#[test]
fn every_op_survives_the_wire() {
    let sent: Vec<_> = every_request().into_iter().map(Ok).collect();
    assert_eq!(decode(&encode(every_request())), Some(sent));
}

#[test]
fn every_output_survives_the_wire() {
    let id = WatcherId { client: CLIENT, cookie: 4 };
    let outputs = vec![
        Output::Done,
        Output::Data(Bytes::new()),
        Output::Extents(vec![(3, A)]),
        Output::Stat(Stat { size: 1, mtime: Timestamp(2) }),
        Output::Xattrs(vec![(A, B)]),
        Output::Omap(OmapPage { entries: vec![(A, B)], more: true }),
        Output::Clones(vec![CloneInfo { id: Some(SnapId(2)), snaps: vec![SnapId(1)], size: 3 }]),
        Output::Watchers(vec![Watcher { id, timeout: Duration::from_secs(2) }]),
        Output::Notified(NotifyResult { acks: vec![(id, Bytes::new())], missed: vec![id] }),
        Output::Objects { objects: vec![object()], next: Some(object()) },
        Output::Failed(Error::new(Errno::ENODATA, "absent")),
    ];
    let reply = Reply { version: 8, outputs, error: Some(Error::new(Errno::mismatch(7), "differs")) };
    let stamp = Stamp { epoch: Epoch(2), counter: 3 };
    let record = ReadRecord { size: 5, version: 6, stamps: vec![stamp, Stamp::default()] };
    let part = |answer| ToClient::Part { tid: Tid(3), shard: Shard(1), answer };
    let sent = vec![
        part(ShardAnswer::Record { record, data: A }),
        part(ShardAnswer::Stamped { stamp, data: B }),
        part(ShardAnswer::Leased { data: A }),
        part(ShardAnswer::Refused),
        ToClient::Reply { tid: Tid(1), reply },
        ToClient::Dropped { tid: Tid(2), epoch: Epoch(3) },
        ToClient::Notify(Notification { cookie: 1, id: 2, notifier: CLIENT, payload: A }),
        ToClient::WatchLost { cookie: 0 },
    ];
    let mut rest = sent[1..].iter().cloned();
    let bytes = ReplyFrame::gather(sent[0].clone(), || rest.next()).encode_to_vec();
    assert_eq!(ReplyFrame::decode(&bytes[..]).unwrap().into_messages().collect::<Vec<_>>(), sent);
}

#[test]
fn a_bad_request_is_refused_by_its_id_and_spares_its_neighbours() {
    let call = Op::Call { class: "CLASS".into(), method: "m".into(), input: A };
    let huge = Op::Truncate { size: u64::MAX };
    let mut frame = encode(vec![request(1, vec![call]), request(2, vec![huge]), request(3, vec![Op::Stat])]);
    let class = frame.windows(5).position(|bytes| bytes == b"CLASS").unwrap();
    frame[class] = 0xff;
    let outcome = |decoded: Result<Request, Malformed>| decoded.err().map(|bad| (bad.tid.0, bad.error.errno));
    let outcomes: Vec<_> = decode(&frame).unwrap().into_iter().map(outcome).collect();
    assert_eq!(outcomes, [Some((1, Errno::EINVAL)), Some((2, Errno::EFBIG)), None]);
}

#[test]
fn floods_of_empty_items_are_refused_before_they_are_built() {
    let keys = Op::OmapRemoveKeys { keys: vec![Bytes::new(); MAX_KEYS + 10_000] };
    for ops in [vec![Op::Stat; 10_000], vec![keys]] {
        let refusal = decode(&encode(vec![request(4, ops)])).unwrap().remove(0).unwrap_err();
        assert!(refusal.tid == Tid(4) && refusal.error.message.contains("at most"), "{refusal:?}");
    }
    assert!(decode(&[0x12, 0].repeat(2000)).is_none());
}

#[test]
fn damage_to_any_byte_yields_an_error_or_a_valid_request() {
    let frame = encode(every_request());
    for (at, value) in (0..frame.len()).flat_map(|at| [0, 0x7f, 0xff].map(|value| (at, value))) {
        let mut damaged = frame.clone();
        damaged[at] = value;
        for request in decode(&damaged).into_iter().flatten().flatten() {
            assert_eq!(request.check(), Ok(()));
        }
    }
}
