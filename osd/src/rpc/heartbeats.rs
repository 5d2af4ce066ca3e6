//! Answers heartbeats, for as long as the run that they name makes progress.

use std::future::ready;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use spirula_proto::pb::osd::heartbeats_server::Heartbeats;
use spirula_proto::pb::osd::{Empty, Run};
use tonic::{Request, Response, Status, Streaming};

use crate::osd::Osd;
use crate::peers::run_from_wire;
use crate::serving::CurrentRun;

pub struct HeartbeatService {
    pub osd: Arc<Osd>,
    pub current: CurrentRun,
}

#[tonic::async_trait]
impl Heartbeats for HeartbeatService {
    type PingStream = BoxStream<'static, Result<Empty, Status>>;

    async fn ping(&self, request: Request<Streaming<Run>>) -> Result<Response<Self::PingStream>, Status> {
        let (osd, current) = (self.osd.clone(), self.current.clone());
        let is_healthy = move |run: &Run| {
            let timeout = osd.settings().hang_timeout;
            let asked = current.get().filter(|serving| serving.state.run == run_from_wire(*run));
            ready(asked.is_some_and(|serving| serving.state.watchdogs.hung(timeout).is_none()))
        };
        Ok(Response::new(request.into_inner().try_filter(is_healthy).map_ok(|_| Empty {}).boxed()))
    }
}
