//! What mounts see of each other: data, removed files, locks, and silence.

use std::future::{pending, ready};
use std::time::Duration;

use futures::future::join;
use spirula_fs::errno::ESTALE;
use spirula_fs::{Access, Errno, Family, File, FileSystem, Ino, Lock, OBJECT_SIZE, Settings};

use crate::memory::Memory;
use crate::trials::assert_at_rest;
use crate::{errno, new_file, open, read};

async fn two_mounts() -> (Memory, FileSystem, FileSystem) {
    let pool = Memory::new(0).await;
    (pool.clone(), pool.mount().await, pool.mount().await)
}

fn lock(fs: &FileSystem, access: Access, first: u64, last: u64) -> Lock {
    Lock { mount: fs.id(), owner: 1, family: Family::Fcntl, access, first, last, pid: 1 }
}

async fn try_lock(file: &File, lock: Lock) -> bool {
    file.lock(lock, ready(Errno::EAGAIN)).await.inspect_err(|it| assert_eq!(it.errno, Errno::EAGAIN)).is_ok()
}

#[tokio::test]
async fn a_file_that_another_mount_removes_lasts_until_it_is_closed() {
    let (pool, a, b) = two_mounts().await;
    let file = new_file(&a, "f").await;
    b.unlink(Ino::ROOT, b"f").await.unwrap();
    for fs in [&b, &a, &b] {
        fs.purge().await.unwrap();
    }
    file.write(OBJECT_SIZE, b"still here").await.unwrap();
    file.sync().await.unwrap();
    assert_eq!(read(&file, OBJECT_SIZE, 100).await, b"still here");
    assert_eq!(errno(b.open(file.ino()).await), Some(ESTALE));
    assert_eq!(pool.check().await.orphans, 1);
    drop(file);
    a.purge().await.unwrap();
    assert_eq!(Vec::from_iter(pool.state().objects.keys()), ["1", "journal"]);
}

#[tokio::test]
async fn appends_from_two_mounts_never_overlap() {
    let (_, a, b) = two_mounts().await;
    let (first, start) = (new_file(&a, "log").await, OBJECT_SIZE - 100);
    first.write(start - 1, b"\n").await.unwrap();
    first.sync().await.unwrap();
    let log = async |file: &File, record: &[u8]| {
        for _ in 0..20 {
            file.append(record).await.unwrap();
        }
    };
    join(log(&first, b"aaaaaaa"), log(&open(&b, "log").await, b"bbbbbbb")).await;
    let all = read(&open(&a, "log").await, start, 1000).await;
    let count = |record: &[u8]| all.chunks(7).filter(|chunk| *chunk == record).count();
    assert_eq!((all.len(), count(b"aaaaaaa"), count(b"bbbbbbb")), (280, 20, 20));
}

#[tokio::test]
async fn a_lock_excludes_other_mounts_and_carries_the_data_to_its_next_holder() {
    let (_, a, b) = two_mounts().await;
    let (mine, theirs) = (new_file(&a, "f").await, open(&b, "f").await);
    assert!(try_lock(&mine, lock(&a, Access::Exclusive, 0, 9)).await);
    assert!(!try_lock(&theirs, lock(&b, Access::Shared, 9, 20)).await);
    assert!(try_lock(&theirs, lock(&b, Access::Exclusive, 10, 20)).await);
    assert!(try_lock(&theirs, Lock { family: Family::Flock, ..lock(&b, Access::Exclusive, 0, 9) }).await);
    assert_eq!(
        theirs.blocker(lock(&b, Access::Shared, 0, 99)).await,
        Ok(Some(lock(&a, Access::Exclusive, 0, 9)))
    );
    mine.write(0, b"guarded").await.unwrap();
    let waited = theirs.lock(lock(&b, Access::Exclusive, 0, 9), pending());
    assert_eq!(join(waited, try_lock(&mine, lock(&a, Access::Unlocked, 0, 9))).await, (Ok(()), true));
    assert_eq!((theirs.inode().size, read(&theirs, 0, 9).await), (7, b"guarded".to_vec()));
}

#[tokio::test]
async fn a_silent_mount_is_evicted_and_loses_its_locks_but_one_that_renews_after_an_outage_is_not() {
    let pool = Memory::new(0).await;
    // A timeout of zero makes every heartbeat renew.
    let settings = Settings { timeout: Duration::ZERO, ..Settings::default() };
    let (a, b) = (FileSystem::join(pool.connect(), settings).await.unwrap(), pool.mount().await);
    let (mine, theirs) = (new_file(&a, "f").await, open(&b, "f").await);
    assert!(try_lock(&mine, lock(&a, Access::Exclusive, 0, 0)).await);
    let watch = async |beats| {
        pool.pass(Duration::from_secs(3600));
        for _ in 0..beats {
            b.heartbeat().await.unwrap();
            b.upkeep().await.unwrap();
        }
    };
    for _ in 0..3 {
        watch(5).await;
        a.heartbeat().await.unwrap();
    }
    assert!(!try_lock(&theirs, lock(&b, Access::Exclusive, 0, 0)).await);
    watch(7).await;
    assert!(try_lock(&theirs, lock(&b, Access::Exclusive, 0, 0)).await);
    mine.write(0, b"too late").await.unwrap();
    assert_eq!(errno(mine.sync().await), Some(Errno::EBLOCKLISTED));
    assert_at_rest(&pool.check().await, "after the eviction");
}

#[tokio::test]
async fn a_fenced_mount_does_not_serve_what_it_had_read_ahead() {
    let (_, a, b) = two_mounts().await;
    let (file, piece) = (new_file(&a, "f").await, 512 << 10);
    file.write(0, &vec![1; OBJECT_SIZE as usize]).await.unwrap();
    file.sync().await.unwrap();
    for number in 0..4 {
        read(&file, number * u64::from(piece), piece).await;
    }
    b.evict(a.id()).await.unwrap();
    assert_eq!(errno(a.heartbeat().await), Some(Errno::EBLOCKLISTED));
    assert_eq!(errno(file.read(4 * u64::from(piece), piece).await), Some(Errno::EBLOCKLISTED));
    assert_eq!(errno(file.write(0, b"late").await), Some(Errno::EBLOCKLISTED));
}

#[tokio::test]
async fn a_mount_remembers_nothing_by_the_time_that_a_second_has_started() {
    let pool = Memory::new(0).await;
    let first = FileSystem::start(pool.connect(), Settings::default()).await.unwrap();
    let second = FileSystem::start(pool.connect(), Settings::default()).await.unwrap();
    for fs in [first, second] {
        assert_eq!((fs.time_alone(), fs.is_undisturbed()), (Duration::ZERO, false));
    }
}
