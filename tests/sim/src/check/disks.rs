//! Compares what a clean PG's shards have stored with the model.

use std::collections::BTreeMap;

use reed_solomon_erasure::galois_8::ReedSolomon;
use spirula_ops::Usage;
use spirula_osdmap::{Layout, ObjectId, PgShard, Pool, SnapId};
use spirula_pg::inspect::{BodyImage, ShardImage};

use crate::model::{Body, Object};
use crate::trace::Short;

/// The bodies that should be on disk once trimming is done.
pub type Expected<'a> = BTreeMap<(&'a ObjectId, Option<SnapId>), &'a Body>;

pub fn expected<'a>(
    pool: &'a Pool,
    objects: impl Iterator<Item = (&'a ObjectId, &'a Object)>,
) -> Expected<'a> {
    let mut bodies = Expected::new();
    for (id, object) in objects {
        bodies.extend(object.live_clones(&pool.snaps).map(|clone| ((id, Some(clone.id)), &*clone.body)));
        bodies.extend(object.head.as_deref().map(|head| ((id, None), head)));
    }
    bodies
}

pub fn usage(expected: &Expected) -> Usage {
    let clones = expected.keys().filter(|(_, clone)| clone.is_some()).count() as u64;
    let bytes = expected.values().map(|body| body.data.len() as u64).sum();
    Usage { objects: expected.len() as u64 - clones, clones, bytes }
}

/// Each shard must hold exactly its part of the model's encoding. Then every choice of k decodes to the model.
pub fn compare(layout: Layout, expected: &Expected, images: &[(PgShard, ShardImage)]) {
    let encoded: BTreeMap<_, _> =
        expected.iter().map(|(name, body)| (name, encode(layout, &body.data))).collect();
    for (member, image) in images {
        assert!(
            image.orphans.is_empty(),
            "leak: {member} has keys that belong to nothing: {:?}",
            image.orphans
        );
        let mut stored: BTreeMap<_, &BodyImage> = BTreeMap::new();
        for (id, bodies) in &image.objects {
            assert!(!bodies.is_empty(), "leak: {member} keeps a record of {id}, which has no body");
            stored.extend(bodies.iter().map(|body| ((id, body.clone), body)));
        }
        for name in stored.keys() {
            assert!(expected.contains_key(name), "leak: {member} still has {name:?}");
        }
        for (name, body) in expected {
            // A data shard is told of a clone only when its own bytes change, and until then its head stands for it.
            let is_newer = |clone| {
                let known =
                    image.objects.get(name.0).into_iter().flatten().filter_map(|body| body.clone).max();
                !layout.is_primary_capable(member.shard) && Some(clone) > known
            };
            let head = || stored.get(&(name.0, None)).filter(|_| name.1.is_some_and(is_newer));
            let stored = stored.get(name).or_else(head).copied();
            let data = stored.map_or(&[][..], |stored| &stored.data);
            assert!(
                without_padding(data) == without_padding(&encoded[name][usize::from(member.shard.0)]),
                "shard data: {member} has {stored:?} for {name:?}, which should be {}",
                Short(*body),
            );
            let metadata_is_right = if layout.is_primary_capable(member.shard) {
                stored.is_some_and(|stored| {
                    (stored.size, &stored.xattrs, &stored.omap, &stored.omap_header)
                        == (body.data.len() as u64, &body.xattrs, &body.omap, &body.omap_header)
                })
            } else {
                stored
                    .is_none_or(|it| it.xattrs.is_empty() && it.omap.is_empty() && it.omap_header.is_empty())
            };
            assert!(
                metadata_is_right,
                "omap copies: {member} has {stored:?} for {name:?}, which should be {}",
                Short(*body),
            );
        }
    }
}

fn encode(layout: Layout, data: &[u8]) -> Vec<Vec<u8>> {
    let Layout::Erasure { k, m, stripe_unit } = layout else { return vec![data.to_vec()] };
    let (k, unit) = (usize::from(k), stripe_unit as usize);
    let mut shards = vec![vec![0; data.len().div_ceil(k * unit).max(1) * unit]; layout.size()];
    for (index, chunk) in data.chunks(unit).enumerate() {
        shards[index % k][index / k * unit..][..chunk.len()].copy_from_slice(chunk);
    }
    let code = ReedSolomon::new(k, m.into()).expect("the layout is valid");
    code.encode(&mut shards).expect("the shards have one length");
    shards
}

fn without_padding(bytes: &[u8]) -> &[u8] {
    &bytes[..bytes.iter().rposition(|byte| *byte != 0).map_or(0, |last| last + 1)]
}
