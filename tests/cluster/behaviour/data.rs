//! An object's data and xattrs, and the rules of a request.

use futures::future::try_join_all;
use spirula_client::{Bytes, Comparison, Errno, Op, Operand, Output, Pool, Step, Timestamp};

use super::assert_fails;
use crate::fixture::noise;

/// A full stripe at 4+2.
const STRIPE: usize = 64 << 10;

/// Picks an op that changes data, near the edges of chunks half of the time, and applies it to the model.
fn random_change(random: &mut fastrand::Rng, model: &mut Vec<u8>) -> Op {
    let mut place = |stripes: usize| match random.bool() {
        true => random.usize(..stripes * STRIPE),
        false => (random.usize(..stripes * 4) * STRIPE / 4 + random.usize(..3)).saturating_sub(1),
    };
    let (at, length) = (place(3), place(2).max(1));
    let (offset, data) = (at as u64, noise(random.u64(..), length));
    let mut write = |at: usize, data: &[u8]| {
        model.resize(model.len().max(at + data.len()), 0);
        model[at..at + data.len()].copy_from_slice(data);
    };
    match random.u8(..8) {
        0 | 1 => {
            write(at, &data);
            Op::Write { offset, data }
        }
        2 => {
            let data = data.slice(..length.min(100));
            write(at, &data);
            Op::Write { offset, data }
        }
        3 => {
            let data = data.slice(..length.min(700));
            write(at, &data.repeat(30));
            Op::WriteSame { offset, length: 30 * data.len() as u64, data }
        }
        4 => {
            model.extend_from_slice(&data);
            Op::Append { data }
        }
        5 => {
            *model = data.to_vec();
            Op::WriteFull { data }
        }
        6 => {
            model.resize(at, 0);
            Op::Truncate { size: offset }
        }
        _ => {
            if at + length >= model.len() {
                model.truncate(at)
            } else {
                model[at..at + length].fill(0)
            }
            Op::Zero { offset, length: length as u64 }
        }
    }
}

on_every_layout! {
    shared_pool:
    objects_of_awkward_sizes_read_back,
    random_requests_in_flight_together_agree_with_a_model,
    requests_apply_in_the_order_submitted_however_they_are_awaited,
    a_callback_can_submit_from_a_thread_outside_the_runtime,
    a_failed_op_undoes_its_request_unless_it_may_fail,
    an_absent_object_stays_absent,
    a_removed_object_leaves_nothing_to_its_successor,
    a_zero_of_no_length_changes_nothing,
    truncations_and_writes_mix_in_one_request,
    a_write_right_after_a_truncate_that_emptied_its_shard_is_kept,
    a_sparse_read_skips_holes,
    cmpext_names_the_first_difference,
    an_absent_object_compares_as_zeros_only_in_a_write,
    an_empty_write_extends_the_object_to_its_offset,
    versions_grow_and_can_be_asserted,
    a_write_sets_the_mtime_that_it_carries,
    xattrs_outlast_a_full_write_and_can_guard_a_request,
    namespaces_and_locators_keep_objects_apart,
}

async fn objects_of_awkward_sizes_read_back(pool: Pool) {
    for size in [0, 1, 4095, STRIPE / 4, STRIPE - 1, STRIPE, STRIPE + 1, (4 << 20) + 7] {
        let data = noise(size as u64, size);
        pool.write_full("a", data.clone()).await.unwrap();
        assert!(pool.read_all("a").await.unwrap() == data, "size {size}");
        assert_eq!(pool.stat("a").await.unwrap().size, size as u64);
        assert!(pool.read("a", size as u64 / 2, 1 << 30).await.unwrap() == data[size / 2..]);
        assert_eq!(pool.read("a", size as u64 + 5, 10).await.unwrap(), "");
    }
}

async fn random_requests_in_flight_together_agree_with_a_model(pool: Pool) {
    let (mut random, mut model) = (fastrand::Rng::with_seed(1), Vec::new());
    pool.create("a", true).await.unwrap();
    for round in 0..40 {
        let mut request = || {
            let ops: Vec<_> = (0..random.u8(1..4)).map(|_| random_change(&mut random, &mut model)).collect();
            pool.operate("a", ops)
        };
        try_join_all([request(), request(), request()]).await.unwrap();
        assert!(pool.read_all("a").await.unwrap() == model, "round {round}");
    }
}

async fn requests_apply_in_the_order_submitted_however_they_are_awaited(pool: Pool) {
    let appends: Vec<_> = (0..1500u16).map(|n| pool.append("a", n.to_be_bytes().to_vec())).collect();
    let read = pool.read_all("a").await.unwrap();
    try_join_all(appends.into_iter().rev()).await.unwrap();
    assert!(read == (0..1500u16).flat_map(u16::to_be_bytes).collect::<Vec<_>>());
}

async fn a_callback_can_submit_from_a_thread_outside_the_runtime(pool: Pool) {
    let (sender, receiver) = tokio::sync::oneshot::channel();
    std::thread::spawn(move || {
        let write = pool.request("a", [Op::WriteFull { data: "text".into() }]).unwrap();
        pool.clone().submit_with(write, move |_| {
            let read = pool.request("a", [Op::Read { offset: 0, length: 0 }]).unwrap();
            pool.clone().submit_with(read, move |reply| drop(sender.send((reply, pool))));
        });
    });
    assert_eq!(receiver.await.unwrap().0.outputs, [Output::Data("text".into())]);
}

async fn a_failed_op_undoes_its_request_unless_it_may_fail(pool: Pool) {
    pool.write_full("a", "old").await.unwrap();
    let (write, create) = (Op::WriteFull { data: "new".into() }, Op::Create { exclusive: true });
    let tag = Op::SetXattr { name: "x".into(), value: "1".into() };
    let reply = pool.submit(pool.request("a", [write.clone(), tag, create.clone()]).unwrap()).await;
    assert_eq!((reply.outputs.len(), reply.error.unwrap().errno), (2, Errno::EEXIST));
    assert_eq!(pool.read_all("a").await.unwrap(), "old");
    assert_fails(pool.get_xattr("a", "x").await, Errno::ENODATA);

    let read = Op::Read { offset: 0, length: 0 };
    let steps = [Step { op: create, may_fail: true }, write.into(), read.into()];
    let outputs = pool.operate("a", steps).await.unwrap().outputs;
    assert!(matches!(&outputs[..], [Output::Failed(_), Output::Done, Output::Data(data)] if data == "new"));
}

async fn an_absent_object_stays_absent(pool: Pool) {
    pool.truncate("a", 10).await.unwrap();
    pool.zero("a", 0, 10).await.unwrap();
    pool.write_same("a", 10, 0, "x").await.unwrap();
    let name = Bytes::from("x");
    for op in [Op::Remove, Op::RemoveXattr { name }, Op::GetXattrs, Op::AssertExists, Op::Stat] {
        assert_fails(pool.operate("a", [op]).await, Errno::ENOENT);
    }
}

async fn a_removed_object_leaves_nothing_to_its_successor(pool: Pool) {
    pool.write_full("a", noise(1, 2 * STRIPE)).await.unwrap();
    pool.set_xattr("a", "x", "1").await.unwrap();
    try_join_all([pool.remove("a"), pool.write("a", 2 * STRIPE as u64, "z")]).await.unwrap();
    assert!(pool.read_all("a").await.unwrap() == [&[0; 2 * STRIPE][..], b"z"].concat());
    assert_eq!(pool.get_xattrs("a").await.unwrap(), []);
}

async fn a_zero_of_no_length_changes_nothing(pool: Pool) {
    pool.write_full("a", "text").await.unwrap();
    for offset in [0, 2, 4, 100] {
        pool.zero("a", offset, 0).await.unwrap();
    }
    assert_eq!(pool.read_all("a").await.unwrap(), "text");
}

async fn truncations_and_writes_mix_in_one_request(pool: Pool) {
    let old = noise(2, 3 * STRIPE);
    pool.write_full("a", old.clone()).await.unwrap();
    let ops = [
        Op::Write { offset: 70_000, data: "gone".into() },
        Op::Truncate { size: 100 },
        Op::Write { offset: 40_000, data: "kept".into() },
        Op::Truncate { size: 80_000 },
    ];
    pool.operate("a", ops).await.unwrap();
    let expected = [&old[..100], &[0; 39_900], b"kept", &[0; 39_996]].concat();
    assert!(pool.read_all("a").await.unwrap() == expected);
}

async fn a_write_right_after_a_truncate_that_emptied_its_shard_is_kept(pool: Pool) {
    let data = noise(3, STRIPE);
    pool.write_full("a", data.clone()).await.unwrap();
    try_join_all([pool.truncate("a", 100), pool.append("a", data.slice(100..))]).await.unwrap();
    // Shards roll forward when a later write tells them what is committed.
    pool.append("a", data.clone()).await.unwrap();
    assert!(pool.read_all("a").await.unwrap() == data.repeat(2));
}

async fn a_sparse_read_skips_holes(pool: Pool) {
    let block = Bytes::from(vec![7; 4096]);
    try_join_all([4096, 1 << 20].map(|offset| pool.write("a", offset, block.clone()))).await.unwrap();
    assert!(pool.sparse_read("a", 0, 2 << 20).await.unwrap() == [(4096, block.clone()), (1 << 20, block)]);
}

async fn cmpext_names_the_first_difference(pool: Pool) {
    pool.write_full("a", "abcdef").await.unwrap();
    pool.cmpext("a", 4, "ef\0\0").await.unwrap();
    assert_fails(pool.cmpext("a", 1, "bcXe").await, Errno::mismatch(2));
}

async fn an_absent_object_compares_as_zeros_only_in_a_write(pool: Pool) {
    let guarded = |expected: &'static str| {
        pool.operate(
            "a",
            [Op::CmpExt { offset: 0, data: expected.into() }, Op::Append { data: "new".into() }],
        )
    };
    for expected in ["\0\0", "\0x", ""] {
        assert_fails(pool.cmpext("a", 0, expected).await, Errno::ENOENT);
    }
    assert_fails(guarded("\0x").await, Errno::mismatch(1));
    guarded("\0\0").await.unwrap();
    assert_eq!(pool.read_all("a").await.unwrap(), "new");
}

async fn an_empty_write_extends_the_object_to_its_offset(pool: Pool) {
    pool.write("new", 100, "").await.unwrap();
    assert!(pool.read_all("new").await.unwrap() == [0; 100][..]);

    // The bytes that a truncation cut off must not show again.
    let old = noise(4, 2 * STRIPE);
    try_join_all([pool.write_full("a", old.clone()), pool.truncate("a", 10)]).await.unwrap();
    try_join_all([5, STRIPE as u64 + 1, 20].map(|offset| pool.write("a", offset, ""))).await.unwrap();
    pool.write_same("a", 3 * STRIPE as u64, 0, "x").await.unwrap();
    assert!(pool.read_all("a").await.unwrap() == [&old[..10], &[0; STRIPE - 9]].concat());
}

async fn versions_grow_and_can_be_asserted(pool: Pool) {
    let write = || pool.operate("a", [Op::Append { data: "x".into() }]);
    let (first, second) = (write().await.unwrap().version, write().await.unwrap().version);
    let assert = |version| pool.operate("a", [Op::AssertVersion { version }]);
    assert_eq!(assert(second).await.unwrap().version, second);
    assert_fails(assert(first).await, Errno::ERANGE);
    assert_fails(assert(second + 1).await, Errno::EOVERFLOW);
    pool.remove("a").await.unwrap();
    assert!(write().await.unwrap().version > second);
}

async fn a_write_sets_the_mtime_that_it_carries(pool: Pool) {
    let mut request = pool.request("a", [Op::Create { exclusive: false }]).unwrap();
    request.mtime = Timestamp(12_345);
    assert_eq!(pool.submit(request).await.error, None);
    assert_eq!(pool.stat("a").await.unwrap().mtime, Timestamp(12_345));
}

async fn xattrs_outlast_a_full_write_and_can_guard_a_request(pool: Pool) {
    let sets = [("b", "7"), ("a", ""), ("c", "3")].map(|(name, value)| pool.set_xattr("a", name, value));
    try_join_all(sets).await.unwrap();
    try_join_all([pool.write_full("a", "x"), pool.remove_xattr("a", "c"), pool.remove_xattr("a", "d")])
        .await
        .unwrap();
    assert_eq!(pool.get_xattrs("a").await.unwrap(), [("a".into(), "".into()), ("b".into(), "7".into())]);

    let guard =
        |comparison, operand| pool.operate("a", [Op::CmpXattr { name: "b".into(), comparison, operand }]);
    guard(Comparison::Equal, Operand::Bytes("7".into())).await.unwrap();
    guard(Comparison::Greater, Operand::Number(10)).await.unwrap();
    assert_fails(guard(Comparison::Less, Operand::Number(10)).await, Errno::ECANCELED);
}

async fn namespaces_and_locators_keep_objects_apart(pool: Pool) {
    let elsewhere = pool.with_namespace([&pool.namespace, &b"'"[..]].concat());
    let handles = [pool.clone(), pool.with_locator("key"), elsewhere];
    for (index, handle) in handles.iter().enumerate() {
        handle.write_full("a", index.to_string()).await.unwrap();
    }
    for (index, handle) in handles.iter().enumerate() {
        assert_eq!(handle.read_all("a").await.unwrap(), index.to_string());
    }
}
