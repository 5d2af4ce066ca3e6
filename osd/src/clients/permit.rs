//! Holds each of a client's requests to its capabilities, before any PG sees it.

use std::sync::Arc;

use spirula_auth::{Access, Service};
use spirula_cls::Registry;
use spirula_net::Peer;
use spirula_ops::{Errno, Error, Op, Request, Target};
use spirula_proto::client::Malformed;
use tonic::Status;

use crate::serving::{Osd, Serving};

pub struct Permit {
    pub caller: Arc<Peer>,
    pub osd: Arc<Osd>,
}

impl Permit {
    /// Turns a request that is not allowed into its refusal. The outer error ends the stream.
    pub async fn screen(
        &self,
        request: Result<Request, Malformed>,
        serving: &Serving,
    ) -> Result<Result<Request, Malformed>, Status> {
        let request = match request {
            Ok(request) if !self.caller.rights.osd.everywhere().covers(Access::ALL) => request,
            settled => return Ok(settled),
        };
        let mut verdict = self.check(&request, serving);
        if verdict.is_err() {
            // The pool may be new, or have a new name.
            verdict = self.check(&request, &*self.osd.serving_at(request.epoch).await?);
        }
        let tid = request.id.tid;
        Ok(verdict.map(|()| request).map_err(|error| Malformed { tid, error }))
    }

    fn check(&self, request: &Request, serving: &Serving) -> Result<(), Error> {
        let rights = &self.caller.rights;
        let (needed, namespace, name) = match &request.target {
            Target::List { namespace, .. } => (Access::READ, namespace.as_deref(), None),
            Target::Object(it) => {
                let needs = it.steps.iter().map(|step| needs(&step.op, &self.osd.classes));
                let needed = needs.reduce(|all, next| all | next).unwrap_or(Access::READ);
                (needed, Some(it.object.namespace()), Some(it.object.name()))
            }
        };
        if rights.osd.everywhere().covers(needed) {
            return Ok(());
        }
        let map = serving.map.borrow();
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
    match op {
        Op::Call { class, method, .. } => match classes.find(class, method).map(|method| method.access()) {
            Some(spirula_cls::Access::Write) => Access::CLASS_WRITE,
            Some(spirula_cls::Access::Read) | None => Access::CLASS_READ,
        },
        // A watch is stored in its object, and hears what others send.
        Op::Watch { .. } | Op::WatchPing { .. } | Op::Unwatch { .. } => Access::READ | Access::WRITE,
        op if op.writes() => Access::WRITE,
        _ => Access::READ,
    }
}
