//! The copies that take several steps (`exec/copy.rs`), and the acting shards that keep requests waiting for one.
//!
//! A write goes on between two steps only if no acting shard misses its object, because peering takes an acting
//! shard's entry as proof that it has the data. So an acting shard that needs a long copy leaves the acting set, if
//! enough others remain, and returns once it misses nothing. This is Ceph's asynchronous recovery.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use spirula_osdmap::{ObjectId, PgShard};

use crate::active::members::Members;
use crate::context::Context;
use crate::exec::{PartialCopy, Resume};
use crate::version::Version;

struct Copying {
    began: Duration,
    /// Absent while a step has it.
    rest: Option<Box<PartialCopy>>,
    /// The acting shards for which requests wait, once the copy has proved long.
    too_slow: Vec<PgShard>,
}

#[derive(Default)]
pub(super) struct Copies(BTreeMap<ObjectId, Copying>);

impl Copies {
    pub fn contains(&self, object: &ObjectId) -> bool {
        self.0.contains_key(object)
    }

    /// Where the next step on an object starts from. `version` is the object's.
    pub fn resume(
        &mut self,
        cx: &Context,
        members: &mut Members,
        object: &ObjectId,
        version: Version,
    ) -> Resume {
        let (rest, written) =
            (self.0.get_mut(object).and_then(|it| it.rest.take()), members.take_written(object));
        // An acting shard that has lost its copy meanwhile does not wait behind a backfill.
        let is_urgent = members.must_rebuild_first(object, true);
        let goes_on = |rest: &PartialCopy| !is_urgent || rest.targets.iter().any(|at| members.is_acting(*at));
        if let Some((rest, written)) = rest.filter(|rest| goes_on(rest)).zip(written) {
            return Resume::From(rest, written);
        }
        self.0.insert(
            object.clone(),
            Copying { began: cx.env.now.monotonic, rest: None, too_slow: Vec::new() },
        );
        let stamps =
            members.lacking(object).into_iter().map(|(_, has)| has).filter(|has| *has != Version::ZERO);
        Resume::Begin(cx.own.stored.log.writes_to(object, version, stamps.min().unwrap_or(version)))
    }

    /// Keeps a copy until its next step. `is_waited_for` says whether a request cannot run before it ends.
    pub fn pause(
        &mut self,
        cx: &Context,
        members: &mut Members,
        object: &ObjectId,
        rest: Box<PartialCopy>,
        is_waited_for: bool,
    ) {
        let Some(copying) = self.0.get_mut(object) else { return };
        if is_waited_for && cx.env.now.monotonic >= copying.began + cx.env.options.long_copy {
            copying.too_slow = rest.targets.iter().copied().filter(|at| members.is_acting(*at)).collect();
        }
        copying.rest = Some(rest);
        members.note_writes_to(object);
    }

    pub fn end(&mut self, members: &mut Members, object: &ObjectId) {
        self.0.remove(object);
        members.take_written(object);
    }

    pub fn too_slow(&self) -> BTreeSet<PgShard> {
        self.0.values().flat_map(|copying| &copying.too_slow).copied().collect()
    }
}
