//! The calling side of a connection.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering};
use std::task::{Context, Poll};
use std::time::Duration;

use hyper_util::rt::TokioIo;
use spirula_config::{Name, Role};
use spirula_osdmap::OsdId;
use tokio::net::TcpStream;
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Request, Response, Uri};
use tonic::codegen::{BoxFuture, Service, StdError};
use tonic::transport::Endpoint;

use super::handshake::{Callee, Rejection};
use super::socket::Socket;
use super::{FRAME, HANDSHAKE_TIMEOUT, Net, NetError, PING_INTERVAL, PING_TIMEOUT, causes, check_address};
use crate::timeout::within;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
pub(super) const INCOMPATIBLE_HEADER: &str = "spirula-incompatible";

/// Each makes a connection of its own to `HOST:PORT`, on first use, and only to a daemon that proves to be the one
/// meant. After a failure the next call resolves the name again and reconnects. They need a tokio runtime.
impl Net {
    pub fn to_monitor(&self, address: &str) -> Result<Channel, NetError> {
        self.channel(Callee::Monitor, address)
    }

    pub fn to_osd(&self, osd: OsdId, address: &str) -> Result<Channel, NetError> {
        self.channel(Callee::Named(Name::new(Role::Osd, osd.0)), address)
    }

    /// `x` names `mgr.x`.
    pub fn to_manager(&self, id: &str, address: &str) -> Result<Channel, NetError> {
        self.channel(Callee::Named(Name::new(Role::Mgr, id)), address)
    }

    fn channel(&self, callee: Callee, address: &str) -> Result<Channel, NetError> {
        check_address(address)?;
        let endpoint = Endpoint::from_shared(format!("http://{address}"))
            .map_err(|_| NetError::BadAddress(address.to_owned()))?
            .initial_stream_window_size(self.window())
            .initial_connection_window_size(self.window())
            .max_frame_size(FRAME)
            .http2_keep_alive_interval(PING_INTERVAL)
            .keep_alive_timeout(PING_TIMEOUT);
        let (net, address) = (self.clone(), address.to_owned());
        let protocol = Arc::new(AtomicU32::new(crate::protocol::V1));
        let agreed = protocol.clone();
        let connector = tower::service_fn(move |_: Uri| {
            let (net, callee, address, agreed) =
                (net.clone(), callee.clone(), address.clone(), agreed.clone());
            async move {
                let socket = net.connect(&callee, &address).await?;
                agreed.store(socket.protocol(), Ordering::Release);
                Ok::<_, StdError>(TokioIo::new(socket))
            }
        });
        Ok(Channel { inner: endpoint.connect_with_connector_lazy(connector), protocol })
    }

    async fn connect(&self, callee: &Callee, address: &str) -> Result<Socket, StdError> {
        let silent = || io::Error::new(io::ErrorKind::TimedOut, "no answer");
        let tcp = within(CONNECT_TIMEOUT, TcpStream::connect(address)).await.ok_or_else(silent)??;
        Ok(within(HANDSHAKE_TIMEOUT, self.call(tcp, callee)).await.ok_or_else(silent)??)
    }
}

/// What generated clients are built on. Clones share the connection.
#[derive(Clone, Debug)]
pub struct Channel {
    inner: tonic::transport::Channel,
    protocol: Arc<AtomicU32>,
}

impl Channel {
    /// The [version](crate::protocol) that the latest connection agreed on, and 1 before the first. The body of a
    /// call is read only once there is a connection, so a stream of requests can ask as it yields each one.
    pub fn protocol(&self) -> u32 {
        self.protocol.load(Ordering::Acquire)
    }
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = StdError;
    type Future = BoxFuture<Response<Body>, StdError>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), StdError>> {
        self.inner.poll_ready(context).map_err(explain)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let response = self.inner.call(request);
        Box::pin(async move { response.await.map_err(explain) })
    }
}

/// Gives a refused handshake a status of its own, since tonic would report every failure to connect as UNAVAILABLE.
fn explain(error: tonic::transport::Error) -> StdError {
    let rejection = causes(&error).find_map(|cause| cause.downcast_ref::<Rejection>()).cloned();
    match rejection {
        Some(Rejection::Denied(why)) => Status::unauthenticated(why).into(),
        Some(Rejection::Incompatible(why)) => {
            let mut status = Status::failed_precondition(why);
            status.metadata_mut().insert(INCOMPATIBLE_HEADER, 1.into());
            status.into()
        }
        Some(Rejection::NotNow(_)) | None => error.into(),
    }
}
