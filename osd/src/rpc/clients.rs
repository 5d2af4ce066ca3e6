//! Accepts a client's stream, and hands it to the router.

use std::sync::Arc;
use std::time::Duration;

use futures::StreamExt;
use spirula_net::{Window, caller};
use spirula_osdmap::{ClientId, Epoch};
use spirula_proto::bulk::{Handler, Incoming, PREFIX_LEN, Replies};
use spirula_proto::client::{Hello, RequestFrame, Session};
use tokio::sync::oneshot;
use tonic::{Request, Status};

use crate::clients::{ClientInput, NewSession};
use crate::osd::Osd;
use crate::router::Input;
use crate::serving::CurrentRun;

const HELLO_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_HELLO: usize = 4096;

pub struct ClientService {
    pub osd: Arc<Osd>,
    pub current: CurrentRun,
}

impl Handler for ClientService {
    type Rpc = Session;

    async fn open(&self, request: Request<Incoming<RequestFrame>>) -> Result<Replies<Session>, Status> {
        let caller = caller(&request)?;
        let window = Window::of(&request)?;
        let open_window = window.meter()?;
        let mut frames = request.into_inner();
        let no_hello =
            || Status::invalid_argument("a session must begin with a frame that holds only a hello");
        let hello = tokio::time::timeout(HELLO_TIMEOUT, read_hello(&mut frames)).await;
        let (hello, hello_len) = hello.map_err(|_| no_hello())??.ok_or_else(no_hello)?;
        self.osd.confirm(hello.osd)?;
        if ClientId(hello.client) != caller.client {
            return Err(Status::permission_denied("permission denied: that is another client's id"));
        }
        let serving = self.current.at(Epoch(0)).await?;

        let (answer, outbox) = oneshot::channel();
        let (client, open_window) = (caller.client, open_window.saturating_sub(PREFIX_LEN + hello_len));
        let session =
            NewSession { client, attempt: hello.attempt, frames, window, open_window, caller, answer };
        serving.send(Input::Client(ClientInput::Opened(Box::new(session))));
        let outbox = outbox.await.map_err(|_| Status::unavailable("the OSD has stopped serving"))??;
        Ok(outbox.frames().boxed())
    }
}

/// Returns the hello and its length. A large first frame is refused unread, because the stream is not yet charged to any budget.
async fn read_hello(frames: &mut Incoming<RequestFrame>) -> Result<Option<(Hello, usize)>, Status> {
    let Some(len) = frames.next_len().await?.filter(|len| *len <= MAX_HELLO) else { return Ok(None) };
    Ok(frames.message().await?.and_then(RequestFrame::into_hello).map(|hello| (hello, len)))
}
