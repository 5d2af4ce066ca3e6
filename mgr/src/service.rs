//! The manager's gRPC service: reports from OSDs, and operators' queries.

use std::sync::Arc;

use serde_json::Value;
use spirula_commands::{MgrCommand, MgrQuery};
use spirula_net::caller;
use spirula_ops::mgr::OsdStats;
use spirula_ops::mon::Run;
use spirula_osdmap::Epoch;
use spirula_proto::packed::unpack;
use spirula_proto::pb::mgr::manager_server::{self, ManagerServer};
use spirula_proto::pb::mgr::{Answer, Closed, CommandRequest, Statistics};
use tonic::service::Routes;
use tonic::{Request, Response, Status, Streaming};

use crate::disruptions::DisruptionController;
use crate::manager::Manager;

/// A message must hold an OSD's report on tens of thousands of PGs.
const MAX_MESSAGE: usize = 16 << 20;
const MAX_COMMAND: usize = 64 << 10;

pub fn routes(manager: Arc<Manager>, disruptions: Arc<DisruptionController>) -> Routes {
    Routes::new(ManagerServer::new(Service { manager, disruptions }).max_decoding_message_size(MAX_MESSAGE))
}

struct Service {
    manager: Arc<Manager>,
    disruptions: Arc<DisruptionController>,
}

/// Forgets an OSD's last report however its stream ends, even if the handler is cancelled.
struct Reporter<'a> {
    manager: &'a Manager,
    run: Option<Run>,
}

impl Drop for Reporter<'_> {
    fn drop(&mut self) {
        if let Some(run) = self.run {
            self.manager.forget(run);
        }
    }
}

#[tonic::async_trait]
impl manager_server::Manager for Service {
    async fn report(&self, request: Request<Streaming<Statistics>>) -> Result<Response<Closed>, Status> {
        let caller = caller(&request)?;
        let (mut stream, mut reporter) =
            (request.into_inner(), Reporter { manager: &self.manager, run: None });
        while let Some(message) = stream.message().await? {
            let stats: OsdStats = unpack(&message.stats)?;
            caller.must_be_osd(stats.run.osd)?;
            reporter.run = Some(stats.run);
            self.manager.take_report(stats);
        }
        Ok(Response::new(Closed {}))
    }

    async fn command(&self, request: Request<CommandRequest>) -> Result<Response<Answer>, Status> {
        let (caller, json) = (caller(&request)?, request.into_inner().json);
        if json.len() > MAX_COMMAND {
            return Err(Status::invalid_argument(format!("a command is at most {MAX_COMMAND} bytes")));
        }
        let json: Value =
            serde_json::from_str(&json).map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        let received = MgrCommand::receive(&json);
        caller
            .rights
            .check_mgr_command(&received)
            .map_err(|denied| Status::permission_denied(denied.message))?;
        let answered = match received.into_command() {
            Ok(MgrCommand::Query(MgrQuery::OsdOkToStop(args))) => self.disruptions.ok_to_stop(&args).await,
            Ok(MgrCommand::Query(query)) => {
                self.manager.view().await.map(|view| (view.answer(&query), view.map.epoch))
            }
            Ok(MgrCommand::Disruption(request)) => self.disruptions.answer(&request).await,
            Ok(MgrCommand::Service(report)) => Ok((
                self.manager.handle_gateway_command(caller.client, &report).map(|()| Value::Null),
                Epoch(0),
            )),
            Err(malformed) => Ok((Err(malformed), Epoch(0))),
        };
        let (answer, epoch) = answered.map_err(|why| Status::unavailable(why.to_string()))?;
        Ok(Response::new(match answer {
            Ok(data) => Answer { json: data.to_string(), epoch: epoch.0, ..Answer::default() },
            Err(error) => Answer { errno: error.errno.0, message: error.message, ..Answer::default() },
        }))
    }
}
