//! A client's frame, through the decoder, the checks, the PG and the classes.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use spirula_ops::limits::MAX_TIMEOUT_SECONDS;
use spirula_ops::{Comparison, Contents, Op, Operand, Request, Target};
use spirula_osdmap::SnapId;
use spirula_proto::client::RequestFrame;

use crate::lone::{CLASSES, CLIENT, LoneOsd, filling, request};

/// Larger writes are valid, but only slow.
const MAX_VOLUME: u64 = 1 << 20;

pub fn run(input: &[u8]) -> bool {
    let Ok(frame) = RequestFrame::decode(input) else { return false };
    let Ok(requests) = frame.into_requests(CLIENT) else { return false };
    let is_quick = |request: &Request| match &request.target {
        Target::Object(it) => it.steps.iter().all(|step| step.op.volume() <= MAX_VOLUME),
        Target::List { .. } | Target::Shard(_) => true,
    };
    let requests = Vec::from_iter(requests.flatten().filter(is_quick));
    if requests.is_empty() {
        return false;
    }
    let serve = || {
        let mut osd = LoneOsd::boot(Default::default(), 1)?;
        osd.submit(request(1, 0, filling()))?;
        for request in requests {
            osd.replies.clear();
            osd.submit(request)?;
            if osd.replies.is_empty() {
                osd.wait(Duration::from_secs(2 * MAX_TIMEOUT_SECONDS))?;
            }
            assert_eq!(osd.replies.len(), 1, "each request gets one answer");
        }
        osd.wait(Duration::from_secs(1))
    };
    serve().expect("no request harms the store");
    true
}

fn ops() -> Vec<Op> {
    let (key, data, timeout) = (|| Bytes::from("key"), || Bytes::from("data"), Duration::from_secs(5));
    let (offset, length, comparison, cookie) = (16_382, 8, Comparison::Equal, 1);
    let contents = Contents { data: data(), omap: vec![(key(), data())], ..Contents::default() };
    let mut ops = vec![
        Op::Create { exclusive: true },
        Op::WriteFull { data: data() },
        Op::Append { data: data() },
        Op::WriteSame { offset, length, data: data() },
        Op::Zero { offset, length },
        Op::Truncate { size: offset },
        Op::Remove,
        Op::Replace(Box::new(contents)),
        Op::Rollback { snap: SnapId(1) },
        Op::Read { offset, length },
        Op::SparseRead { offset, length },
        Op::CmpExt { offset, data: data() },
        Op::AssertVersion { version: 1 },
        Op::ListSnaps,
        Op::GetXattrs,
        Op::RemoveXattr { name: key() },
        Op::CmpXattr { name: key(), comparison, operand: Operand::Number(1) },
        Op::OmapGetValues { after: data(), prefix: key(), limit: 10 },
        Op::OmapGetByKeys { keys: vec![key()] },
        Op::OmapRemoveRange { start: data(), end: key() },
        Op::OmapCmp { key: key(), comparison, value: data() },
        Op::OmapClear,
        Op::Watch { cookie, timeout },
        Op::Notify { id: 1, payload: data(), timeout },
        Op::NotifyAck { id: 1, cookie, payload: data() },
    ];
    let call = |(class, method): (&str, &str)| Op::Call {
        class: class.into(),
        method: method.into(),
        input: vec![1; 24].into(),
    };
    ops.extend(filling().into_iter().chain(CLASSES.methods().map(call)));
    ops
}

/// Each op twice, with a snapshot between, and then a listing.
pub fn seeds() -> Vec<Vec<u8>> {
    let list =
        Request { target: Target::List { namespace: None, after: None, limit: 5 }, ..request(4, 0, []) };
    let frame = |op: Op| {
        let mut rest = [request(3, 1, [op.clone()]), list.clone()].into_iter();
        RequestFrame::gather(request(2, 0, [op]), || rest.next()).encode_to_vec()
    };
    ops().into_iter().map(frame).collect()
}
