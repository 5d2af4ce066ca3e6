//! The next state, while a round works it out. It copies only what it changes, so a clone is a cheap undo point.

use std::collections::BTreeMap;
use std::sync::Arc;

use spirula_osdmap::{Epoch, Incremental, Osd, OsdId, OsdMap, Pool, PoolId, Timestamp};
use tracing::info;

use crate::state::{CompletedRequest, Records};
use crate::{Options, Proposal, Quorum, State};

#[derive(Clone)]
pub(crate) struct Draft<'a> {
    pub base: &'a State,
    pub options: &'a Options,
    pub quorum: &'a Quorum,
    pub wall: Timestamp,
    /// The next map. It keeps the base's epoch until the draft is finished.
    pub map: Arc<OsdMap>,
    pub records: Arc<Records>,
    pub keys: BTreeMap<String, Option<Arc<str>>>,
    pub trim_to: Option<Epoch>,
}

impl<'a> Draft<'a> {
    pub fn new(base: &'a State, options: &'a Options, quorum: &'a Quorum, wall: Timestamp) -> Self {
        let (map, records) = (base.map().clone(), base.records.clone());
        Self { base, options, quorum, wall, map, records, keys: BTreeMap::new(), trim_to: None }
    }

    /// The epoch in which the draft's changes will show.
    pub fn epoch(&self) -> Epoch {
        self.base.map().epoch.next()
    }

    pub fn map_mut(&mut self) -> &mut OsdMap {
        Arc::make_mut(&mut self.map)
    }

    pub fn records_mut(&mut self) -> &mut Records {
        Arc::make_mut(&mut self.records)
    }

    /// The caller must have checked that the OSD exists.
    pub fn osd_mut(&mut self, id: OsdId) -> &mut Osd {
        Arc::make_mut(self.map_mut().osds.get_mut(&id).expect("the OSD was looked up before"))
    }

    /// The caller must have checked that the pool exists.
    pub fn pool_mut(&mut self, id: PoolId) -> &mut Pool {
        Arc::make_mut(self.map_mut().pools.get_mut(&id).expect("the pool was looked up before"))
    }

    pub fn mark_down(&mut self, id: OsdId, why: &str) {
        if self.map.is_up(id) {
            let epoch = self.epoch();
            info!("marking {id} down in epoch {epoch}: {why}");
            let osd = self.osd_mut(id);
            (osd.up, osd.down_at) = (false, epoch);
        }
    }

    /// Returns the proposal, if anything changed, and the newest epoch once that is applied.
    pub fn finish(mut self, mut completed_requests: Vec<CompletedRequest>) -> (Option<Proposal>, Epoch) {
        let old = self.base.map();
        if !Arc::ptr_eq(&self.map, old) && self.map.may_remap(old) {
            self.drop_useless_pg_temp();
        }
        let map = (self.map != *old).then(|| {
            let (wall, map) = (self.wall, self.map_mut());
            map.epoch = old.epoch.next();
            map.chain_to(old, wall);
            Incremental::between(old, &self.map)
        });
        let epoch = self.map.epoch;
        let records = Some(self.records).filter(|records| *records != self.base.records);
        let Self { keys, trim_to, .. } = self;
        if map.is_none()
            && records.is_none()
            && trim_to.is_none()
            && keys.is_empty()
            && completed_requests.is_empty()
        {
            return (None, epoch);
        }
        completed_requests.iter_mut().for_each(|completed| completed.reply.epoch = epoch);
        let completed_requests = completed_requests.into_iter().map(Arc::new).collect();
        (
            Some(Proposal {
                base: self.base.version(),
                first_map: None,
                map,
                trim_to,
                records,
                keys,
                completed_requests,
            }),
            epoch,
        )
    }

    fn drop_useless_pg_temp(&mut self) {
        let placer = self.map.placer();
        let useless = self.map.pg_temp.iter().filter(|(pg, acting)| {
            let someone_is_up = acting.iter().flatten().any(|osd| self.map.is_up(*osd));
            // After a pool shrinks, an entry that is too long can yield the up set, and then no primary would ask for
            // its removal.
            let is_too_long = self.map.pool(pg.pool).is_some_and(|pool| acting.len() > pool.layout.size());
            !someone_is_up || is_too_long || placer.mapping(**pg).is_none_or(|mapping| mapping.up == **acting)
        });
        for pg in useless.map(|(pg, _)| *pg).collect::<Vec<_>>() {
            Arc::make_mut(&mut self.map_mut().pg_temp).remove(&pg);
        }
    }
}
