//! The check notices each kind of damage, and the stored format stays as it is.

use bytes::Bytes;
use spirula_client::wire::Wire;
use spirula_client::{Op, Output};
use spirula_fs::{Entry, Errno, FileSystem, IfFull, Ino, Inode, Kind, MountId, OBJECT_SIZE, Settings, Time};
use spirula_fs_class::directory::Slot;
use spirula_fs_class::journal::{Head, IntentId};

use crate::errno;
use crate::memory::Memory;
use crate::trials::{Action, assert_at_rest};

/// `/d` is the object `2`, and `/d/f` is `3` and `3.00000001`.
async fn small_tree() -> Memory {
    let pool = Memory::new(0).await;
    let fs = pool.mount().await;
    let write = Action::Write("/d/f".into(), OBJECT_SIZE, b"data".into());
    for action in [Action::Make("/d".into(), Kind::Directory), Action::Make("/d/f".into(), Kind::File), write]
    {
        action.perform(&fs).await.unwrap();
    }
    fs.close().await.unwrap();
    assert_at_rest(&pool.check().await, "before any damage");
    pool
}

async fn apply(pool: &Memory, object: &str, op: Op) -> Output {
    pool.connect().submit(object, vec![op], IfFull::Try).await.unwrap().remove(0)
}

fn set(key: &'static str, value: impl Wire) -> Op {
    Op::OmapSet { entries: vec![(key.into(), value.encode())] }
}

async fn stored<T: Wire>(pool: &Memory, object: &str, key: &'static str) -> T {
    let Output::Omap(mut page) = apply(pool, object, Op::OmapGetByKeys { keys: vec![key.into()] }).await
    else {
        panic!("not an omap")
    };
    T::decode(page.entries.remove(0).1).unwrap()
}

#[tokio::test]
async fn the_check_names_each_kind_of_damage() {
    let pool = small_tree().await;
    let (directory, file): (Inode, Inode) = (stored(&pool, "2", "i").await, stored(&pool, "3", "i").await);
    let hold = Some(IntentId { author: MountId(9), serial: 9 });
    let cases = [
        ("3", Op::Remove, "names inode 3, which is missing"),
        ("1", Op::Remove, "the root is missing"),
        ("1", Op::OmapRemoveKeys { keys: vec!["ed".into()] }, "inode 2 records 1 links, and the tree has 0"),
        ("3", set("i", Inode { links: 0, ..file.clone() }), "is not listed as an orphan"),
        ("3", set("i", Inode { size: 1, ..file.clone() }), "has an extent past its end"),
        ("3", set("i", Inode { hold, ..file.clone() }), "inode 3 is held by no intent"),
        ("3", set("i", Inode { kind: Kind::Fifo, ..file }), "has not the kind of inode 3"),
        ("3", set("i", 7u8), "the object \"3\" is damaged"),
        ("2", set("i", Inode { parent: Ino(2), ..directory.clone() }), "whose parent is inode 2"),
        ("2", set("i", Inode { size: 5, ..directory }), "miscounts its entries"),
        ("2", set("eg", Slot { hold, ..Slot::default() }), "\"g\" in inode 2 is held by no intent"),
        ("3.00000002", Op::WriteFull { data: "stray".into() }, "has data that no file records"),
        ("journal", set("o0000000000000003", Vec::<u64>::new()), "has links, and is listed as an orphan"),
        ("stranger", Op::Create { exclusive: true }, "is not the file system's"),
    ];
    for (object, op, expected) in cases {
        let pool = pool.copy();
        apply(&pool, object, op).await;
        let problems = pool.check().await.problems;
        assert!(problems.iter().any(|problem| problem.contains(expected)), "{expected}: {problems:#?}");
    }
}

#[tokio::test]
async fn a_lost_inode_is_an_error_and_not_an_empty_file() {
    let pool = small_tree().await;
    apply(&pool, "3", Op::Remove).await;
    assert_eq!(errno(pool.mount().await.lookup(Ino(2), b"f").await), Some(Errno::EIO));
}

#[tokio::test]
async fn an_unknown_format_is_refused() {
    let pool = small_tree().await;
    apply(&pool, "journal", set("head", Head { format: 2, ..stored(&pool, "journal", "head").await })).await;
    assert_eq!(errno(FileSystem::join(pool.connect(), Settings::default()).await), Some(Errno::EOPNOTSUPP));
}

#[test]
fn an_entry_and_an_inode_are_stored_as_format_1_has_them() {
    let time = |seconds| Time { seconds, nanos: 1 };
    let inode = Inode {
        kind: Kind::Symlink,
        mode: 2,
        uid: 3,
        gid: 4,
        links: 5,
        size: 6,
        stored: 7,
        atime: time(8),
        mtime: time(9),
        ctime: time(10),
        xattrs: 11,
        parent: Ino(12),
        subdirectories: 13,
        device: 14,
        target: Bytes::from("t"),
        hold: None,
    };
    let slot =
        Slot { entry: Some(Entry { ino: Ino(15), kind: Kind::Symlink }), embedded: Some(inode), hold: None };
    let expected = "010187000000 01 010109000000 0f00000000000000 03 01 01016f000000 \
        03 0200 03000000 04000000 05000000 0600000000000000 0700000000000000 \
        01010c000000 0800000000000000 01000000 01010c000000 0900000000000000 01000000 \
        01010c000000 0a00000000000000 01000000 \
        0b000000 0c00000000000000 0d000000 0e000000 0100000074 00 00";
    assert_eq!(
        String::from_iter(slot.encode().iter().map(|byte| format!("{byte:02x}"))),
        expected.replace(' ', "")
    );
}
