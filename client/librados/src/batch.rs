//! The actions of one request, and `rados_read_op_t` and `rados_write_op_t`, which collect them.

use std::ffi::c_int;

use parking_lot::Mutex;
use spirula_client::internal::Outcome;
use spirula_client::{Error, Op, Reply, Result, Step, Timestamp};

use crate::action::{Action, Destination, unexpected};
use crate::guard::{self, unsupported};
use crate::pointers::{Handle, Out};

const OP_FLAG_EXCL: c_int = 1;
const OP_FLAG_FAILOK: c_int = 2;
const OPERATION_BALANCE_READS: c_int = 1;
const OPERATION_FULL_TRY: c_int = 64;
const OPERATION_FULL_FORCE: c_int = 128;
const OPERATION_ORDERSNAP: c_int = 512;

#[derive(Default)]
pub struct Batch {
    pub steps: Vec<Step>,
    /// The object's new mtime, or `None` for the present time.
    pub mtime: Option<Timestamp>,
    pub full_try: bool,
    pub balance_reads: bool,
    pub delivery: Delivery,
}

#[derive(Default)]
pub struct Delivery {
    destinations: Vec<Destination>,
    /// Whether this is a single-op call, which returns its op's count. A compound call returns 0.
    simple: bool,
}

impl<A: Into<Action>> From<A> for Batch {
    fn from(action: A) -> Self {
        let Action { step, destination } = action.into();
        Self {
            steps: vec![step],
            mtime: None,
            full_try: false,
            balance_reads: false,
            delivery: Delivery { destinations: vec![destination], simple: true },
        }
    }
}

impl Batch {
    pub fn may_write(&self) -> bool {
        self.steps.iter().any(may_write)
    }

    /// Ceph answers `ENOENT` for an absent object in two cases where its ops, run in order, would not: when the
    /// request only reads and its first op may fail, and when an op creates the object ahead of a `cmpxattr`.
    fn needs_existing_object(&self) -> bool {
        let mut from_first_write = self.steps.iter().skip_while(|step| !may_write(step));
        match from_first_write.next() {
            None => self.steps.first().is_some_and(|step| step.may_fail),
            Some(_) => from_first_write.any(|step| matches!(step.op, Op::CmpXattr { .. }) && !step.may_fail),
        }
    }
}

fn may_write(step: &Step) -> bool {
    step.op.writes() || matches!(step.op, Op::Call { .. })
}

impl Delivery {
    /// Copies each output to the program. The op that failed, and those that it kept from running, report the request's
    /// error.
    pub fn deliver(mut self, outcome: Outcome) -> Result<usize> {
        let Reply { outputs, error, .. } = match outcome {
            Outcome::Reply(reply) => reply,
            // Only a request of one read goes across shards.
            Outcome::Gathered(read) => {
                let len = self.destinations.pop().ok_or_else(unexpected)?.deliver_gathered(&read)?;
                return Ok(if self.simple { len } else { 0 });
            }
        };
        let (mut outputs, mut last) = (outputs.into_iter(), Ok(0));
        for destination in self.destinations {
            last =
                destination.deliver(outputs.next().ok_or_else(|| error.clone().unwrap_or_else(unexpected)));
        }
        match error {
            Some(error) => Err(error),
            None if self.simple => last,
            None => Ok(0),
        }
    }
}

/// A request being put together.
#[derive(Default)]
pub struct Compound(Mutex<Draft>);

#[derive(Default)]
struct Draft {
    batch: Batch,
    /// The first error in adding an op. Those calls return nothing, so the error is kept and fails the whole request.
    refused: Option<Error>,
}

impl Handle<Compound> {
    pub fn add<A: Into<Action>>(self, action: impl FnOnce() -> Result<A>) {
        self.add_reporting(Out::NOWHERE, action);
    }

    pub fn add_reporting<A: Into<Action>>(self, result: Out<c_int>, action: impl FnOnce() -> Result<A>) {
        let Ok(compound) = self.get() else { return };
        let action = guard::catch(|| Ok(action()?.into().reporting_to(result)));
        let mut draft = compound.0.lock();
        match action {
            Ok(Action { step, destination }) => {
                draft.batch.steps.push(step);
                draft.batch.delivery.destinations.push(destination);
            }
            Err(error) => {
                result.set(-error.errno.0);
                draft.refused.get_or_insert(error);
            }
        }
    }

    /// Sets the flags of the last op that was added. Flags other than `FAILOK` and `EXCL` are advice about caching, and
    /// are ignored.
    pub fn set_flags(self, flags: c_int) {
        let Ok(compound) = self.get() else { return };
        if let Some(step) = compound.0.lock().batch.steps.last_mut() {
            step.may_fail = flags & OP_FLAG_FAILOK != 0;
            if let Op::Create { exclusive } = &mut step.op {
                *exclusive |= flags & OP_FLAG_EXCL != 0;
            }
        }
    }

    /// Takes the request out, and leaves the handle empty so that it can be used again.
    pub fn take(self, mtime: Option<Timestamp>, flags: c_int) -> Result<Batch> {
        let Draft { mut batch, refused } = std::mem::take(&mut *self.get()?.0.lock());
        // `ORDERSNAP` asks for a check, so ignoring it would be unsafe. The flags that are ignored are about tiers and
        // the choice of a nearby copy, or ask for what always holds.
        if flags & OPERATION_ORDERSNAP != 0 {
            return Err(unsupported("LIBRADOS_OPERATION_ORDERSNAP"));
        }
        if batch.needs_existing_object() {
            let Action { step, destination } = Op::AssertExists.into();
            batch.steps.insert(0, step);
            batch.delivery.destinations.insert(0, destination);
        }
        let full_try = flags & (OPERATION_FULL_TRY | OPERATION_FULL_FORCE) != 0;
        let balance_reads = flags & OPERATION_BALANCE_READS != 0;
        refused.map_or(Ok(Batch { mtime, full_try, balance_reads, ..batch }), Err)
    }
}
