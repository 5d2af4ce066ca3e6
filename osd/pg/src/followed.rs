//! What a store records of the maps that it has served under. At each boot, the monitors' history is checked against
//! it.

use std::collections::BTreeSet;

use spirula_osdmap::{Epoch, Fingerprint, MapHash, OsdMap, PoolId};
use spirula_store::{Change, Column, Store, StoreError};

use crate::shard;

/// Release 1 never reads this key, so it is written whichever release the map requires.
pub const KEY: &[u8] = b"M";

/// Records a map. Call it before any worker is given that map. A crash keeps a prefix of the writes, so the store
/// then never holds anything from a later map than the one that it names.
pub fn note(store: &dyn Store, map: &OsdMap) -> Result<(), StoreError> {
    let Fingerprint { epoch, hash, is_chained } = map.fingerprint();
    let value = [&epoch.0.to_be_bytes()[..], &hash.0.to_be_bytes(), &[is_chained.into()]].concat();
    store.write(vec![(Column::Log, Change::Put(KEY.to_vec(), value.into()))])
}

/// The last map that was noted. `None` for a store that is new, or that only release 1 has used.
pub fn last_map(store: &dyn Store) -> Result<Option<Fingerprint>, StoreError> {
    let damaged = || StoreError::Damaged("the record of its last map is malformed".to_owned());
    store.get(Column::Log, KEY)?.map(|value| decode(&value).ok_or_else(damaged)).transpose()
}

fn decode(value: &[u8]) -> Option<Fingerprint> {
    let (epoch, rest) = value.split_first_chunk()?;
    let (hash, rest) = rest.split_first_chunk()?;
    let (epoch, hash) = (Epoch(u32::from_be_bytes(*epoch)), MapHash(u64::from_be_bytes(*hash)));
    Some(Fingerprint { epoch, hash, is_chained: *rest.first()? != 0 })
}

/// The pools that the store has shards of.
pub fn pools(store: &dyn Store) -> Result<Vec<PoolId>, StoreError> {
    let pools: BTreeSet<_> = shard::list(store)?.into_iter().map(|id| id.pg.pool).collect();
    Ok(pools.into_iter().collect())
}
