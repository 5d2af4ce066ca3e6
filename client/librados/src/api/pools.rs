//! Listing, finding, making and deleting pools.

use std::ffi::c_int;

use serde_json::Value;
use spirula_client::{Errno, Error, Pool, PoolId, Result};
use spirula_commands::{OsdPoolCreate, OsdPoolRm, PgFilter, PgLsByPool};
use spirula_osdmap::{Layout, OsdMap};

use super::strings::fill_what_fits;
use crate::guard::{self, count, status, unsupported};
use crate::pointers::{Handle, Len, Out, OutBuffer, Text};
use crate::session::Rados;

/// The owner that every pool has had since Ceph dropped owners.
const NO_AUID: u64 = u64::MAX;

pub fn named(cluster: Handle<Rados>, name: Text) -> Result<Pool> {
    let session = cluster.session()?;
    session.engine.wait(session.cluster.pool(name.str()?))
}

pub fn numbered(cluster: Handle<Rados>, id: i64) -> Result<Pool> {
    let session = cluster.session()?;
    let id = u32::try_from(id).map_err(|_| Error::new(Errno::ENOENT, format!("there is no pool {id}")))?;
    session.engine.wait(session.cluster.pool_by_id(PoolId(id)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_list(cluster: Handle<Rados>, buffer: OutBuffer, len: Len) -> c_int {
    count(|| {
        let map = cluster.session()?.latest_map()?;
        fill_what_fits(&buffer.of(len), map.pools.values().map(|pool| &pool.name))
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_lookup(cluster: Handle<Rados>, name: Text) -> i64 {
    guard::catch(|| named(cluster, name))
        .map_or_else(|error| (-error.errno.0).into(), |pool| pool.id().0.into())
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_reverse_lookup(
    cluster: Handle<Rados>,
    id: i64,
    buffer: OutBuffer,
    len: Len,
) -> c_int {
    count(|| buffer.of(len).fill_text(&numbered(cluster, id)?.info()?.name))
}

/// There are no tiers, so each pool is its own base.
#[unsafe(no_mangle)]
extern "C" fn rados_pool_get_base_tier(cluster: Handle<Rados>, id: i64, base: Out<i64>) -> c_int {
    status(|| numbered(cluster, id).map(|_| base.set(id)))
}

#[unsafe(no_mangle)]
extern "C" fn rados_inconsistent_pg_list(
    cluster: Handle<Rados>,
    id: i64,
    buffer: OutBuffer,
    len: Len,
) -> c_int {
    count(|| {
        let name = numbered(cluster, id)?.info()?.name;
        let filter = PgFilter { pool: name.into(), ..PgFilter::default() };
        let answer = cluster.session()?.ask(&PgLsByPool { filter }.to_json())?;
        let pgs = answer["pg_stats"].as_array().into_iter().flatten();
        let bad = pgs.filter(|pg| pg["state"].as_str().is_some_and(|state| state.contains("inconsistent")));
        fill_what_fits(&buffer.of(len), bad.filter_map(|pg| pg["pgid"].as_str()))
    })
}

/// Builds the command that creates a pool. The librados call names no layout, so it copies that of the oldest pool,
/// which the operator chose and the cluster can place.
fn creation(map: &OsdMap, name: &str) -> Value {
    let mut command = OsdPoolCreate { pool: name.to_owned(), ..Default::default() };
    let Some(model) = map.pools.values().next() else { return command.to_json() };
    match model.layout {
        Layout::Replicated { size } => {
            command.size = Some(size.into());
            command.crush_failure_domain = Some(model.failure_domain.into());
        }
        Layout::Erasure { .. } => {
            command.pool_type = Some("erasure".to_owned());
            command.erasure_code_profile = model.profile.clone();
        }
    }
    command.to_json()
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_create(cluster: Handle<Rados>, name: Text) -> c_int {
    status(|| {
        let (session, name) = (cluster.session()?, name.str()?);
        let map = session.latest_map()?;
        if map.pool_named(name).is_some() || session.ask(&creation(&map, name))?["created"] == false {
            return Err(Error::new(Errno::EEXIST, format!("pool {name:?} already exists")));
        }
        Ok(())
    })
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_create_with_all(cluster: Handle<Rados>, name: Text, auid: u64, rule: u8) -> c_int {
    match (auid, rule) {
        (NO_AUID, 0) => rados_pool_create(cluster, name),
        _ => status(|| cluster.session().and(Err(unsupported("a pool with an owner or a CRUSH rule")))),
    }
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_create_with_auid(cluster: Handle<Rados>, name: Text, auid: u64) -> c_int {
    rados_pool_create_with_all(cluster, name, auid, 0)
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_create_with_crush_rule(cluster: Handle<Rados>, name: Text, rule: u8) -> c_int {
    rados_pool_create_with_all(cluster, name, NO_AUID, rule)
}

#[unsafe(no_mangle)]
extern "C" fn rados_pool_delete(cluster: Handle<Rados>, name: Text) -> c_int {
    status(|| {
        let name = name.str()?;
        let command = OsdPoolRm::confirmed(name);
        if cluster.session()?.ask(&command.to_json())?["removed"] == false {
            return Err(Error::new(Errno::ENOENT, format!("there is no pool {name:?}")));
        }
        Ok(())
    })
}
