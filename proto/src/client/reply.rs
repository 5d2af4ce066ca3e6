//! Replies and other messages for clients, to and from the wire.

use std::time::Duration;

use spirula_ops::{
    CloneInfo, Errno, Error, Notification, NotifyResult, OmapPage, Output, Reply, Stat, Tid, ToClient,
    Watcher, WatcherId,
};
use spirula_osdmap::{ClientId, Epoch, ObjectId, SnapId, Timestamp};

use super::step::{from_pairs, nanos, to_pairs};
use super::wire;
use super::wire::output::Kind as WireOutput;
use super::wire::to_client::Kind;

impl From<Error> for wire::Error {
    fn from(error: Error) -> Self {
        Self { errno: error.errno.0, message: error.message }
    }
}

impl From<wire::Error> for Error {
    fn from(error: wire::Error) -> Self {
        // The number must be positive, because callers negate it and would take zero or more for a success.
        Self::new(if error.errno > 0 { Errno(error.errno) } else { Errno::EIO }, error.message)
    }
}

impl From<ToClient> for wire::ToClient {
    fn from(message: ToClient) -> Self {
        let kind = match message {
            ToClient::Reply { tid, reply } => Kind::Reply(wire::Reply {
                tid: tid.0,
                version: reply.version,
                outputs: reply.outputs.into_iter().map(Into::into).collect(),
                error: reply.error.map(Into::into),
            }),
            ToClient::Part { tid, shard, answer } => Kind::Part(wire::Part::new(tid, shard, answer)),
            ToClient::Dropped { tid, epoch } => Kind::Dropped(wire::Dropped { tid: tid.0, epoch: epoch.0 }),
            ToClient::Notify(Notification { cookie, id, notifier, payload }) => {
                Kind::Notify(wire::Notification { cookie, id, notifier: notifier.0, payload })
            }
            ToClient::WatchLost { cookie } => Kind::WatchLost(cookie),
        };
        Self { kind: Some(kind) }
    }
}

impl From<Kind> for ToClient {
    fn from(kind: Kind) -> Self {
        match kind {
            Kind::Reply(wire::Reply { tid, version, outputs, error }) => {
                let reply = match outputs.into_iter().map(Output::try_from).collect() {
                    Ok(outputs) => Reply { version, outputs, error: error.map(Into::into) },
                    Err(error) => {
                        Error::new(Errno::EIO, format!("the OSD's reply is malformed: {error}")).into()
                    }
                };
                Self::Reply { tid: Tid(tid), reply }
            }
            Kind::Part(part) => part.into(),
            Kind::Dropped(wire::Dropped { tid, epoch }) => {
                Self::Dropped { tid: Tid(tid), epoch: Epoch(epoch) }
            }
            Kind::Notify(wire::Notification { cookie, id, notifier, payload }) => {
                Self::Notify(Notification { cookie, id, notifier: ClientId(notifier), payload })
            }
            Kind::WatchLost(cookie) => Self::WatchLost { cookie },
        }
    }
}

impl From<Output> for wire::Output {
    // `Output` is non-exhaustive, so the match needs a last arm. The lint refuses one that covers a known output.
    #[deny(clippy::wildcard_enum_match_arm)]
    fn from(output: Output) -> Self {
        let kind = match output {
            Output::Done => return Self { kind: None },
            Output::Data(data) => WireOutput::Data(data),
            Output::Extents(extents) => WireOutput::Extents(wire::Extents {
                extents: extents.into_iter().map(|(offset, data)| wire::Extent { offset, data }).collect(),
            }),
            Output::Stat(Stat { size, mtime }) => WireOutput::Stat(wire::Stat { size, mtime: mtime.0 }),
            Output::Xattrs(entries) => WireOutput::Xattrs(wire::Pairs { entries: to_pairs(entries) }),
            Output::Omap(OmapPage { entries, more }) => {
                WireOutput::Omap(wire::OmapPage { entries: to_pairs(entries), more })
            }
            Output::Clones(clones) => {
                let convert = |clone: CloneInfo| wire::CloneInfo {
                    id: clone.id.map(|id| id.0),
                    snaps: clone.snaps.iter().map(|snap| snap.0).collect(),
                    size: clone.size,
                };
                WireOutput::Clones(wire::Clones { clones: clones.into_iter().map(convert).collect() })
            }
            Output::Watchers(watchers) => {
                let convert = |Watcher { id, timeout }| wire::Watcher {
                    client: id.client.0,
                    cookie: id.cookie,
                    timeout_nanos: nanos(timeout),
                };
                WireOutput::Watchers(wire::Watchers { watchers: watchers.into_iter().map(convert).collect() })
            }
            Output::Notified(NotifyResult { acks, missed }) => {
                let answer =
                    |id: WatcherId, payload| wire::Answer { client: id.client.0, cookie: id.cookie, payload };
                let acks = acks.into_iter().map(|(id, payload)| answer(id, Some(payload)));
                let answers = acks.chain(missed.into_iter().map(|id| answer(id, None))).collect();
                WireOutput::Notified(wire::Notified { answers })
            }
            Output::Objects { objects, next } => WireOutput::Objects(wire::ObjectPage {
                objects: objects.into_iter().map(Into::into).collect(),
                next: next.map(Into::into),
            }),
            Output::Failed(error) => WireOutput::Failed(error.into()),
            _ => WireOutput::Failed(Error::new(Errno::EOPNOTSUPP, "the output has no encoding").into()),
        };
        Self { kind: Some(kind) }
    }
}

impl TryFrom<wire::Output> for Output {
    type Error = Error;

    fn try_from(output: wire::Output) -> Result<Self, Error> {
        let Some(kind) = output.kind else { return Ok(Self::Done) };
        Ok(match kind {
            WireOutput::Data(data) => Self::Data(data),
            WireOutput::Extents(all) => {
                Self::Extents(all.extents.into_iter().map(|extent| (extent.offset, extent.data)).collect())
            }
            WireOutput::Stat(wire::Stat { size, mtime }) => {
                Self::Stat(Stat { size, mtime: Timestamp(mtime) })
            }
            WireOutput::Xattrs(all) => Self::Xattrs(from_pairs(all.entries)),
            WireOutput::Omap(page) => {
                Self::Omap(OmapPage { entries: from_pairs(page.entries), more: page.more })
            }
            WireOutput::Clones(all) => {
                let convert = |clone: wire::CloneInfo| CloneInfo {
                    id: clone.id.map(SnapId),
                    snaps: clone.snaps.into_iter().map(SnapId).collect(),
                    size: clone.size,
                };
                Self::Clones(all.clones.into_iter().map(convert).collect())
            }
            WireOutput::Watchers(all) => {
                let convert = |wire::Watcher { client, cookie, timeout_nanos }| Watcher {
                    id: WatcherId { client: ClientId(client), cookie },
                    timeout: Duration::from_nanos(timeout_nanos),
                };
                Self::Watchers(all.watchers.into_iter().map(convert).collect())
            }
            WireOutput::Notified(all) => {
                let mut result = NotifyResult::default();
                for wire::Answer { client, cookie, payload } in all.answers {
                    let id = WatcherId { client: ClientId(client), cookie };
                    match payload {
                        Some(payload) => result.acks.push((id, payload)),
                        None => result.missed.push(id),
                    }
                }
                Self::Notified(result)
            }
            WireOutput::Objects(page) => Self::Objects {
                objects: page.objects.into_iter().map(ObjectId::try_from).collect::<Result<_, _>>()?,
                next: page.next.map(ObjectId::try_from).transpose()?,
            },
            WireOutput::Failed(error) => Self::Failed(error.into()),
        })
    }
}
