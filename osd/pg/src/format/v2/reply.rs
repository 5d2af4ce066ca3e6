//! Converts the messages of `reply.proto` to the working types and back.

use bytes::Bytes;
use spirula_ops::{CloneInfo, Error, NotifyResult, OmapPage, Output, Reply, Stat, WatcherId};

use super::oneofs;
use super::pb::{self, output};
use crate::format::convert::{patterns, structs};
use crate::format::records::unlisted_output;

structs! {
    Reply = pb::Reply { version, outputs, error }
    Stat = pb::Stat { size, mtime }
    OmapPage = pb::OmapPage { entries, more }
    CloneInfo = pb::CloneInfo { id, snaps, size }
    NotifyResult = pb::NotifyResult { acks, missed }
    WatcherId = pb::WatcherId { client, cookie }
    Error = pb::Error { errno, message }
}

patterns! {
    [kind]: Output = pb::Output { ; required: kind }
    [(offset, data)]: (u64, Bytes) = pb::Extent { offset, data }
    [(key, value)]: (Bytes, Bytes) = pb::KeyValue { key, value }
    [(watcher, payload)]: (WatcherId, Bytes) = pb::NotifyAck { payload; required: watcher }
}

oneofs! {
    Output = output::Kind {
        [Output::Done] = Done(pb::Empty {}),
        [Output::Data(data)] = Data(data),
        [Output::Extents(extents)] = Extents(output::Extents { extents }),
        [Output::Stat(stat)] = Stat(stat),
        [Output::Xattrs(xattrs)] = Xattrs(output::Xattrs { xattrs }),
        [Output::Omap(page)] = Omap(page),
        [Output::Clones(clones)] = Clones(output::Clones { clones }),
        [Output::Watchers(watchers)] = Watchers(output::Watchers { watchers }),
        [Output::Notified(result)] = Notified(result),
        [Output::Objects { objects, next }] = Objects(output::Objects { objects, next }),
        [Output::Failed(error)] = Failed(error),
    }, else unlisted_output();
}
