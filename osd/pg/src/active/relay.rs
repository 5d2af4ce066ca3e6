//! Listings that the primary's own store cannot give. Any primary-capable shard knows every object, and an
//! order reaches it after the writes that went before, so it lists what the primary would have.

use std::collections::BTreeMap;
use std::time::Duration;

use spirula_ops::limits::MAX_PAGE_ENTRIES;
use spirula_ops::{Request, RequestId, Target};

use super::members::Members;
use crate::context::Context;
use crate::message::{SurveyId, ToReplica};
use crate::version::Version;

pub(crate) struct Relayed {
    pub request: Request,
    pub arrived: Duration,
    /// The head of the log when a shard was asked.
    pub after: Version,
    tries: usize,
}

#[derive(Default)]
pub(crate) struct Relay {
    asked: BTreeMap<u64, Relayed>,
    /// For the next tick, so that a PG in which no shard can list does not spin.
    waiting: Vec<Relayed>,
    last_id: u64,
}

impl Relay {
    pub fn add(&mut self, request: Request, arrived: Duration) {
        self.waiting.push(Relayed { request, arrived, after: Version::ZERO, tries: 0 });
    }

    pub fn tick(&mut self, cx: &mut Context, members: &Members) {
        for Relayed { request, arrived, tries, .. } in std::mem::take(&mut self.waiting) {
            let mut capable = Vec::from_iter(members.acting().map(|(at, _)| at));
            capable.retain(|at| cx.pool.layout.is_primary_capable(at.shard));
            capable.sort_by_key(|at| *at == cx.me());
            let Target::List { after, limit, .. } = &request.target else { continue };
            self.last_id += 1;
            let (id, limit) = (SurveyId::Listing(self.last_id), MAX_PAGE_ENTRIES.min(*limit as usize));
            cx.send_later(
                capable[tries % capable.len()],
                ToReplica::Survey { id, after: after.clone(), limit },
            );
            let after = cx.own.stored.log.head();
            self.asked.insert(self.last_id, Relayed { request, arrived, after, tries: tries + 1 });
        }
    }

    pub fn take(&mut self, id: u64) -> Option<Relayed> {
        self.asked.remove(&id)
    }

    pub fn retry(&mut self, relayed: Relayed) {
        self.waiting.push(relayed);
    }

    pub fn requests(&self) -> impl Iterator<Item = (RequestId, Duration)> {
        self.asked.values().chain(&self.waiting).map(|relayed| (relayed.request.id, relayed.arrived))
    }
}
