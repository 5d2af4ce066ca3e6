//! A cancelled write may still be applied, so reads of its object go to the primary until one is known to be behind it.

use spirula_ops::{Errno, Error, ObjectRequest, Op, Reply, Target, Tid, ToClient};
use spirula_osdmap::{ObjectId, Release, Timestamp};

use super::{Harness, PG};
use crate::order::MAX_CANCELLED;
use crate::{Limits, Submission};

fn start() -> Harness {
    let mut harness = Harness::new(Limits::default());
    harness.change(|map| map.required_release = Release::V2);
    harness
}

/// All the objects share a locator, and so a hash. Returns whether the request went to a shard.
fn send(harness: &mut Harness, name: &str, op: Op) -> (Tid, bool) {
    let object = ObjectId::with_locator(b"", b"shared", name.as_bytes()).unwrap();
    let mut request = ObjectRequest::new(object, Timestamp(0), [op]);
    request.balance_reads = true;
    let tid = harness.objecter.submit(Submission::Object { pool: PG.pool, request }, ());
    let [sent] = Vec::from_iter((0..3).flat_map(|osd| harness.requests(osd))).try_into().unwrap();
    (tid, matches!(sent.target, Target::Shard(_)))
}

fn cancel_write(harness: &mut Harness, name: &str) {
    let (tid, _) = send(harness, name, Op::Remove);
    harness.objecter.cancel(tid, Error::new(Errno::ETIMEDOUT, "too late"));
}

/// Reads an object and gives the read this answer. Returns whether it went to a shard.
fn read(harness: &mut Harness, name: &str, errno: Option<Errno>) -> bool {
    let (tid, is_at_shard) = send(harness, name, Op::Read { offset: 0, length: 1 });
    let reply = errno.map_or_else(Reply::default, |errno| Error::new(errno, "no").into());
    harness.objecter.handle_message(ToClient::Reply { tid, reply });
    is_at_shard
}

#[test]
fn an_answer_about_another_object_with_the_same_hash_proves_nothing() {
    let mut harness = start();
    cancel_write(&mut harness, "a");
    read(&mut harness, "b", None);
    assert!(!read(&mut harness, "a", None));
    assert!(read(&mut harness, "a", None));
}

#[test]
fn a_refusal_proves_nothing_but_an_absent_object_does() {
    let mut harness = start();
    cancel_write(&mut harness, "a");
    assert!(!read(&mut harness, "a", Some(Errno::EPERM)));
    assert!(!read(&mut harness, "a", Some(Errno::ENOENT)));
    assert!(read(&mut harness, "a", None));
}

#[test]
fn too_many_cancelled_writes_end_the_pools_reads_from_shards() {
    let mut harness = start();
    (0..MAX_CANCELLED).for_each(|number| cancel_write(&mut harness, &number.to_string()));
    assert!(read(&mut harness, "other", None));
    cancel_write(&mut harness, "last");
    for name in ["0", "last", "other"] {
        assert!(!read(&mut harness, name, None), "{name}");
    }
}
