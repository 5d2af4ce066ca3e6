//! Keeps keys and pools to the limits that the map gives them. Each OSD that is up and in allows an equal part.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_ops::{RequestId, Tid};
use spirula_osdmap::{ClientId, OsdMap, PoolId, RateLimit, RateLimiter};
use tokio::sync::watch;

/// How long after its wait a request that was counted and dropped may be sent again.
const PREPAID_FOR: Duration = Duration::from_secs(60);
const MAX_PREPAID: usize = 8192;

#[derive(Default)]
pub struct Limits {
    /// Most clusters have no limits, and then requests take no lock here.
    is_any_set: AtomicBool,
    state: Mutex<State>,
    changes: watch::Sender<()>,
}

#[derive(Default)]
struct State {
    keys: BTreeMap<String, RateLimiter>,
    pools: BTreeMap<PoolId, RateLimiter>,
    osds: u64,
    /// The last request of each client that was counted and then dropped, and until when its resend is free.
    prepaid: BTreeMap<ClientId, (Prepaid, Duration)>,
}

type Prepaid = (Tid, PoolId, (u64, u64));

impl Limits {
    pub fn follow(&self, map: &OsdMap) {
        let state = &mut *self.state.lock();
        state.osds = map.osds.values().filter(|osd| osd.up && osd.is_in()).count().max(1) as u64;
        let pools =
            map.pools.values().filter(|pool| !pool.qos.is_unlimited()).map(|pool| (pool.id, pool.qos));
        if update(&mut state.keys, &map.key_qos) | update(&mut state.pools, &pools.collect()) {
            self.changes.send_replace(());
        }
        self.is_any_set.store(!state.keys.is_empty() || !state.pools.is_empty(), Relaxed);
    }

    pub fn is_any_set(&self) -> bool {
        self.is_any_set.load(Relaxed)
    }

    /// Counts operations and bytes. If they are over a limit, it returns the wait that makes up for that.
    pub fn take(&self, key: &str, pool: PoolId, (ops, bytes): (u64, u64), now: Duration) -> Option<Delay> {
        let State { keys, pools, osds, .. } = &mut *self.state.lock();
        let limiters = keys.get_mut(key).into_iter().chain(pools.get_mut(&pool));
        let waits = limiters.map(|limiter| limiter.take(ops * *osds, bytes.saturating_mul(*osds), now));
        let wait = waits.max().filter(|wait| !wait.is_zero())?;
        let (changes, limits) = (self.changes.subscribe(), limits_of(keys, pools, key, pool));
        Some(Delay { until: now.saturating_add(wait), changes, pool, limits })
    }

    /// Whether earlier requests have left a longer wait than `least` to make up.
    pub fn has_debt_over(&self, least: Duration, key: &str, pool: PoolId, now: Duration) -> bool {
        self.take(key, pool, (0, 0), now).is_some_and(|delay| delay.until > now + least)
    }

    /// Counts a request that is about to be dropped, so that it has its place among those that wait. Otherwise clients
    /// that keep the debt high could shut it out for ever.
    pub fn prepay(
        &self,
        id: RequestId,
        key: &str,
        pool: PoolId,
        usage: (u64, u64),
        now: Duration,
    ) -> Option<Delay> {
        let delay = self.take(key, pool, usage, now);
        let until = delay.as_ref().map_or(now, |delay| delay.until).saturating_add(PREPAID_FOR);
        let prepaid = &mut self.state.lock().prepaid;
        prepaid.retain(|_, (_, until)| now < *until);
        if prepaid.len() < MAX_PREPAID {
            prepaid.insert(id.client, ((id.tid, pool, usage), until));
        }
        delay
    }

    /// Whether this is the resend of a request that has been counted and has waited. It is true only once.
    pub fn redeem(&self, id: RequestId, pool: PoolId, usage: (u64, u64), now: Duration) -> bool {
        let prepaid = &mut self.state.lock().prepaid;
        let is_paid = prepaid.get(&id.client).is_some_and(|(request, until)| {
            *request == (id.tid, pool, usage) && (until.saturating_sub(PREPAID_FOR)..*until).contains(&now)
        });
        is_paid && prepaid.remove(&id.client).is_some()
    }

    /// Returns false if the wait ended early because its limits changed, which also forgot what was counted.
    pub async fn wait(&self, key: &str, mut delay: Delay, now: Duration) -> bool {
        let changed = async {
            while delay.changes.changed().await.is_ok() {
                let state = self.state.lock();
                if limits_of(&state.keys, &state.pools, key, delay.pool) != delay.limits {
                    break;
                }
            }
        };
        tokio::time::timeout(delay.until.saturating_sub(now), changed).await.is_err()
    }
}

pub struct Delay {
    until: Duration,
    changes: watch::Receiver<()>,
    pool: PoolId,
    limits: [Option<RateLimit>; 2],
}

fn limits_of(
    keys: &BTreeMap<String, RateLimiter>,
    pools: &BTreeMap<PoolId, RateLimiter>,
    key: &str,
    pool: PoolId,
) -> [Option<RateLimit>; 2] {
    [keys.get(key), pools.get(&pool)].map(|limiter| limiter.map(RateLimiter::limit))
}

/// Returns whether anything changed.
fn update<K: Ord + Clone>(limiters: &mut BTreeMap<K, RateLimiter>, limits: &BTreeMap<K, RateLimit>) -> bool {
    let mut has_changed = limiters.extract_if(.., |name, _| !limits.contains_key(name)).count() > 0;
    for (name, limit) in limits {
        has_changed |= limiters.entry(name.clone()).or_default().set_limit(*limit);
    }
    has_changed
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use futures::FutureExt;
    use spirula_osdmap::{Osd, OsdId, Weight};

    use super::*;

    const POOL: PoolId = PoolId(1);
    const NOW: Duration = Duration::ZERO;

    /// Four of its five OSDs are up.
    fn map(keys: &[(&str, u64)]) -> OsdMap {
        let osd = |id| (OsdId(id), Arc::new(Osd { up: id > 0, reweight: Weight::ONE, ..Osd::default() }));
        let keys = keys.iter().map(|(key, bps)| (key.to_string(), RateLimit { iops: 0, bps: *bps }));
        OsdMap { osds: (0..5).map(osd).collect(), key_qos: Arc::new(keys.collect()), ..OsdMap::default() }
    }

    #[test]
    fn a_dropped_request_keeps_its_place_and_passes_once_when_that_has_come() {
        let limits = Limits::default();
        limits.follow(&map(&[("client.a", 4)]));
        let (id, usage) = (RequestId { client: ClientId(1), tid: Tid(1) }, (1, 100));
        limits.take("client.a", POOL, (1, 11), NOW);
        let due = limits.prepay(id, "client.a", POOL, usage, NOW).unwrap().until;
        limits.take("client.a", POOL, (1, 1000), NOW);
        assert!(!limits.redeem(id, POOL, usage, NOW) && !limits.redeem(id, POOL, (1, 101), due));
        assert_eq!([(); 2].map(|()| limits.redeem(id, POOL, usage, due)), [true, false]);
    }

    #[tokio::test]
    async fn a_key_waits_for_this_osds_part_of_its_limit_until_that_limit_changes() {
        let limits = Limits::default();
        limits.follow(&map(&[("client.a", 4)]));
        assert!(limits.take("client.a", POOL, (1, 3601), NOW).is_none());
        assert!(limits.take("client.b", POOL, (1, 1), NOW).is_none());
        let delay = limits.take("client.a", POOL, (1, 1), NOW).unwrap();
        assert_eq!(delay.until, Duration::from_secs(3600));
        let has_debt = |seconds| limits.has_debt_over(Duration::from_secs(seconds), "client.a", POOL, NOW);
        assert_eq!([3600, 3600, 3601].map(has_debt), [true, true, false]);

        let mut waiting = Box::pin(limits.wait("client.a", delay, NOW));
        limits.follow(&map(&[("client.a", 4), ("client.b", 4)]));
        assert_eq!((&mut waiting).now_or_never(), None);
        limits.follow(&map(&[]));
        assert_eq!(waiting.now_or_never(), Some(false));
        assert!(!limits.is_any_set());
    }
}
