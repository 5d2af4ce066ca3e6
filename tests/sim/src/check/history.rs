//! What clients asked of each object, and what they were told.

use std::collections::BTreeMap;
use std::fmt;
use std::ops::RangeInclusive;

use spirula_objecter::Submission;
use spirula_ops::{Errno, ObjectRequest, Output, Reply, RequestId};
use spirula_osdmap::{Epoch, ObjectId, OsdMap, PoolId};

use crate::trace::Short;

#[derive(Clone, Debug)]
pub enum Act {
    Request {
        request: ObjectRequest,
        reply: Reply,
        /// It was sent more than once, so a refusal says nothing of the earlier attempts.
        resent: bool,
    },
    /// A page of a listing covered the object's name.
    Listed { present: bool },
}

#[derive(Clone, Debug)]
pub struct Call {
    pub id: RequestId,
    /// Its submission and its completion, in the order of all such moments.
    pub began: u64,
    pub ended: u64,
    /// The maps that the primary which ran it may have had.
    pub epochs: RangeInclusive<Epoch>,
    pub act: Act,
}

impl fmt::Display for Call {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { id, began, ended, epochs, act } = self;
        write!(f, "[{began}..{ended}] {}:{} in epochs {epochs:?} ", id.client, id.tid.0)?;
        match act {
            Act::Request { request, reply, resent } => {
                let resent = if *resent { " (resent)" } else { "" };
                write!(f, "{}{resent} -> {}", Short(request), Short(reply))
            }
            Act::Listed { present } => write!(f, "listed: {present}"),
        }
    }
}

/// A request that has completed.
pub struct Exchange {
    pub id: RequestId,
    pub began: u64,
    /// The client's map when it was submitted.
    pub epoch: Epoch,
    pub resent: bool,
    pub submission: Submission,
    pub reply: Reply,
}

#[derive(Default)]
pub struct History {
    moments: u64,
    pub objects: BTreeMap<(PoolId, ObjectId), Vec<Call>>,
    /// For runs too long to remember.
    pub is_off: bool,
}

impl History {
    pub fn moment(&mut self) -> u64 {
        self.moments += 1;
        self.moments
    }

    /// Makes an object known, so that listings count as observing it.
    pub fn introduce(&mut self, pool: PoolId, object: &ObjectId) {
        self.objects.entry((pool, object.clone())).or_default();
    }

    /// The version in the latest answer about an object.
    pub fn last_version(&self, pool: PoolId, object: &ObjectId) -> u64 {
        match self.objects.get(&(pool, object.clone())).and_then(|calls| calls.last()) {
            Some(Call { act: Act::Request { reply, .. }, .. }) => reply.version.max(1),
            _ => 1,
        }
    }

    pub fn record(&mut self, exchange: Exchange, latest: &OsdMap) {
        if self.is_off {
            return;
        }
        let Exchange { id, began, epoch, resent, submission, reply } = exchange;
        let ended = self.moment();
        let call = |act| Call { id, began, ended, epochs: epoch..=latest.epoch, act };
        match submission {
            Submission::Object { pool, request } => {
                let calls = self.objects.entry((pool, request.object.clone())).or_default();
                calls.push(call(Act::Request { request, reply, resent }));
            }
            Submission::List { pg, namespace, after, limit } => {
                let Some(pool) = latest.pool(pg.pool) else { return };
                let [Output::Objects { objects, next }] = &reply.outputs[..] else {
                    let is_fenced =
                        reply.error.as_ref().is_some_and(|error| error.errno == Errno::EBLOCKLISTED)
                            && latest.blocklist.contains_key(&id.client);
                    return assert!(is_fenced, "a listing of {pg} failed: {}", Short(&reply));
                };
                let covers = |object: &ObjectId| {
                    pool.pg_of(object) == pg
                        && namespace.as_ref().is_none_or(|namespace| namespace == object.namespace())
                        && after.as_ref().is_none_or(|after| object > after)
                        && next.as_ref().is_none_or(|next| object <= next)
                };
                let belongs = |object: &ObjectId| {
                    covers(object) && self.objects.contains_key(&(pg.pool, object.clone()))
                };
                assert!(
                    objects.len() <= limit as usize
                        && objects.is_sorted_by(|a, b| a < b)
                        && objects.iter().all(belongs)
                        && (next.is_none() || *next > after),
                    "a listing of {limit} in {pg} after {after:?} returned {objects:?} and {next:?}",
                );
                let covered =
                    self.objects.iter_mut().filter(|((pool, object), _)| *pool == pg.pool && covers(object));
                for ((_, object), calls) in covered {
                    calls.push(call(Act::Listed { present: objects.contains(object) }));
                }
            }
        }
    }
}
