//! The small structs that version 2 spreads over the fields of the message around them. A message of their own
//! would cost two more bytes each, and a pass to measure it.

use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{FirstSent, RequestId, Usage, WatcherId};
use spirula_osdmap::PgId;

use crate::Attempt;
use crate::format::FormatError;
use crate::format::convert::{Convert, tuples};
use crate::log::Totals;
use crate::message::CallId;
use crate::object_info::Tally;
use crate::overlay::KeySpan;
use crate::version::{Generation, Version, View};

tuples! {
    [Version { epoch, counter }]: Version = (epoch: u64, counter: u64);
    [Generation(Version { epoch, counter })]: Generation = (epoch: u64, counter: u64);
    [View { generation: Generation(Version { epoch, counter }), until: Version { epoch: a, counter: b } }]: View =
        (epoch: u64, counter: u64, a: u64, b: u64);
    [[
        View { generation: Generation(Version { epoch: a, counter: b }), until: Version { epoch: c, counter: d } },
        View { generation: Generation(Version { epoch: e, counter: f }), until: Version { epoch: g, counter: h } },
        View { generation: Generation(Version { epoch: i, counter: j }), until: Version { epoch: k, counter: l } },
    ]]: [View; 3] = (a: u64, b: u64, c: u64, d: u64, e: u64, f: u64, g: u64, h: u64, i: u64, j: u64, k: u64, l: u64);
    [KeySpan { start, end }]: KeySpan = (start: Bytes, end: Option<Bytes>);
    [Tally { counted, is_large, changes }]: Tally = (counted: u64, is_large: bool, changes: u64);
    [Usage { objects, clones, bytes }]: Usage = (objects: u64, clones: u64, bytes: u64);
    [Totals { usage: Usage { objects, clones, bytes }, large_omaps }]: Totals =
        (objects: u64, clones: u64, bytes: u64, large_omaps: u64);
    [PgId { pool, seed }]: PgId = (pool: u64, seed: u64);
    [RequestId { client, tid }]: RequestId = (client: u64, tid: u64);
    [FirstSent { epoch, at }]: FirstSent = (epoch: u64, at: u64);
    [WatcherId { client, cookie }]: WatcherId = (client: u64, cookie: u64);
    [CallId { job, index }]: CallId = (job: u64, index: u64);
    [Attempt { interval, serial }]: Attempt = (interval: u64, serial: u64);
}

impl Convert<Duration> for (u64, u64) {
    fn from_working(duration: &Duration) -> Self {
        (duration.as_secs(), duration.subsec_nanos().into())
    }

    fn into_working(self) -> Result<Duration, FormatError> {
        match self {
            (seconds, nanos @ 0..1_000_000_000) => Ok(Duration::new(seconds, nanos as u32)),
            (_, nanos) => Err(FormatError::OutOfRange { what: "count of nanoseconds", value: nanos.into() }),
        }
    }
}
