//! The rules that the class enforces, on an object in memory.

use std::time::Duration;

use spirula_cls::{Errno, MemoryHost, Registry, Signature, Wire};
use spirula_osdmap::{ClientId, PoolId, SnapId};
use spirula_rbd_class::directory::{self, Stage};
use spirula_rbd_class::header::{
    self, Child, Grant, NewImage, Owner, Parent, Release, SnapState, Task, Word,
};

const FIRST: Grant = Grant { number: 1 };

fn call<In: Wire, Out: Wire>(
    host: &mut MemoryHost,
    method: Signature<In, Out>,
    input: In,
) -> Result<Out, Errno> {
    let mut registry = Registry::default();
    spirula_rbd_class::register(&mut registry);
    host.call(&registry, method, input).map_err(|error| error.errno)
}

/// The header of a clone of 100 bytes, which client 0 has locked.
fn locked_clone() -> MemoryHost {
    let mut host = MemoryHost::default();
    let parent = Some(Parent { pool: PoolId(1), id: "p".into(), snap: SnapId(1) });
    call(&mut host, header::CREATE, NewImage { size: 100, data_pool: PoolId(1), parent }).unwrap();
    assert_eq!(call(&mut host, header::ACQUIRE, 0).unwrap().grant, FIRST);
    host
}

#[test]
fn a_draft_is_either_published_or_abandoned() {
    let host = &mut MemoryHost::default();
    call(host, directory::ADD, ("vm".into(), "1".into())).unwrap();
    assert_eq!(call(host, directory::ADD, ("vm".into(), "2".into())), Err(Errno::EEXIST));
    assert_eq!(call(host, directory::ADD, ("a@b".into(), "2".into())), Err(Errno::EINVAL));
    assert_eq!(call(host, directory::RENAME, ("vm".into(), "new".into())), Err(Errno::EBUSY));
    call(host, directory::SETTLE, ("1".into(), Stage::Ready)).unwrap();
    assert_eq!(call(host, directory::SETTLE, ("1".into(), Stage::Abandoned)), Err(Errno::ECANCELED));
    call(host, directory::RENAME, ("vm".into(), "new".into())).unwrap();
    assert_eq!(call(host, directory::FIND_ID, "1".into()).unwrap().name, "new");
    call(host, directory::REMOVE, "1".into()).unwrap();
    assert_eq!(call(host, directory::LIST, String::new()), Ok((vec![], false)));
}

#[test]
fn a_released_lock_waits_a_moment_for_its_successor() {
    let host = &mut locked_clone();
    let successor = Owner { client: ClientId(9), cookie: 0 };
    call(host, header::RELEASE, Release { grant: FIRST, successor: Some(successor), fenced_at: None })
        .unwrap();
    assert_eq!(call(host, header::ACQUIRE, 0).unwrap().holder, None);
    let prompt = &mut host.clone();
    prompt.client = successor.client;
    assert_eq!(call(prompt, header::ACQUIRE, 0).unwrap().holder, Some(successor));
    host.now = host.now.plus(Duration::from_secs(3));
    assert!(call(host, header::ACQUIRE, 0).unwrap().holder.is_some());
    assert_eq!(call(host, header::SET_SIZE, (FIRST, 1)), Err(Errno::EBUSY));
}

#[test]
fn another_client_must_fence_the_holder_and_cannot_break_a_later_grant() {
    let host = &mut locked_clone();
    host.client = ClientId(9);
    let breaking = |fenced_at| Release { grant: FIRST, successor: None, fenced_at };
    assert_eq!(call(host, header::SET_SIZE, (FIRST, 1)), Err(Errno::EBUSY));
    assert_eq!(call(host, header::RELEASE, breaking(None)), Err(Errno::EBUSY));
    call(host, header::RELEASE, breaking(Some(7))).unwrap();
    let lock = call(host, header::ACQUIRE, 0).unwrap();
    assert_eq!(lock.fenced_at, 7);
    call(host, header::RELEASE, breaking(Some(8))).unwrap();
    assert_eq!(call(host, header::GET_LOCK, ()), Ok(lock));
}

#[test]
fn only_a_rollback_brings_back_the_overlap_that_shrinking_took() {
    let host = &mut locked_clone();
    call(host, header::SNAP_ADD, (FIRST, SnapId(5), "s".into())).unwrap();
    call(host, header::SET_SIZE, (FIRST, 40)).unwrap();
    assert_eq!(call(host, header::SET_SIZE, (FIRST, 200)), Err(Errno::EBUSY));
    assert_eq!(call(host, header::SNAP_ADD, (FIRST, SnapId(6), "t".into())), Err(Errno::EBUSY));
    call(host, header::FINISH_TASK, FIRST).unwrap();
    call(host, header::SET_SIZE, (FIRST, 200)).unwrap();
    assert_eq!(call(host, header::GET, ()).unwrap().meta.overlap, 40);
    call(host, header::BEGIN_ROLLBACK, (FIRST, SnapId(5))).unwrap();
    let meta = call(host, header::GET, ()).unwrap().meta;
    assert_eq!((meta.size, meta.overlap, meta.task), (100, 100, Task::Rollback));
    assert_eq!(call(host, header::SNAP_SET_STATE, (SnapId(5), SnapState::Removing)), Err(Errno::EBUSY));
}

#[test]
fn cloning_and_removing_a_snapshot_exclude_each_other() {
    let host = &mut locked_clone();
    let (snap, removing) = (SnapId(5), (SnapId(5), SnapState::Removing));
    let child = Child { snap, pool: PoolId(2), id: "c".into() };
    call(host, header::SNAP_ADD, (FIRST, snap, "s".into())).unwrap();
    call(host, header::CHILD_ADD, child.clone()).unwrap();
    assert_eq!(call(host, header::SNAP_SET_STATE, removing), Err(Errno::EBUSY));
    call(host, header::CHILD_REMOVE, child.clone()).unwrap();
    call(host, header::SNAP_SET_STATE, removing).unwrap();
    assert_eq!(call(host, header::CHILD_ADD, child), Err(Errno::ENOENT));
    assert_eq!(call(host, header::BEGIN_REMOVE, FIRST), Err(Errno::ENOTEMPTY));
    call(host, header::SNAP_FORGET, snap).unwrap();
    call(host, header::BEGIN_REMOVE, FIRST).unwrap();
    call(host, header::FINISH_TASK, FIRST).unwrap();
    assert_eq!(call(host, header::ACQUIRE, 0), Err(Errno::ENOENT));
}

#[test]
fn the_object_map_only_grows_and_lists_by_range() {
    let host = &mut locked_clone();
    for (index, bits) in [(0, 1), (3, 2), (3, 4), (900, 8)] {
        call(host, header::MARK, (FIRST, Word { index, bits })).unwrap();
    }
    assert_eq!(call(host, header::MARKED, (1, 900)), Ok((vec![Word { index: 3, bits: 6 }], false)));
    assert_eq!(call(host, header::MARKED, (0, 1)), Ok((vec![Word { index: 0, bits: 1 }], false)));
    assert_eq!(call(host, header::MARKED, (0, u64::MAX)).unwrap().0.len(), 3);
}
