//! The one place where channels and servers are made, and where peers prove that they belong together.

use std::convert::Infallible;
use std::error::Error;
use std::io;
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use tokio::net::TcpListener;
use tonic::body::Body;
use tonic::codegen::http::uri::Authority;
use tonic::codegen::http::{HeaderMap, HeaderValue, Request, Response};
use tonic::codegen::{BoxFuture, Service, StdError};
use tonic::service::Routes;
use tonic::transport::server::TcpIncoming;
use tonic::transport::{Endpoint, Server};
use tonic::{Code, Status};
use uuid::Uuid;

/// Peers with different versions refuse each other.
pub const PROTOCOL_VERSION: u32 = 1;
/// The largest message: a request's 128 MiB of data, and room for the rest of it.
pub const MAX_MESSAGE: usize = 160 << 20;

const WINDOW: u32 = 32 << 20;
const FRAME: u32 = 4 << 20;
const MAX_STREAMS: u32 = 1024;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);
const FSID_HEADER: &str = "spirula-fsid";
const VERSION_HEADER: &str = "spirula-protocol";
const STRANGER_HEADER: &str = "spirula-stranger";

/// Gives a generated client or server our limit on message sizes: `sized!(MonitorClient::new(channel))`.
#[macro_export]
macro_rules! sized {
    ($stub:expr) => {
        $stub
            .max_decoding_message_size($crate::net::MAX_MESSAGE)
            .max_encoding_message_size($crate::net::MAX_MESSAGE)
    };
}

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("{0:?} is not an address; write it as HOST:PORT")]
    BadAddress(String),
    #[error("cannot listen on {0}: the port is in use; stop the process that has it, or choose another port")]
    PortInUse(String),
    #[error("cannot listen on {address}: {cause}; choose an address of this machine")]
    Listen { address: String, cause: io::Error },
    #[error("the server failed: {0}")]
    Serve(#[from] tonic::transport::Error),
}

/// Who this process is to its peers. Clones share it.
#[derive(Clone, Debug, Default)]
pub struct Net {
    fsid: Arc<OnceLock<Uuid>>,
}

impl Net {
    /// With no fsid, it adopts that of the first daemon that answers, and holds all others to it.
    pub fn new(fsid: Option<Uuid>) -> Self {
        Self { fsid: Arc::new(fsid.map_or_else(OnceLock::new, OnceLock::from)) }
    }

    pub fn fsid(&self) -> Option<Uuid> {
        self.fsid.get().copied()
    }

    /// A connection of its own to `HOST:PORT`, made on first use. After a failure the next call resolves the
    /// name again and reconnects. It needs a tokio runtime.
    pub fn channel(&self, address: &str) -> Result<Channel, NetError> {
        check_address(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|_| NetError::BadAddress(address.to_owned()))?
            .tcp_nodelay(true)
            .connect_timeout(CONNECT_TIMEOUT)
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(FRAME)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        Ok(Channel { inner: endpoint.connect_lazy(), net: self.clone() })
    }

    /// Serves until it is dropped, which closes the port. Open connections last as long as the runtime.
    pub async fn serve(&self, listener: TcpListener, routes: Routes) -> Result<(), NetError> {
        let server = Server::builder()
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(WINDOW)
            .max_frame_size(FRAME)
            .max_concurrent_streams(MAX_STREAMS)
            .http2_keepalive_interval(Some(PING_INTERVAL))
            .http2_keepalive_timeout(Some(PING_TIMEOUT));
        let gate = Gate { routes: routes.prepare(), net: self.clone() };
        Ok(server.serve_with_incoming(gate, TcpIncoming::from(listener).with_nodelay(Some(true))).await?)
    }

    fn introduce(&self, headers: &mut HeaderMap) {
        headers.insert(VERSION_HEADER, PROTOCOL_VERSION.into());
        if let Some(Ok(fsid)) = self.fsid().map(|fsid| HeaderValue::try_from(fsid.to_string())) {
            headers.insert(FSID_HEADER, fsid);
        }
    }

    /// Returns the peer's fsid, if it named one.
    fn recognize(&self, headers: &HeaderMap) -> Result<Option<Uuid>, Status> {
        let header = |name| headers.get(name).and_then(|value| value.to_str().ok());
        match header(VERSION_HEADER).and_then(|version| version.parse::<u32>().ok()) {
            Some(PROTOCOL_VERSION) => {}
            Some(theirs) => {
                return Err(stranger(format!(
                    "it speaks protocol version {theirs}, and this program {PROTOCOL_VERSION}; upgrade the older"
                )));
            }
            None => {
                return Err(stranger("it is not part of a Spirula cluster; check the address".to_owned()));
            }
        }
        match (header(FSID_HEADER).and_then(|fsid| fsid.parse().ok()), self.fsid()) {
            (Some(theirs), Some(ours)) if theirs != ours => Err(stranger(format!(
                "it belongs to another cluster, {theirs}, and not to {ours}; \
                 check fsid and mon_host in the configuration"
            ))),
            (theirs, _) => Ok(theirs),
        }
    }
}

pub fn check_address(address: &str) -> Result<(), NetError> {
    let is_whole = |parsed: Authority| parsed.port_u16().is_some() && !parsed.host().is_empty();
    if address.len() <= 300 && !address.contains('@') && address.parse().is_ok_and(is_whole) {
        Ok(())
    } else {
        Err(NetError::BadAddress(address.to_owned()))
    }
}

/// Port 0 picks a free one.
pub async fn listen(address: &str) -> Result<TcpListener, NetError> {
    check_address(address)?;
    TcpListener::bind(address).await.map_err(|cause| match cause.kind() {
        io::ErrorKind::AddrInUse => NetError::PortInUse(address.to_owned()),
        _ => NetError::Listen { address: address.to_owned(), cause },
    })
}

fn stranger(why: String) -> Status {
    let mut status = Status::new(Code::FailedPrecondition, why);
    status.metadata_mut().insert(STRANGER_HEADER, 1.into());
    status
}

/// Whether the peer is of another cluster or protocol version, so that trying again is of no use.
pub fn is_stranger(status: &Status) -> bool {
    status.metadata().contains_key(STRANGER_HEADER)
}

/// Whether the peer's machine answered that nothing listens on the port. A timeout or a reset is not that.
pub fn is_refused(status: &Status) -> bool {
    let mut errors = causes(status).filter_map(|cause| cause.downcast_ref::<io::Error>());
    errors.any(|error| error.kind() == io::ErrorKind::ConnectionRefused)
}

/// Why a call failed, in a few words that can follow the peer's address.
pub fn describe(status: &Status) -> String {
    causes(status).last().map_or_else(
        || status.message().to_owned(),
        |root| match root.downcast_ref::<Status>() {
            Some(status) => status.message().to_owned(),
            None => root.to_string(),
        },
    )
}

fn causes(status: &Status) -> impl Iterator<Item = &(dyn Error + 'static)> {
    std::iter::successors(status.source(), |&cause| cause.source())
}

/// What generated clients are built on. Clones share the connection.
#[derive(Clone, Debug)]
pub struct Channel {
    inner: tonic::transport::Channel,
    net: Net,
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Response<Body>, StdError>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        self.inner.poll_ready(context).map_err(Into::into)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        self.net.introduce(request.headers_mut());
        let (response, net) = (self.inner.call(request), self.net.clone());
        Box::pin(async move {
            let response = response.await?;
            if let Some(fsid) = net.recognize(response.headers())?
                && *net.fsid.get_or_init(|| fsid) != fsid
            {
                // Another cluster's daemon answered first, a moment ago.
                net.recognize(response.headers())?;
            }
            Ok(response)
        })
    }
}

/// Stands before every service of a daemon.
#[derive(Clone)]
struct Gate {
    routes: Routes,
    net: Net,
}

impl Service<Request<Body>> for Gate {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Service::<Request<Body>>::poll_ready(&mut self.routes, context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let net = self.net.clone();
        let admitted = net.recognize(request.headers()).map(|_| self.routes.call(request));
        Box::pin(async move {
            let mut response = match admitted {
                Ok(response) => response.await?,
                Err(refusal) => refusal.into_http(),
            };
            net.introduce(response.headers_mut());
            Ok(response)
        })
    }
}
