//! Object names, and the PGs and hash ranges that they fall into.

use proptest::prelude::*;
use spirula_osdmap::{BadName, Epoch, MAX_NAME, ObjectId, Pool};

use crate::{POOL, erasure};

fn pool(pg_num: u32) -> Pool {
    Pool::new(POOL, "data", Epoch(1), erasure(2, 1), pg_num)
}

fn part(least: usize) -> impl Strategy<Value = Vec<u8>> {
    prop::collection::vec(1..=u8::MAX, least..12)
}

#[test]
fn the_spans_of_a_pool_tile_the_hashes() {
    for pg_num in (1..70).chain([1000, 4096, Pool::MAX_PGS - 1, Pool::MAX_PGS]) {
        let pool = pool(pg_num);
        let mut spans: Vec<_> = pool.pgs().map(|pg| pool.span_of(pg)).collect();
        spans.sort_by_key(|span| *span.start());
        let end = spans.iter().fold(0, |next, span| {
            assert_eq!(u64::from(*span.start()), next, "with {pg_num} PGs");
            u64::from(*span.end()) + 1
        });
        assert_eq!(end, 1 << 32, "with {pg_num} PGs");
    }
}

/// If this fails, a release would look for existing objects in the wrong PG.
#[test]
fn golden_hashes() {
    let hash =
        |namespace: &str, name: &str| ObjectId::new(namespace.as_bytes(), name.as_bytes()).unwrap().hash();
    assert_eq!(
        [hash("", "a"), hash("", "résumé 1.pdf"), hash("ns", "a")],
        [0x8c2a_36e1, 0x3529_9db7, 0x3522_838d]
    );
}

#[test]
fn bad_names_are_refused() {
    assert_eq!(ObjectId::new(b"", b""), Err(BadName::Empty));
    assert_eq!(ObjectId::new(b"a\0", b"b"), Err(BadName::Nul { part: "namespace" }));
    assert!(ObjectId::new(b"", &[b'x'; MAX_NAME]).is_ok());
    assert!(matches!(ObjectId::new(b"", &[b'x'; MAX_NAME + 1]), Err(BadName::TooLong { .. })));
}

proptest! {
    #[test]
    fn an_object_lies_in_the_span_of_its_pg(name in part(1), pg_num in 1..5000_u32) {
        let (pool, object) = (pool(pg_num), ObjectId::new(b"", &name).unwrap());
        let pg = pool.pg_of(&object);
        prop_assert!(pg.seed < pg_num);
        prop_assert!(pool.span_of(pg).contains(&object.hash().reverse_bits()));
    }

    #[test]
    fn an_id_keeps_its_parts(namespace in part(0), locator in part(1), name in part(1)) {
        let id = ObjectId::with_locator(&namespace, &locator, &name).unwrap();
        prop_assert_eq!((id.namespace(), id.name()), (&namespace[..], &name[..]));
        prop_assert_eq!(id.hash(), ObjectId::new(&namespace, &locator).unwrap().hash());
        prop_assert_eq!(ObjectId::from_bytes(id.as_bytes()), Ok(id));
    }

    #[test]
    fn ids_sort_by_reversed_hash(a in part(1), b in part(1)) {
        let [a, b] = [a, b].map(|name| ObjectId::new(b"", &name).unwrap());
        prop_assert!(a.hash() == b.hash() || (a < b) == (a.hash().reverse_bits() < b.hash().reverse_bits()));
    }

    #[test]
    fn a_damaged_id_is_refused(name in part(1), at: prop::sample::Index, flip in 1..=u8::MAX) {
        let mut bytes = ObjectId::new(b"ns", &name).unwrap().as_bytes().to_vec();
        prop_assert!(ObjectId::from_bytes(&bytes[..at.index(bytes.len())]).is_err());
        *at.get_mut(&mut bytes) ^= flip;
        prop_assert!(ObjectId::from_bytes(&bytes).is_err());
    }
}
