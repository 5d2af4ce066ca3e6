//! Lets the handler of a call decide how much its caller may send.
//!
//! HTTP/2 takes into memory whatever a connection's window allows. Usually the window opens again as a call's body is
//! read. For a *metered* call it opens only by [`Window::grant`], so the handler can first find the memory.

use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::{FlowControl, RecvStream};
use http_body::Frame;
use parking_lot::Mutex;
use tonic::Status;

use super::socket::Socket;

/// The least window that HTTP/2 lets a connection begin with.
pub(super) const SMALLEST: u32 = 65_535;
/// Each call has a window too. It is this large so that only the connection's matters.
pub(super) const LARGEST: u32 = 1 << 30;

/// What a connection's task shares with its calls.
pub(super) struct Connection {
    pub http: Mutex<Http>,
    /// Set whenever data arrives, which shows that the caller is alive.
    pub has_received: AtomicBool,
    /// Whether one of its calls has been metered.
    pub is_metered: AtomicBool,
}

pub(super) struct Http {
    pub server: h2::server::Connection<Socket, Bytes>,
    /// What the caller may still send, and what it has sent that no call has released.
    pub window: u32,
}

/// One call's handle on its connection's window.
#[derive(Clone)]
pub struct Window(Arc<Call>);

struct Call {
    connection: Weak<Connection>,
    flow: Mutex<FlowControl>,
    is_metered: AtomicBool,
    /// The bytes of a metered call that were read since the last grant.
    unreleased: AtomicUsize,
}

impl Window {
    pub fn of<T>(request: &tonic::Request<T>) -> Result<Self, Status> {
        request.extensions().get().cloned().ok_or_else(|| Status::internal("the call has no window"))
    }

    /// Meters the call, and returns how many bytes its caller may send without a grant. Call it before reading the
    /// body. The connection takes no new call once this one ends, since a grant cannot be taken back. For the same
    /// reason only one call on a connection is ever metered: a second would inherit the first one's grants.
    pub fn meter(&self) -> Result<usize, Status> {
        let first =
            self.0.connection.upgrade().filter(|connection| !connection.is_metered.swap(true, Relaxed));
        let connection =
            first.ok_or_else(|| Status::unavailable("this call needs a connection of its own"))?;
        self.0.is_metered.store(true, Relaxed);
        Ok(connection.http.lock().window as usize)
    }

    /// Lets the caller of a metered call send so many bytes more.
    pub fn grant(&self, bytes: usize) {
        let Some(connection) = self.0.connection.upgrade() else { return };
        let http = &mut *connection.http.lock();
        // Releasing what was read opens the window by that much, so its size changes by the difference.
        let read = self.0.unreleased.swap(0, Relaxed);
        http.window = (http.window as usize + bytes).saturating_sub(read).min(LARGEST as usize) as u32;
        http.server.set_target_window_size(http.window);
        let _ = self.0.flow.lock().release_capacity(read);
    }
}

/// The body of a request.
pub(super) struct RequestBody {
    stream: RecvStream,
    call: Arc<Call>,
}

impl RequestBody {
    pub fn new(mut stream: RecvStream, connection: &Arc<Connection>) -> (Self, Window) {
        let call = Arc::new(Call {
            connection: Arc::downgrade(connection),
            flow: stream.flow_control().clone().into(),
            is_metered: false.into(),
            unreleased: 0.into(),
        });
        (Self { stream, call: call.clone() }, Window(call))
    }
}

impl http_body::Body for RequestBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let data = match ready!(self.stream.poll_data(context)) {
            Some(Ok(data)) => data,
            Some(Err(error)) if error.reason() != Some(h2::Reason::NO_ERROR) => {
                return Poll::Ready(Some(Err(error.into())));
            }
            // The caller of a gRPC method sends no trailers.
            Some(Err(_)) | None => return Poll::Ready(None),
        };
        if let Some(connection) = self.call.connection.upgrade() {
            connection.has_received.store(true, Relaxed);
        }
        if self.call.is_metered.load(Relaxed) {
            self.call.unreleased.fetch_add(data.len(), Relaxed);
        } else {
            let _ = self.stream.flow_control().release_capacity(data.len());
        }
        Poll::Ready(Some(Ok(Frame::data(data))))
    }
}

impl Drop for RequestBody {
    fn drop(&mut self) {
        if let Some(connection) =
            self.call.connection.upgrade().filter(|_| self.call.is_metered.load(Relaxed))
        {
            connection.http.lock().server.graceful_shutdown();
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use futures::{StreamExt, stream};
    use spirula_osdmap::OsdId;
    use spirula_proto::bulk::{self, Handler, Incoming, Replies, Rpc};
    use spirula_proto::client::Session;
    use spirula_proto::pb::osd::CommandRequest;
    use tokio::sync::mpsc;
    use tokio::time::timeout;
    use tonic::service::Routes;

    use super::*;
    use crate::{Net, listen};

    /// Meters each call, and hands it to the test.
    struct Metered(mpsc::UnboundedSender<(Window, usize, Incoming<CommandRequest>)>);

    impl Rpc for Metered {
        const SERVICE: &'static str = Session::SERVICE;
        const PATH: &'static str = Session::PATH;
        const MAX_MESSAGE: usize = 1 << 20;
        type Up = CommandRequest;
        type Down = CommandRequest;
    }

    impl Handler for Metered {
        type Rpc = Self;

        async fn open(
            &self,
            request: tonic::Request<Incoming<CommandRequest>>,
        ) -> Result<Replies<Self>, Status> {
            let window = Window::of(&request)?;
            drop(self.0.send((window.clone(), window.meter()?, request.into_inner())));
            Ok(stream::pending().boxed())
        }
    }

    #[tokio::test]
    async fn a_metered_caller_sends_what_was_granted_and_no_more_however_much_is_read() {
        let [osd, client] = Net::for_tests(["osd.0", "client.a"]);
        let (listener, (calls, mut opened)) =
            (listen("127.0.0.1:0").await.unwrap(), mpsc::unbounded_channel());
        let channel = client.to_osd(OsdId(0), &listener.local_addr().unwrap().to_string()).unwrap();
        tokio::spawn(
            async move { osd.serve(listener, Routes::new(bulk::Server::new(Metered(calls)))).await },
        );
        let message = CommandRequest { json: "x".repeat(10_000), ..CommandRequest::default() };
        let _replies = bulk::call::<Metered>(channel.clone(), stream::repeat(message)).await.unwrap();
        let (window, mut granted, mut messages) = opened.recv().await.unwrap();
        assert_eq!(granted, SMALLEST as usize);

        let (len, mut read) = (bulk::PREFIX_LEN + messages.next_len().await.unwrap().unwrap(), 0);
        for grant in [0, 5 << 20, 3, len, 100_000] {
            window.grant(grant);
            granted += grant;
            while read + len <= granted {
                timeout(Duration::from_secs(60), messages.message()).await.unwrap().unwrap();
                read += len;
            }
            assert!(timeout(Duration::from_millis(50), messages.message()).await.is_err());
        }
        let second = bulk::call::<Metered>(channel, stream::pending()).await.err().unwrap();
        assert_eq!(second.message(), "this call needs a connection of its own");
    }
}
