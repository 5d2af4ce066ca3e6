//! The words in which scripted tests tell their stories.

use bytes::Bytes;
use spirula_objecter::Submission;
use spirula_ops::{ObjectRequest, Op, Output, PgState, Reply, RequestId};
use spirula_osdmap::{ClientId, ObjectId, OsdId, PgId};

use crate::cluster::{Node, Osd, plain_request};
use crate::{Shape, Sim, check};

pub fn object(name: &str) -> ObjectId {
    ObjectId::new(b"", name.as_bytes()).expect("the name is valid")
}

/// A request that is on its way.
pub struct Sent<'a> {
    sim: &'a mut Sim,
    pub id: RequestId,
}

impl Sent<'_> {
    #[track_caller]
    pub fn answer(self) -> Reply {
        self.sim.answer(self.id)
    }

    /// Runs until it has succeeded, and returns the output of its last op.
    #[track_caller]
    pub fn acknowledged(self) -> Output {
        let mut reply = self.answer();
        assert_eq!(reply.error, None);
        reply.outputs.pop().expect("a request has an op")
    }
}

impl Sim {
    pub fn erasure(k: u8, m: u8) -> Self {
        Shape::erasure(k, m).start()
    }

    pub fn send(&mut self, client: ClientId, request: ObjectRequest) -> Sent<'_> {
        Sent { id: self.submit(client, Submission::Object { pool: self.pool, request }), sim: self }
    }

    pub fn request(&mut self, name: &str, ops: impl IntoIterator<Item = Op>) -> Sent<'_> {
        let mut request = plain_request(&object(name), ops);
        request.snap_context = self.snap_context();
        self.send(Self::CLIENT, request)
    }

    pub fn write(&mut self, name: &str, data: &[u8]) -> Sent<'_> {
        self.request(name, [Op::WriteFull { data: Bytes::copy_from_slice(data) }])
    }

    #[track_caller]
    pub fn read(&mut self, name: &str) -> Vec<u8> {
        match self.request(name, [Op::Read { offset: 0, length: 0 }]).acknowledged() {
            Output::Data(data) => data.into(),
            other => panic!("a read returned {other:?}"),
        }
    }

    /// The pool's first PG, which in most stories is its only one.
    pub fn pg(&self) -> PgId {
        PgId { pool: self.pool, seed: 0 }
    }

    /// The OSD at a position of the PG's acting set.
    #[track_caller]
    pub fn holder(&self, position: usize) -> OsdId {
        self.map()
            .mapping(self.pg())
            .and_then(|mapping| mapping.acting[position])
            .expect("the position is filled")
    }

    #[track_caller]
    pub fn primary(&self) -> OsdId {
        self.map().mapping(self.pg()).and_then(|mapping| mapping.primary).expect("there is a primary").osd
    }

    pub fn is(&self, pg: PgId, state: PgState) -> bool {
        self.stats(pg).is_some_and(|stats| stats.state.contains(&state))
    }

    #[track_caller]
    pub fn until(&mut self, state: PgState) -> &mut Self {
        self.run_until(&format!("the PG is {state:?}"), |sim| sim.is(sim.pg(), state))
    }

    /// Holds back what the primary sends to the other positions, until it crashes or [`Self::heal`].
    pub fn deliver_only_to(&mut self, positions: impl IntoIterator<Item = usize>) -> &mut Self {
        let reached: Vec<OsdId> = positions.into_iter().map(|position| self.holder(position)).collect();
        let primary = self.primary();
        for osd in self.osd_ids().into_iter().filter(|osd| !reached.contains(osd)) {
            self.world.block(Node::Osd(primary), Node::Osd(osd));
        }
        self
    }

    /// Kills OSDs at one instant, with all that they had not synced. Returns once a map shows them down.
    pub fn crash(&mut self, osds: impl IntoIterator<Item = OsdId>) -> &mut Self {
        let crash = |osd| self.with_osd(osd, |osd, world| osd.crash(world, 0.0));
        let runs: Vec<_> = osds.into_iter().filter_map(crash).collect();
        runs.iter().for_each(|run| _ = self.mark_down(*run, true));
        self.run_until("they are marked down", |sim| runs.iter().all(|run| !sim.map().is_up(run.osd)))
    }

    pub fn crash_primary(&mut self) -> &mut Self {
        self.crash([self.primary()])
    }

    /// Returns once it serves.
    pub fn restart(&mut self, osd: OsdId) -> &mut Self {
        self.with_osd(osd, Osd::start);
        self.run_until("the OSD boots", |sim| sim.service(osd).is_some())
    }

    /// Ends every partition and pause, and starts every OSD that is not declared lost. Returns once they serve.
    pub fn heal(&mut self) -> &mut Self {
        self.world.unblock_all();
        for id in self.osd_ids() {
            let is_lost = self.map().osd(id).is_some_and(|osd| osd.lost_at > osd.up_from);
            self.with_osd(id, |osd, world| {
                osd.resume(world);
                if !is_lost {
                    osd.start(world);
                }
            });
        }
        self.run_until("they serve", |sim| {
            sim.osd_ids().into_iter().all(|id| sim.is_off(id) || sim.service(id).is_some())
        })
    }

    /// The end of every story: the cluster heals, and every answer and every disk must agree with the model.
    #[track_caller]
    pub fn verify(&mut self) -> &mut Self {
        check::verify(self.heal());
        self
    }
}
