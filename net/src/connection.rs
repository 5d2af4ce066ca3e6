//! HTTP/2 on a connection that was accepted. It is driven here and not by tonic, whose windows have a fixed size.

use std::convert::Infallible;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use h2::server::{Builder, SendResponse};
use h2::{Ping, PingPong, Reason, SendStream};
use http_body::Body as _;
use tokio::time::sleep;
use tonic::body::Body;
use tonic::codegen::Service;
use tonic::codegen::http::{Request, Response};
use tower::ServiceExt;
use tracing::debug;

use super::socket::Socket;
use super::window::{self, Connection, Http, RequestBody};
use super::{FRAME, HANDSHAKE_TIMEOUT, PING_INTERVAL, PING_TIMEOUT};
use crate::timeout::within;

const MAX_STREAMS: u32 = 1024;
const MAX_HEADER_BYTES: u32 = 16 << 10;
/// HTTP/2 ends a connection once the overhead of its unread small frames passes this. It must allow a frame for every
/// request of a client that is being held back, which by default it does not with a small window.
const SMALL_FRAME_BUDGET: usize = 4 << 20;
/// A response's body is asked for more only while less than this waits to be written.
const SEND_BUFFER: usize = 256 << 10;

/// Answers calls until the connection ends. `window` is how much the caller may send ahead of their reading.
pub(super) async fn serve<S>(socket: Socket, window: u32, service: S)
where
    S: Service<Request<Body>, Response = Response<Body>, Error = Infallible> + Clone + Send + 'static,
    S::Future: Send,
{
    let peer = socket.peer().clone();
    let handshake = Builder::new()
        .initial_window_size(window::LARGEST)
        .initial_connection_window_size(window)
        .max_frame_size(FRAME)
        .max_header_list_size(MAX_HEADER_BYTES)
        .max_send_buffer_size(SEND_BUFFER)
        .data_frame_budget(SMALL_FRAME_BUDGET)
        .max_concurrent_streams(MAX_STREAMS)
        // Callers give up on a daemon that is slow. By default twenty such calls would end the connection.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .handshake(socket);
    let Some(Ok(mut server)) = within(HANDSHAKE_TIMEOUT, handshake).await else {
        return debug!("{} did not begin HTTP/2", peer.name());
    };
    let pings = server.ping_pong().expect("the pings of a new connection have not been taken");
    let (has_received, is_metered) = Default::default();
    let connection = Arc::new(Connection { http: Http { server, window }.into(), has_received, is_metered });
    let calls = async {
        while let Some(call) = poll_fn(|context| connection.http.lock().server.poll_accept(context)).await {
            let (request, respond) = call?;
            let (mut head, stream) = request.into_parts();
            let (body, window) = RequestBody::new(stream, &connection);
            head.extensions.insert(peer.clone());
            head.extensions.insert(window);
            let response = service.clone().oneshot(Request::from_parts(head, Body::new(body)));
            tokio::spawn(answer(response, respond));
        }
        Ok::<_, h2::Error>(())
    };
    tokio::select! {
        biased;
        outcome = calls => outcome.unwrap_or_else(|error| debug!("lost {}: {error}", peer.name())),
        () = until_silent(pings, &connection) => debug!("{} does not answer pings", peer.name()),
    }
}

/// Returns once the caller has neither answered a ping nor sent data for too long.
async fn until_silent(mut pings: PingPong, connection: &Connection) {
    loop {
        sleep(PING_INTERVAL).await;
        if connection.has_received.swap(false, Relaxed) {
            continue;
        }
        if pings.send_ping(Ping::opaque()).is_err() {
            return;
        }
        while within(PING_TIMEOUT, poll_fn(|context| pings.poll_pong(context))).await.is_none() {
            if !connection.has_received.swap(false, Relaxed) {
                return;
            }
        }
    }
}

/// Drops the call's handler, or its response, as soon as the caller gives up.
async fn answer(
    response: impl Future<Output = Result<Response<Body>, Infallible>>,
    mut respond: SendResponse<Bytes>,
) {
    let (head, mut body) = tokio::select! {
        biased;
        Ok(response) = response => response.into_parts(),
        _ = poll_fn(|context| respond.poll_reset(context)) => return,
    };
    let is_empty = body.is_end_stream();
    if let Ok(mut stream) = respond.send_response(Response::from_parts(head, ()), is_empty)
        && !is_empty
        && let Err(error) = poll_fn(|context| poll_send(&mut body, &mut stream, context)).await
    {
        debug!("a response was cut short: {error}");
    }
}

fn poll_send(
    body: &mut Body,
    stream: &mut SendStream<Bytes>,
    context: &mut Context<'_>,
) -> Poll<Result<(), h2::Error>> {
    if let Poll::Ready(reason) = stream.poll_reset(context) {
        return Poll::Ready(Err(reason?.into()));
    }
    loop {
        // What the caller does not read must stay in the body, where its handler counts it.
        stream.reserve_capacity(1);
        while stream.capacity() == 0 {
            ready!(stream.poll_capacity(context)).ok_or(Reason::CANCEL)??;
        }
        match ready!(Pin::new(&mut *body).poll_frame(context)).map(|frame| frame.map(|it| it.into_data())) {
            Some(Ok(Ok(data))) => stream.send_data(data, false)?,
            Some(Ok(Err(trailers))) => {
                return Poll::Ready(stream.send_trailers(trailers.into_trailers().unwrap_or_default()));
            }
            Some(Err(_)) => {
                stream.send_reset(Reason::INTERNAL_ERROR);
                return Poll::Ready(Err(Reason::INTERNAL_ERROR.into()));
            }
            None => return Poll::Ready(stream.send_data(Bytes::new(), true)),
        }
    }
}
