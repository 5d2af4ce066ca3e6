//! Torn tails, flipped bits and lost sectors, each in a fresh copy of one store.

use std::path::Path;

use spirula_rocks::{OpenError, RocksStore};
use spirula_store::{Change, Column, Store, StoreError};

use crate::history::History;
use crate::{copy, edit, files_named, hostile, model, open};

/// Each with whether its store has format 2.
const SEEDS: [(u64, bool); 3] = [(1, false), (2, false), (3, true)];
const LOG_BLOCK: usize = 32 << 10;

/// Runs a trial on so many copies of each seed's store.
fn for_copies(count: usize, mut trial: impl FnMut(&History, &Path, &mut fastrand::Rng, usize)) {
    for (seed, is_raised) in SEEDS {
        let mut random = fastrand::Rng::with_seed(seed);
        let history = History::make(&mut random, is_raised);
        for round in 0..count {
            println!("seed {seed}, round {round}");
            trial(&history, copy(history.folder.path()).path(), &mut random, round);
        }
    }
}

/// Where the fragments of a log or a manifest start.
fn headers(log: &[u8]) -> Vec<usize> {
    let next = |at: &usize| {
        let end = at + 7 + usize::from(u16::from_le_bytes([log[at + 4], log[at + 5]]));
        let end = if LOG_BLOCK - end % LOG_BLOCK < 7 { end.next_multiple_of(LOG_BLOCK) } else { end };
        (end < log.len()).then_some(end)
    };
    std::iter::successors(Some(0), next).collect()
}

fn zero(bytes: &mut [u8], from: usize, len: usize) {
    bytes[from..].iter_mut().take(len).for_each(|byte| *byte = 0);
}

/// Damages a file anywhere, or near one of its ends, where its structure is.
fn damage(folder: &Path, name: &str, random: &mut fastrand::Rng, round: usize) {
    let mut files = files_named(folder, name);
    files.retain(|file| file.metadata().unwrap().len() > 0);
    edit(&random.choice(files).unwrap(), |bytes| {
        let (len, bit) = (bytes.len(), 1 << random.u8(..8));
        match round % 6 {
            0 | 1 => bytes[random.usize(..len)] ^= bit,
            2 => bytes[random.usize(..len.min(70))] ^= bit,
            3 => bytes[len - 1 - random.usize(..len.min(50))] ^= bit,
            4 => zero(bytes, random.usize(..len) / 4096 * 4096, 4096),
            _ => bytes.truncate(random.usize(..len)),
        }
    });
}

fn write_and_compact(store: &RocksStore) -> Result<(), StoreError> {
    let deletes = Column::ALL.map(|column| (column, Change::Delete([&model::key(2, 0)[..], &[0]].concat())));
    store.write(deletes.into())?;
    store.sync()?;
    let compacted = store.compact();
    store.check().and(compacted)
}

/// Returns whether it opened.
fn is_whole_or_refused(history: &History, folder: &Path) -> bool {
    match open(folder) {
        Ok(store) => assert_eq!(history.check(&store), 0),
        Err(error) => {
            assert!(!matches!(error, OpenError::Exhausted { .. } | OpenError::InUse(_)), "{error}");
            assert!(open(folder).is_err(), "a second start forgot that {error}");
            return false;
        }
    }
    true
}

#[test]
fn whatever_a_crash_leaves_after_the_last_sync_the_store_opens_with_a_prefix() {
    for_copies(15, |history, folder, random, round| {
        let (log, synced) = &history.log;
        edit(&folder.join(log), |bytes| {
            let header =
                random.choice(Vec::from_iter(headers(bytes).into_iter().filter(|at| at >= synced))).unwrap();
            let anywhere = random.usize(*synced..bytes.len());
            match round % 5 {
                0 => bytes.truncate(anywhere),
                1 => zero(bytes, anywhere, usize::MAX),
                2 => zero(bytes, header, LOG_BLOCK - header % LOG_BLOCK),
                3 => bytes[header + random.usize(4..7)] ^= 1 << random.u8(..8),
                _ => drop(bytes.splice(anywhere.., hostile::value(random, 50_000))),
            }
        });
        let store = open(folder).unwrap();
        assert_eq!(history.check(&store), 0);
        write_and_compact(&store).unwrap();
        drop(store);
        assert_eq!(history.check(&open(folder).unwrap()), 0);
    });
}

#[test]
fn a_damaged_length_or_type_in_a_log_or_the_manifest_never_hides_a_synced_write() {
    for_copies(16, |history, folder, random, round| {
        let (log, synced) = &history.log;
        let (file, end) = match round % 2 {
            0 => (folder.join(log), *synced),
            _ => (files_named(&folder.join("db"), "MANIFEST").pop().unwrap(), usize::MAX),
        };
        edit(&file, |bytes| {
            let header =
                random.choice(Vec::from_iter(headers(bytes).into_iter().filter(|at| *at < end))).unwrap();
            match round / 2 % 4 {
                0 => bytes[header + 4] ^= 1 << random.u8(..8),
                1 => bytes[header + 5] ^= 1 << random.u8(..8),
                // Flipping this bit gives the record a type of a recycled log.
                2 => bytes[header + 6] ^= 4,
                _ => zero(bytes, header, 7),
            }
        });
        assert!(!is_whole_or_refused(history, folder));
    });
}

#[test]
fn damage_to_a_file_that_is_read_at_the_start_is_refused_or_harmless() {
    let names = [".log", "MANIFEST", "CURRENT", "durable", "format"];
    for_copies(6 * names.len(), |history, folder, random, round| {
        damage(folder, names[round / 6], random, round);
        is_whole_or_refused(history, folder);
    });
}

#[test]
fn damage_to_a_file_that_holds_no_data_is_harmless() {
    let names = ["OPTIONS", "IDENTITY", "LOG"];
    for_copies(2 * names.len(), |history, folder, random, round| {
        damage(folder, names[round / 2], random, round);
        assert!(is_whole_or_refused(history, folder));
    });
}

#[test]
fn damage_to_a_blob_file_or_an_extent_file_fails_reads_and_nothing_else() {
    let mut failures = 0;
    for_copies(12, |history, folder, random, round| {
        match folder.join("extents") {
            extents if extents.exists() => damage(&extents, ".sst", random, round),
            _ => damage(folder, ".blob", random, round),
        }
        let store = open(folder).unwrap();
        let before = history.check(&store);
        write_and_compact(&store).unwrap();
        assert_eq!(history.check(&store), before);
        failures += before;
    });
    assert!(failures > 0);
}

#[test]
fn damage_to_a_table_gives_no_wrong_value_and_fails_a_store_only_once() {
    let mut restarts = 0;
    for_copies(6, |history, folder, random, round| {
        damage(&folder.join("db"), ".sst", random, round);
        let store = match open(folder) {
            Ok(store) => store,
            Err(error) => return assert!(matches!(error, OpenError::Damaged { .. }), "{error}"),
        };
        history.check(&store);
        if write_and_compact(&store).is_ok() {
            history.check(&store);
            return;
        }
        assert!(store.is_cured_by_restart());
        drop(store);
        restarts += 1;
        let store = open(folder).unwrap();
        assert!(store.table_damage().unwrap().contains("Corruption"));
        assert!(matches!(write_and_compact(&store), Err(StoreError::Damaged(_))));
        store.write(vec![(Column::Tables, Change::Delete(b"absent".into()))]).unwrap();
        history.check(&store);
    });
    assert!(restarts > 0);
}
