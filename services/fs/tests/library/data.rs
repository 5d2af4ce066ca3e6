//! Files' contents, their limits, and what a full pool does.

use spirula_fs::{Attributes, Errno, Ino, Inode, Kind, OBJECT_SIZE};

use crate::memory::Memory;
use crate::trials::action::like;
use crate::trials::assert_at_rest;
use crate::{errno, new_file, open, read};

fn size(size: u64) -> Attributes {
    Attributes { size: Some(size), ..Attributes::default() }
}

#[tokio::test]
async fn unsynced_writes_appends_and_cuts_read_back_across_objects() {
    let pool = Memory::new(0).await;
    let (fs, mut random, mut model) = (pool.mount().await, fastrand::Rng::with_seed(1), Vec::new());
    let file = new_file(&fs, "f").await;
    for step in 0..300 {
        let offset = (random.usize(..3) * OBJECT_SIZE as usize + random.usize(..6000)).saturating_sub(3000);
        let data = vec![random.u8(1..); random.usize(1..4000)];
        match random.u8(..10) {
            0 => {
                fs.set_attributes(file.ino(), size(offset as u64)).await.unwrap();
                model = [&model[..offset.min(model.len())], &vec![0; offset.saturating_sub(model.len())]]
                    .concat();
            }
            1 => {
                file.append(&data).await.unwrap();
                model.extend(data);
            }
            2..6 => {
                file.write(offset as u64, &data).await.unwrap();
                model.append(&mut vec![0; (offset + data.len()).saturating_sub(model.len())]);
                model[offset..offset + data.len()].copy_from_slice(&data);
            }
            _ => {
                let expected = &model[offset.min(model.len())..(offset + 8000).min(model.len())];
                assert!(read(&file, offset as u64, 8000).await == expected, "step {step}");
            }
        }
        assert_eq!(fs.attributes(file.ino()).await.unwrap().size, model.len() as u64, "step {step}");
    }
    file.sync().await.unwrap();
    assert!(read(&open(&pool.mount().await, "f").await, 0, u32::MAX).await == model);
    assert_at_rest(&pool.check().await, "at the end");
}

#[tokio::test]
async fn a_stream_moves_in_whole_objects_and_a_write_outdates_what_was_read_ahead() {
    let pool = Memory::new(0).await;
    let (fs, piece) = (pool.mount().await, 128 << 10);
    let (file, pieces) = (new_file(&fs, "f").await, 4 * OBJECT_SIZE / piece);
    let before = pool.state().requests;
    for number in 0..pieces {
        file.write(number * piece, &vec![number as u8; piece as usize]).await.unwrap();
    }
    file.sync().await.unwrap();
    assert_eq!(pool.state().requests - before, 4 + 2, "the objects share one reservation");
    for number in 0..pieces - 1 {
        assert!(read(&file, number * piece, piece as u32).await == vec![number as u8; piece as usize]);
    }
    assert_eq!(pool.state().requests - before, 6 + 4 + 4, "four reads show that it is a stream");
    file.write((pieces - 1) * piece, b"new").await.unwrap();
    assert_eq!(read(&file, (pieces - 1) * piece, 3).await, b"new");
}

#[tokio::test]
async fn a_small_file_costs_two_requests() {
    let pool = Memory::new(0).await;
    let fs = pool.mount().await;
    drop(new_file(&fs, "takes inode numbers").await);
    let before = pool.state().requests;
    let file = new_file(&fs, "f").await;
    file.write(0, b"hello").await.unwrap();
    file.sync().await.unwrap();
    assert_eq!(pool.state().requests - before, 2);
}

#[tokio::test]
async fn a_sparse_file_has_only_the_objects_that_were_written() {
    let pool = Memory::new(0).await;
    let fs = pool.mount().await;
    let file = new_file(&fs, "f").await;
    for index in 1..=600 {
        file.write(index << 32, b"x").await.unwrap();
    }
    file.sync().await.unwrap();
    assert_eq!((fs.attributes(file.ino()).await.unwrap().stored, pool.state().objects.len()), (600, 603));
    assert_eq!(read(&file, (5 << 32) - 2, 4).await, b"\0\0x\0");
    fs.set_attributes(file.ino(), size(2 << 32)).await.unwrap();
    assert_eq!(pool.state().objects.len(), 4);
    assert_eq!(errno(file.write(1 << 50, b"x").await), Some(Errno::EFBIG));
    assert_eq!(errno(fs.set_attributes(file.ino(), size(u64::MAX)).await), Some(Errno::EFBIG));
}

#[tokio::test]
async fn a_failed_write_is_reported_by_every_later_sync_and_a_full_pool_can_be_emptied() {
    let pool = Memory::new(0).await;
    let fs = pool.mount().await;
    let file = new_file(&fs, "f").await;
    file.write(OBJECT_SIZE, b"kept").await.unwrap();
    file.sync().await.unwrap();
    pool.state().full = true;
    file.write(2 * OBJECT_SIZE, b"lost").await.unwrap();
    assert_eq!([errno(file.sync().await), errno(file.sync().await)], [Some(Errno::ENOSPC); 2]);
    assert_eq!(errno(file.write(0, b"more").await), Some(Errno::ENOSPC));
    assert_eq!(errno(fs.make(Ino::ROOT, b"g", like(Kind::File)).await), Some(Errno::ENOSPC));
    let again = open(&fs, "f").await;
    assert_eq!((errno(again.sync().await), again.inode().size), (None, OBJECT_SIZE + 4));
    drop((file, again));
    fs.unlink(Ino::ROOT, b"f").await.unwrap();
    fs.close().await.unwrap();
    assert_eq!(Vec::from_iter(pool.state().objects.keys()), ["1", "journal"]);
}

#[tokio::test]
async fn names_are_bytes_within_limits() {
    let fs = Memory::new(0).await.mount().await;
    let make = async |name: &[u8]| errno(fs.make(Ino::ROOT, name, like(Kind::File)).await);
    assert_eq!([make(&[0xff; 255]).await, make(&[0xff; 256]).await], [None, Some(Errno::ENAMETOOLONG)]);
    for name in [&b""[..], b".", b"..", b"a/b", b"a\0"] {
        assert_eq!(make(name).await, Some(Errno::EINVAL));
    }
    let link = Inode { target: vec![b'a'; 4096].into(), ..like(Kind::Symlink) };
    assert_eq!(errno(fs.make(Ino::ROOT, b"link", link).await), Some(Errno::ENAMETOOLONG));
}

#[tokio::test]
async fn xattrs_obey_their_conditions() {
    let fs = Memory::new(0).await.mount().await;
    let file = new_file(&fs, "f").await;
    let set = async |name: &[u8], exists| errno(fs.set_xattr(file.ino(), name, b"value", exists).await);
    assert_eq!(set(b"user.a", Some(true)).await, Some(Errno::ENODATA));
    assert_eq!(set(b"user.a", Some(false)).await, None);
    assert_eq!(set(b"user.a", Some(false)).await, Some(Errno::EEXIST));
    assert_eq!(set(b"system.posix_acl_access", None).await, Some(Errno::EOPNOTSUPP));
    assert_eq!(fs.xattr(file.ino(), b"user.a").await.unwrap(), "value");
    assert_eq!(fs.xattr_names(file.ino()).await.unwrap(), ["user.a"]);
    fs.remove_xattr(file.ino(), b"user.a").await.unwrap();
    assert_eq!(errno(fs.xattr(file.ino(), b"user.a").await), Some(Errno::ENODATA));
}

#[tokio::test]
async fn a_listing_shows_each_name_once_while_those_before_it_are_removed() {
    let fs = Memory::new(0).await.mount().await;
    let names = Vec::from_iter((1000..2200).map(|number| number.to_string().into()));
    fs.make_many(Ino::ROOT, &names, like(Kind::File)).await.unwrap();
    let (mut listing, mut listed) = (fs.list(Ino::ROOT).await.unwrap(), Vec::new());
    while let page @ [(first, _), ..] = listing.from(2 + listed.len() as u64).await.unwrap() {
        fs.unlink(Ino::ROOT, first).await.unwrap();
        listed.extend(page.iter().take(100).map(|(name, _)| name.clone()));
    }
    assert_eq!(listed, names);
}
