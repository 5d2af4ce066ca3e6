//! Checks each of a client's requests against its capabilities, before any PG sees it.

use std::sync::Arc;

use spirula_auth::{Access, Service};
use spirula_cls::Registry;
use spirula_net::Peer;
use spirula_ops::{Errno, Error, Op, OpKind, Request, Target};
use spirula_proto::client::Malformed;
use tonic::Status;

use crate::osd::Osd;
use crate::run_state::{RunState, within_catch_up};

pub struct CapsCheck {
    pub caller: Arc<Peer>,
    pub osd: Arc<Osd>,
    pub state: Arc<RunState>,
}

impl CapsCheck {
    /// Turns a request that is not allowed into its refusal. The outer error ends the stream.
    pub async fn authorize(
        &self,
        request: Result<Request, Malformed>,
    ) -> Result<Result<Request, Malformed>, Status> {
        let request = match request {
            Ok(request) if !self.caller.rights.osd.everywhere().covers(Access::ALL) => request,
            settled => return Ok(settled),
        };
        let mut verdict = self.check(&request);
        if verdict.is_err() {
            // The client may have a newer map, in which the pool is new or has a new name.
            within_catch_up(self.osd.id, request.epoch, self.state.wait_for_map(request.epoch)).await?;
            verdict = self.check(&request);
        }
        let tid = request.id.tid;
        if let Err(error) = &verdict {
            tracing::debug!(client = %request.id.client, tid = tid.0, pg = %request.pg, %error, "refusing a request");
        }
        Ok(verdict.map(|()| request).map_err(|error| Malformed { tid, error }))
    }

    fn check(&self, request: &Request) -> Result<(), Error> {
        let rights = &self.caller.rights;
        let (needed, namespace, name) = match &request.target {
            Target::List { namespace, .. } => (Access::READ, namespace.as_deref(), None),
            Target::Shard(it) => (Access::READ, Some(it.object.namespace()), Some(it.object.name())),
            Target::Object(it) => {
                let needs = it.steps.iter().map(|step| needs(&step.op, &self.osd.classes));
                let needed = needs.reduce(|all, next| all | next).unwrap_or(Access::READ);
                (needed, Some(it.object.namespace()), Some(it.object.name()))
            }
        };
        if rights.osd.everywhere().covers(needed) {
            return Ok(());
        }
        let map = self.state.map();
        let Some(pool) = map.pool(request.pg.pool) else {
            return Err(Error::new(Errno::ENOENT, format!("pool {} does not exist", request.pg.pool)));
        };
        if rights.osd.at(&pool.name, namespace, name).covers(needed) {
            return Ok(());
        }
        let part = match namespace {
            None => "every namespace of ".to_owned(),
            Some([]) => String::new(),
            Some(namespace) => format!("namespace {:?} of ", String::from_utf8_lossy(namespace)),
        };
        Err(rights.refusal(
            Errno::EPERM,
            &format!("do that in {part}pool {:?}", pool.name),
            Service::Osd,
            needed,
        ))
    }
}

fn needs(op: &Op, classes: &Registry) -> Access {
    match op.kind() {
        OpKind::Call { class, method } => match classes.find(class, method).map(|method| method.access()) {
            Some(spirula_cls::Access::Write) => Access::CLASS_WRITE,
            Some(spirula_cls::Access::Read) | None => Access::CLASS_READ,
        },
        // A watch is stored in its object, which is a write, and receives what others send, which is a read.
        OpKind::Watch | OpKind::WatchPing => Access::READ | Access::WRITE,
        OpKind::Add | OpKind::Discard => Access::WRITE,
        OpKind::Read => Access::READ,
    }
}
