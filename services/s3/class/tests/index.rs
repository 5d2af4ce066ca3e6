//! An index shard and the catalog on objects in memory, with a clock that the tests move.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_cls::{Bytes, Error, MemoryHost, Registry, Signature, Wire};
use spirula_osdmap::Timestamp;
use spirula_s3_class::catalog::{self, Change, NewBucket};
use spirula_s3_class::index::{
    self, Conditions, Intent, Listed, NewVersion, Outcome, Position, Query, Row, Target,
};
use spirula_s3_class::records::*;
use spirula_s3_class::{Refusal, register};

const GRACE: Duration = Duration::from_secs(60);

struct Stored {
    host: MemoryHost,
    registry: Registry,
}

fn identity() -> Identity {
    Identity { id: "id".into(), owner: "ann".into(), shards: 1, grace: GRACE, inline_budget: 1000 }
}

fn target(key: &str) -> Target {
    Target { caller: Some("ann".into()), key: key.into() }
}

fn version(details: Details) -> NewVersion {
    NewVersion { etag: "etag".into(), details, conditions: Conditions::default() }
}

fn refusal<T: std::fmt::Debug>(outcome: Result<T, Error>) -> Option<Refusal> {
    Refusal::of(&outcome.unwrap_err())
}

impl Stored {
    fn new() -> Self {
        let mut registry = Registry::default();
        register(&mut registry);
        Self { host: MemoryHost::default(), registry }
    }

    fn shard() -> Self {
        let mut shard = Self::new();
        shard.call(index::CREATE_SHARD, identity());
        shard
    }

    fn attempt<In: Wire, Out: Wire>(&mut self, method: Signature<In, Out>, input: In) -> Result<Out, Error> {
        self.host.call(&self.registry, method, input)
    }

    #[track_caller]
    fn call<In: Wire, Out: Wire>(&mut self, method: Signature<In, Out>, input: In) -> Out {
        self.attempt(method, input).unwrap()
    }

    fn wait(&mut self, time: Duration) {
        self.host.now = self.host.now.plus(time);
    }

    fn configure(&mut self, settings: Settings) {
        let revision = self.call(index::HEADER, ()).settings.revision + 1;
        self.call(index::CONFIGURE, Settings { revision, ..settings });
    }

    fn begin(&mut self, key: &str, id: u64, size: u64) -> Blob {
        let blob = Blob { id: (0, id), size };
        self.call(index::BEGIN, (target(key), Intent { blob, part: None, growth: None }));
        blob
    }

    fn link(&mut self, key: &str, blob: Blob) -> Result<Outcome, Error> {
        let extents = vec![Extent { number: 1, blob, digest: Bytes::new() }];
        self.attempt(
            index::PUT,
            (target(key), Some(blob.id), version(Details { extents, ..Details::default() })),
        )
    }

    fn condemn(&mut self) -> Vec<Blob> {
        let (due, _) = self.call(index::DUE, None);
        self.call(index::CONDEMN, due)
    }

    fn list(&mut self, listed: Listed, limit: u32) -> Vec<Row> {
        let mut rows: Vec<Row> = Vec::new();
        loop {
            let after = rows.last().map_or(Position::past(""), |(place, _)| place.clone());
            let (caller, prefix, delimiter) = (target("").caller, String::new(), String::new());
            let (page, more) =
                self.call(index::LIST, Query { caller, listed, prefix, delimiter, after, limit });
            rows.extend(page);
            if !more {
                return rows;
            }
        }
    }
}

#[test]
fn versions_follow_a_model_through_every_mode() {
    for seed in 0..30 {
        let (mut random, mut shard) = (fastrand::Rng::with_seed(seed), Stored::shard());
        let mut versioning = Versioning::Never;
        // The ids of each key's versions, newest first, and whether each is a delete marker.
        let mut model = BTreeMap::<&str, Vec<(Sequence, bool)>>::new();
        for _ in 0..80 {
            let key = ["a", "a\0", "a\0\0b", "ab"][random.usize(..4)];
            let versions = model.entry(key).or_default();
            let added = match random.u8(..10) {
                0 => {
                    versioning = [Versioning::Enabled, Versioning::Suspended][random.usize(..2)];
                    shard.configure(Settings { versioning, ..Settings::INITIAL });
                    None
                }
                1..=3 if !versions.is_empty() => {
                    let (id, _) = versions.remove(random.usize(..versions.len()));
                    shard.call(index::DELETE, (target(key), Some(id), Conditions::default())).unwrap();
                    None
                }
                4 | 5 => {
                    let marker = shard.call(index::DELETE, (target(key), None, Conditions::default()));
                    versions.retain(|_| versioning != Versioning::Never);
                    marker.filter(|_| versioning != Versioning::Never)
                }
                _ => {
                    let details = Details { inline: "abc".into(), ..Details::default() };
                    shard.call(index::PUT, (target(key), None, version(details))).written
                }
            };
            if let Some(added) = added {
                assert_eq!(added.null, versioning != Versioning::Enabled);
                versions.retain(|(id, _)| *id != added.version());
                versions.insert(0, (added.version(), added.is_marker()));
            }
            let expected: Vec<_> = (model.iter())
                .flat_map(|(key, all)| all.iter().enumerate().map(|(n, one)| (key.to_string(), *one, n == 0)))
                .collect();
            let mut listed = |listed| -> Vec<_> {
                let rows = shard
                    .list(listed, random.u32(1..5))
                    .into_iter()
                    .map(|(place, row)| (place.key, row.unwrap()));
                rows.map(|(key, row)| (key, (row.version(), row.is_marker()), row.latest)).collect()
            };
            assert_eq!(listed(Listed::Versions), expected, "seed {seed}");
            let objects = || expected.iter().filter(|(_, (_, marker), _)| !marker);
            assert_eq!(listed(Listed::Objects), objects().filter(|row| row.2).cloned().collect::<Vec<_>>());
            let (header, count) = (shard.call(index::HEADER, ()), objects().count() as u64);
            assert_eq!(
                (header.used, header.inline_bytes),
                (Usage { objects: count, bytes: 3 * count }, 3 * count)
            );
            assert_eq!(header.delete_markers, expected.len() as u64 - count);
        }
    }
}

#[test]
fn a_blob_that_has_been_condemned_is_never_linked() {
    let mut shard = Stored::shard();
    let (stalled, renewed) = (shard.begin("a", 1, 10), shard.begin("b", 2, 10));
    shard.wait(GRACE);
    let (due, _) = shard.call(index::DUE, None);
    shard.call(index::HOLD, vec![renewed.id]);
    assert_eq!(shard.call(index::CONDEMN, due), [stalled]);
    shard.call(index::HOLD, vec![stalled.id]);
    assert_eq!(refusal(shard.link("a", stalled)), Some(Refusal::Expired));
    shard.call(index::FORGET, vec![stalled.id]);
    assert_eq!(refusal(shard.link("a", stalled)), Some(Refusal::Expired));
    shard.link("b", renewed).unwrap();
    shard.wait(10 * GRACE);
    assert_eq!(shard.condemn(), []);
}

#[test]
fn a_replaced_blob_stays_while_it_is_held() {
    let mut shard = Stored::shard();
    let (old, new) = (shard.begin("a", 1, 10), shard.begin("a", 2, 10));
    shard.link("a", old).unwrap();
    shard.link("a", new).unwrap();
    for _ in 0..4 {
        shard.wait(GRACE / 2);
        assert_eq!(shard.condemn(), []);
        shard.call(index::HOLD, vec![old.id, new.id]);
    }
    shard.wait(GRACE);
    assert_eq!(shard.condemn(), [old]);
}

#[test]
fn under_a_quota_a_write_grows_by_no_more_than_it_reserved() {
    let mut shard = Stored::shard();
    let old = shard.begin("a", 1, 10);
    shard.link("a", old).unwrap();
    shard.configure(Settings { limited: true, ..Settings::INITIAL });
    let new = shard.begin("a", 2, 15);
    assert_eq!(shard.call(index::HEADER, ()).reserved, Usage { objects: 0, bytes: 5 });
    shard.call(index::DELETE, (target("a"), None, Conditions::default()));
    let needs = Usage { objects: 1, bytes: 15 };
    assert_eq!(shard.link("a", new), Ok(Outcome { written: None, needs }));
    shard.call(index::RESERVE, (new.id, needs));
    assert!(shard.link("a", new).unwrap().written.is_some());
    let header = shard.call(index::HEADER, ());
    assert_eq!((header.used, header.reserved), (needs, Usage::default()));
}

#[test]
fn a_late_report_of_empty_shards_cannot_delete_a_bucket_that_opened_again() {
    let mut stored = Stored::new();
    stored
        .call(catalog::ADD_USER, Key { access_key: "a".into(), secret_key: "s".into(), user: "ann".into() });
    stored.call(catalog::DRAFT, identity());
    assert!(!stored.call(catalog::CONDEMN_INDEX, "id".into()));
    stored.call(
        catalog::PUBLISH,
        NewBucket { name: "b".into(), id: "id".into(), location: String::new(), public: false },
    );
    let which = || ("b".to_owned(), "id".to_owned());
    stored.call(catalog::CHANGE, (which(), Change { close: true, ..Change::default() }));
    stored.call(catalog::SETTLE, (which(), 1, false));
    stored.call(catalog::SETTLE, (which(), 1, true));
    let bucket = stored.call(catalog::BUCKET, "b".into());
    assert_eq!((bucket.settings.closed, bucket.settings.revision, bucket.settled), (false, 2, false));
    stored.wait(GRACE);
    assert!(!stored.call(catalog::CONDEMN_INDEX, "id".into()));
}

#[test]
fn the_stored_form_of_an_entry_does_not_change() {
    let mut shard = Stored::shard();
    shard.host.now = Timestamp(7);
    shard.call(
        index::PUT,
        (target("k"), None, version(Details { inline: "hi".into(), ..Details::default() })),
    );
    let mut registry = Registry::default();
    const DUMP: Signature<(), Vec<(Bytes, Bytes)>> = Signature::new("test", "dump");
    registry.reader(DUMP, |object, ()| object.omap_entries(""));
    let summary =
        b"\x01\x01\x23\0\0\0\x07\0\0\0\0\0\0\0\x01\x01\0\x02\0\0\0\0\0\0\0\x04\0\0\0etag\0\0\0\0\x07\0\0\0";
    let details = b"\x01\x01\x19\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\0\x02\0\0\0hi";
    let expected = [(&b"ck\0\0"[..], &summary[..]), (b"d\0\0\0\0\0\0\0\x07", details)];
    assert_eq!(
        shard.host.call(&registry, DUMP, ()).unwrap(),
        expected.map(|(key, value)| (key.into(), value.into()))
    );
}

#[test]
fn a_shard_is_as_long_as_its_inline_bodies_and_no_delete_lengthens_it() {
    let mut shard = Stored::shard();
    let size = |shard: &mut Stored| shard.host.object().stat().unwrap().size;
    let delete =
        |shard: &mut Stored, key| shard.call(index::DELETE, (target(key), None, Conditions::default()));
    for (key, length, total) in [("a", 100, 100), ("b", 200, 300), ("c", 50, 350), ("b", 20, 170)] {
        let details = Details { inline: vec![1; length].into(), ..Details::default() };
        shard.call(index::PUT, (target(key), None, version(details)));
        assert_eq!(size(&mut shard), total);
    }
    delete(&mut shard, "a");
    assert_eq!(size(&mut shard), 70);

    // The first release left every shard empty.
    shard.host.object().truncate(0).unwrap();
    delete(&mut shard, "b");
    assert_eq!(size(&mut shard), 0);
    shard.call(index::COUNT_INLINE, ());
    assert_eq!(size(&mut shard), 50);
}
