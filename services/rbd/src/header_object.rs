//! An image's header object, and the names of its data objects.

use std::ops::Range;

use spirula_client::wire::{Signature, Wire};
use spirula_client::{Cluster, Errno, Error, Pool, PoolId, Result};
use spirula_rbd_class::header::{self, WORD, Word};

use crate::objects::{ObjectSet, word_of};

#[derive(Clone)]
pub(crate) struct HeaderObject {
    pub pool: Pool,
    pub id: String,
    pub name: String,
}

/// Calls a method of the `rbd` class.
pub(crate) async fn invoke<In: Wire, Out: Wire>(
    pool: &Pool,
    object: &str,
    method: Signature<In, Out>,
    input: In,
) -> Result<Out> {
    pool.invoke(object, &method, &input).await.map_err(|mut error| {
        if error.errno == Errno::EOPNOTSUPP {
            error.message += "; images need a pool with omap, on OSDs that have the rbd class";
        }
        error
    })
}

impl HeaderObject {
    pub fn new(pool: &Pool, id: &str) -> Self {
        Self { pool: pool.clone(), id: id.into(), name: format!("rbd_header.{id}") }
    }

    /// The header of an image in any pool.
    pub async fn locate(cluster: &Cluster, pool: PoolId, id: &str) -> Result<Self> {
        Ok(Self::new(&cluster.pool_by_id(pool).await?, id))
    }

    pub fn cluster(&self) -> &Cluster {
        self.pool.cluster()
    }

    pub fn data_name(&self, object: u64) -> String {
        format!("rbd_data.{}.{object:016x}", self.id)
    }

    /// Calls a method on the header. This works in a full pool, since removing, shrinking and discarding all have to
    /// take the lock and update the header.
    pub async fn call<In: Wire, Out: Wire>(&self, method: Signature<In, Out>, input: In) -> Result<Out> {
        invoke(&self.pool.with_full_try(), &self.name, method, input).await
    }

    pub async fn load(&self) -> Result<header::Header> {
        self.call(header::GET, ())
            .await
            .map_err(|error| if error.errno == Errno::ENOENT { removed() } else { error })
    }

    /// Those of a range's objects that have ever been written, in the image or in a snapshot.
    pub async fn marked(&self, objects: Range<u64>) -> Result<ObjectSet> {
        let mut set = ObjectSet::default();
        let (mut start, end) = (objects.start / WORD, objects.end.div_ceil(WORD));
        let mut more = !objects.is_empty();
        while more {
            let words;
            (words, more) = self.call(header::MARKED, (start, end)).await?;
            for Word { index, bits } in words {
                set.add(Word { index, bits: bits & word_of(index, &objects).bits });
                start = index + 1;
            }
        }
        Ok(set)
    }
}

pub(crate) fn removed() -> Error {
    Error::new(
        Errno::ENOENT,
        "the image is removed, or partly so; if `rbd info` says the same, `rbd rm` finishes that",
    )
}
