//! Answers heartbeats, for as long as the run that they ask after makes progress.

use std::future::ready;
use std::sync::Arc;

use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use spirula_proto::pb::osd::heartbeats_server::Heartbeats;
use spirula_proto::pb::osd::{Empty, Run};
use tonic::{Request, Response, Status, Streaming};

use crate::peers::run_from_wire;
use crate::serving::Osd;

pub struct HeartbeatService(pub Arc<Osd>);

#[tonic::async_trait]
impl Heartbeats for HeartbeatService {
    type PingStream = BoxStream<'static, Result<Empty, Status>>;

    async fn ping(&self, request: Request<Streaming<Run>>) -> Result<Response<Self::PingStream>, Status> {
        let osd = self.0.clone();
        let is_well = move |run: &Run| {
            let timeout = osd.settings().hang_timeout;
            let serving = osd.serving.borrow();
            let asked = serving.as_ref().filter(|serving| serving.run == run_from_wire(*run));
            ready(asked.is_some_and(|serving| serving.board.hung(timeout).is_none()))
        };
        Ok(Response::new(request.into_inner().try_filter(is_well).map_ok(|_| Empty {}).boxed()))
    }
}
