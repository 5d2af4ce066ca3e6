//! The gRPC streams that carry users' data, with checksums and without copies.
//!
//! A generated stub copies every byte as it sends it, and again as it receives it. These streams speak the same
//! protocol, but hand large fields to HTTP/2 as they are, and decode them where HTTP/2 received them.
//!
//! A message may begin with field 15, a `fixed32` that is the CRC32C of all that follows it. Ours always do.

mod incoming;
mod outgoing;
mod rope;
#[cfg(test)]
mod tests;

use std::convert::Infallible;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use crc_fast::{CrcAlgorithm, Digest};
use futures::stream::BoxStream;
use futures::{Stream, StreamExt};
use http::header::{CONTENT_TYPE, TE};
use http::{HeaderValue, Method, Uri};
use prost::Message;
use tonic::body::Body;
use tonic::codegen::{BoxFuture, Service, StdError};
use tonic::server::NamedService;
use tonic::{Code, Request, Status};

pub use incoming::Incoming;
pub use rope::Rope;

use self::outgoing::Outgoing;

/// gRPC's flag for compression, and the length of the message.
pub const PREFIX_LEN: usize = 5;
const CHECKSUM_TAG: u8 = 15 << 3 | 5;
const CHECKSUM_LEN: usize = 5;
const GRPC: HeaderValue = HeaderValue::from_static("application/grpc");

fn checksum<'a>(parts: impl Iterator<Item = &'a [u8]>) -> u32 {
    let mut digest = Digest::new(CrcAlgorithm::Crc32Iscsi);
    parts.for_each(|part| digest.update(part));
    digest.finalize() as u32
}

/// The only method of a gRPC service, which streams both ways.
pub trait Rpc: 'static {
    const SERVICE: &'static str;
    const PATH: &'static str;
    /// The largest message that either end accepts.
    const MAX_MESSAGE: usize;
    type Up: Message + Default + 'static;
    type Down: Message + Default + 'static;
}

/// Opens the stream over a channel, sends `messages` on it, and returns what the server sends back.
pub async fn call<R: Rpc>(
    mut channel: impl Service<http::Request<Body>, Response = http::Response<Body>, Error = StdError>,
    messages: impl Stream<Item = R::Up> + Send + 'static,
) -> Result<Incoming<R::Down>, Status> {
    let mut request = http::Request::new(Body::new(Outgoing::of_client(messages.map(Ok).boxed())));
    *request.method_mut() = Method::POST;
    *request.uri_mut() = Uri::from_static(R::PATH);
    request.headers_mut().extend([(CONTENT_TYPE, GRPC), (TE, HeaderValue::from_static("trailers"))]);
    poll_fn(|context| channel.poll_ready(context)).await.map_err(Status::from_error)?;
    let response = channel.call(request).await.map_err(Status::from_error)?;
    match Status::from_header_map(response.headers()) {
        Some(refusal) if refusal.code() != Code::Ok => Err(refusal),
        _ => Ok(Incoming::new(response.into_body(), R::MAX_MESSAGE)),
    }
}

/// What a [`Handler`] sends. An error ends the stream.
pub type Replies<R> = BoxStream<'static, Result<<R as Rpc>::Down, Status>>;

pub trait Handler: Send + Sync + 'static {
    type Rpc: Rpc;

    fn open(
        &self,
        request: Request<Incoming<<Self::Rpc as Rpc>::Up>>,
    ) -> impl Future<Output = Result<Replies<Self::Rpc>, Status>> + Send;
}

/// Goes among a daemon's routes, as a generated server does.
pub struct Server<H>(Arc<H>);

impl<H> Server<H> {
    pub fn new(handler: H) -> Self {
        Self(Arc::new(handler))
    }
}

impl<H> Clone for Server<H> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<H: Handler> NamedService for Server<H> {
    const NAME: &'static str = H::Rpc::SERVICE;
}

impl<H: Handler> Service<http::Request<Body>> for Server<H> {
    type Response = http::Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Self::Response, Infallible>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, request: http::Request<Body>) -> Self::Future {
        let handler = self.0.clone();
        Box::pin(async move {
            if request.uri().path() != H::Rpc::PATH {
                return Ok(Status::unimplemented(format!("{} has no such method", Self::NAME)).into_http());
            }
            let request = Request::from_http(request.map(|body| Incoming::new(body, H::Rpc::MAX_MESSAGE)));
            Ok(handler.open(request).await.map_or_else(Status::into_http, |replies| {
                let mut response = http::Response::new(Body::new(Outgoing::of_server(replies)));
                response.headers_mut().insert(CONTENT_TYPE, GRPC);
                response
            }))
        })
    }
}
