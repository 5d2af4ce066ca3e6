//! A file's size never shows before its data: to a follower, after a crash, or after a write that failed.

use std::cell::Cell;

use futures::future::join;
use spirula_fs::{Attributes, Errno, File, FileSystem, OBJECT_SIZE};

use crate::memory::Memory;
use crate::trials::{self, Mortal, assert_at_rest};
use crate::{errno, new_file, open, read};

/// Where the logs of these tests start, just short of the end of the inode's object.
const START: u64 = OBJECT_SIZE - 25;
const RECORD: &[u8] = b"0123456789";
const RECORDS: u64 = 6;

#[derive(Clone, Copy, Debug)]
enum Way {
    Append,
    /// Each record is on its way before the one before it is stored.
    Write,
}

async fn new_log(pool: &Memory) -> FileSystem {
    let fs = pool.mount().await;
    let file = new_file(&fs, "log").await;
    resize(&fs, &file, START).await;
    fs
}

async fn resize(fs: &FileSystem, file: &File, size: u64) {
    fs.set_attributes(file.ino(), Attributes { size: Some(size), ..Attributes::default() }).await.unwrap();
}

async fn write_log(fs: &FileSystem, way: Way) {
    let file = open(fs, "log").await;
    for number in 0..RECORDS {
        match way {
            Way::Append => file.append(RECORD).await.unwrap(),
            Way::Write => {
                file.write(START + number * RECORD.len() as u64, RECORD).await.unwrap();
                // Closing any descriptor sends what has been gathered.
                drop(fs.open(file.ino()).await.unwrap());
            }
        }
    }
    file.sync().await.unwrap();
}

/// The log as a new reader finds it, which must be the start of what was written.
async fn read_log(fs: &FileSystem, context: &str) -> Vec<u8> {
    let seen = read(&open(fs, "log").await, START, 1000).await;
    assert!(RECORD.repeat(RECORDS as usize).starts_with(&seen), "{context}: {}", seen.escape_ascii());
    seen
}

#[tokio::test]
async fn a_follower_reads_only_what_was_written() {
    for (seed, way) in (0..10).flat_map(|seed| [(seed, Way::Append), (seed, Way::Write)]) {
        let pool = Memory::new(seed).await;
        let (writer, follower, done) = (new_log(&pool).await, pool.mount().await, Cell::new(false));
        let file = open(&follower, "log").await;
        let follow = async {
            let mut seen = Vec::new();
            loop {
                let was_done = done.get();
                seen.extend(read(&file, START + seen.len() as u64, 1000).await);
                tokio::task::yield_now().await;
                if was_done {
                    return seen;
                }
            }
        };
        let write = async {
            write_log(&writer, way).await;
            done.set(true);
        };
        assert_eq!(join(follow, write).await.0, RECORD.repeat(RECORDS as usize), "seed {seed}, {way:?}");
    }
}

#[tokio::test]
async fn a_crash_leaves_no_zeros_in_a_log_and_no_bytes_that_show_when_it_grows() {
    for way in [Way::Append, Way::Write] {
        for writes in 0.. {
            let (pool, context) = (Memory::new(writes as u64).await, format!("{way:?}, {writes} writes"));
            let (survivor, mortal) = (new_log(&pool).await, Mortal::new(pool.connect(), writes as u64));
            let victim = trials::join(mortal.clone()).await;
            let died = mortal.live_for(writes, write_log(&victim, way)).await;
            survivor.evict(victim.id()).await.unwrap();
            mortal.haunt().await;
            let before = read_log(&survivor, &context).await;
            assert_at_rest(&pool.check().await, &context);

            let (file, size) = (open(&survivor, "log").await, START + before.len() as u64);
            let added = match writes % 3 {
                0 => file.append(b"!").await.map(|()| vec![b'!']),
                1 => file.write(size + 99, b"!").await.map(|()| [&[0; 99][..], b"!"].concat()),
                _ => Ok(Vec::new()),
            };
            resize(&survivor, &file, START + 200).await;
            let mut expected = [before, added.unwrap()].concat();
            expected.resize(200, 0);
            assert_eq!(read(&file, START, 1000).await, expected, "{context}");
            assert_at_rest(&pool.check().await, &context);
            if !died {
                break;
            }
        }
    }
}

#[tokio::test]
async fn the_size_does_not_pass_a_write_that_found_the_pool_full() {
    for requests in 0..12 {
        let pool = Memory::new(requests as u64).await;
        let (writer, other) = (new_log(&pool).await, pool.mount().await);
        let file = open(&writer, "log").await;
        let refused = pool.state().requests + requests;
        pool.state().full_at = Some(refused);
        for number in 0..RECORDS {
            drop(file.write(START + number * RECORD.len() as u64, RECORD).await);
            drop(writer.open(file.ino()).await.unwrap());
        }
        let synced = errno(file.sync().await);
        pool.state().full_at = None;
        let seen = read_log(&other, &format!("request {requests}")).await;
        assert_eq!(synced, (seen.len() < RECORD.len() * RECORDS as usize).then_some(Errno::ENOSPC));
        // The writer is still alive, and must have left no reservation that this append would wait for.
        open(&other, "log").await.append(&[1; 100]).await.unwrap();
        assert_at_rest(&pool.check().await, &format!("request {requests}"));
    }
}

#[tokio::test]
async fn a_reader_gets_no_zeros_from_a_file_that_another_mount_has_cut() {
    let pool = Memory::new(0).await;
    let (writer, reader) = (new_log(&pool).await, pool.mount().await);
    write_log(&writer, Way::Write).await;
    let file = open(&reader, "log").await;
    resize(&writer, &file, START + 3).await;
    assert_eq!(read(&file, START, 1000).await, RECORD[..3]);
}

#[tokio::test]
async fn appends_that_race_with_cuts_leave_whole_records_and_nothing_past_the_end() {
    for seed in 0..10 {
        let pool = Memory::new(seed).await;
        let (writer, cutter) = (new_log(&pool).await, pool.mount().await);
        let file = open(&cutter, "log").await;
        let cut = async {
            for _ in 0..3 {
                resize(&cutter, &file, START).await;
            }
        };
        join(write_log(&writer, Way::Append), cut).await;
        assert_eq!(read_log(&cutter, &format!("seed {seed}")).await.len() % RECORD.len(), 0);
        assert_at_rest(&pool.check().await, &format!("seed {seed}"));
    }
}

#[tokio::test]
async fn a_mount_that_makes_no_reservations_shares_a_log_with_one_that_does_and_dies() {
    for writes in 0..24 {
        let pool = Memory::new(writes as u64).await;
        drop(new_log(&pool).await);
        let mortal = Mortal::new(pool.connect(), writes as u64);
        let victim = trials::join(mortal.clone()).await;
        pool.state().allows_reservations = false;
        let old = pool.mount().await;
        let file = open(&old, "log").await;
        let append = async {
            for _ in 0..RECORDS {
                file.append(b"abcdefghij").await.unwrap();
            }
        };
        let (died, ()) = join(mortal.live_for(writes, write_log(&victim, Way::Append)), append).await;
        old.evict(victim.id()).await.unwrap();
        let log = read(&open(&old, "log").await, START, 1000).await;
        let count = |record: &[u8]| log.chunks(10).filter(|chunk| *chunk == record).count() as u64;
        assert!(
            count(b"abcdefghij") == RECORDS && (died || count(RECORD) == RECORDS),
            "{}",
            log.escape_ascii()
        );
        resize(&old, &file, START).await;
        assert_at_rest(&pool.check().await, &format!("{writes} writes"));
    }
}
