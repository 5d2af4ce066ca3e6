//! An OSD that boots on a store with one wrong row. Checksums would catch a disk's damage first, so this is what
//! failing memory, or a bug in another release, could leave.
//!
//! The input is the row's number, a byte, and the new bytes. The byte's lowest bit says whether the key or the value
//! changes, and the next one whether the store was written in version 1 or 2.

use std::sync::{Arc, LazyLock};
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::{Op, Request, Target};
use spirula_osdmap::{Release, SnapId};
use spirula_pg::{Command, Scrub};
use spirula_store::{Change, Column, MemoryStore, Store, StoreError};

use crate::lone::{LoneOsd, filling, request};

type Row = (Column, Vec<u8>, Bytes);

static STORES: LazyLock<[Vec<Row>; 2]> = LazyLock::new(|| [Release::OMAP, Release::V2].map(rows));

/// An object with a clone and a watcher, a trimmed log, and an entry that has not rolled forward.
fn rows(release: Release) -> Vec<Row> {
    let store = Arc::new(MemoryStore::new());
    let fill = || {
        let mut osd = LoneOsd::boot_at(release, store.clone(), 1)?;
        osd.submit(request(1, 0, filling()))?;
        osd.submit(request(2, 0, [Op::Watch { cookie: 1, timeout: Duration::from_secs(60) }]))?;
        (3..8).try_for_each(|tid| osd.submit(request(tid, 1, filling())))?;
        osd.order(Command::Scrub(Scrub::DEEP))?;
        osd.submit(request(8, 1, filling()))?;
        let keys = Column::ALL
            .into_iter()
            .flat_map(|column| store.keys(column).into_iter().map(move |key| (column, key)));
        keys.map(|(column, key)| Ok((column, key.clone(), store.get(column, &key)?.unwrap_or_default())))
            .collect()
    };
    let rows: Result<_, StoreError> = fill();
    rows.expect("the store is sound")
}

pub fn run(input: &[u8]) -> bool {
    let [row, part, bytes @ ..] = input else { return false };
    let mut rows = STORES[usize::from(part / 2 % 2)].clone();
    let row = usize::from(*row) % rows.len();
    let (_, key, value) = &mut rows[row];
    match part % 2 {
        0 => *key = bytes.into(),
        _ => *value = Bytes::copy_from_slice(bytes),
    }
    serve(rows).unwrap_or(false)
}

fn serve(rows: Vec<Row>) -> Result<bool, StoreError> {
    let store = Arc::new(MemoryStore::new());
    store.write(rows.into_iter().map(|(column, key, value)| (column, Change::Put(key, value))).collect())?;
    let mut osd = LoneOsd::boot(store, 2)?;
    let omap = Op::OmapGetValues { after: Bytes::new(), prefix: Bytes::new(), limit: 10 };
    osd.submit(request(9, 0, [Op::Read { offset: 0, length: 1 << 16 }, Op::GetXattrs, omap, Op::ListSnaps]))?;
    osd.submit(Request {
        target: Target::List { namespace: None, after: None, limit: 5 },
        ..request(10, 0, [])
    })?;
    osd.order(Command::Scrub(Scrub::REPAIR))?;
    osd.submit(request(11, 2, filling()))?;
    osd.submit(request(12, 2, [Op::Rollback { snap: SnapId(1) }]))?;
    osd.submit(request(13, 2, [Op::Remove]))?;
    osd.wait(Duration::from_secs(1))?;
    Ok(osd.replies.iter().filter(|reply| reply.error.is_none()).count() == 5)
}

pub fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for (rows, part) in STORES.iter().zip([0, 2]) {
        for ((_, key, value), row) in rows.iter().zip(0..) {
            seeds.extend([[&[row, part], &key[..]].concat(), [&[row, part + 1], &value[..]].concat()]);
        }
    }
    seeds.retain(|seed| seed.len() < 4096);
    seeds
}
