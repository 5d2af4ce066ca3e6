//! What requests do, on every layout of pool, and what `spirula rados` does with them.

mod classes;
mod command_line;
mod copies;
mod data;
mod gates;
mod limits;
mod listing;
mod omap;
mod shard_reads;
mod snapshots;
mod watches;

use std::fmt::Debug;

use spirula_client::{Bytes, Contents, Errno, Pool, Result};

#[track_caller]
fn assert_fails<T: Debug>(outcome: Result<T>, errno: Errno) {
    assert!(outcome.as_ref().is_err_and(|error| error.errno == errno), "expected {errno:?}, got {outcome:?}");
}

fn pairs<const N: usize>(entries: [(&'static str, &'static str); N]) -> Vec<(Bytes, Bytes)> {
    entries.map(|(key, value)| (key.into(), value.into())).into()
}

/// Contents in which every part depends on the seed, as do the names of the keys.
fn sample(seed: u64, size: usize, keys: usize) -> Contents {
    Contents {
        data: crate::fixture::noise(seed, size),
        xattrs: vec![(format!("xattr {seed}").into(), "value".into())],
        omap_header: format!("header {seed}").into(),
        omap: (0..keys).map(|key| (format!("{seed} {key:06}").into(), key.to_string().into())).collect(),
    }
}

/// Submits the requests that give an absent object these contents, one part at a time.
fn store(pool: &Pool, name: &str, contents: &Contents) -> impl Future<Output = ()> + use<> {
    let Contents { data, xattrs, omap_header, omap } = contents.clone();
    let mut writes =
        vec![pool.write_full(name, data), pool.omap_set(name, omap), pool.omap_set_header(name, omap_header)];
    writes.extend(xattrs.into_iter().map(|(xattr, value)| pool.set_xattr(name, xattr, value)));
    async { drop(futures::future::try_join_all(writes).await.unwrap()) }
}

async fn holds(pool: &Pool, name: &str, contents: &Contents) -> bool {
    pool.read_contents(name).await.unwrap().0 == *contents
}
