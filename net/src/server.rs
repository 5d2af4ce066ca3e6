//! The answering side: it bounds handshakes and connections, and checks each call against its rule of access.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use parking_lot::Mutex;
use spirula_config::Role;
use tokio::net::TcpListener;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::body::Body;
use tonic::codegen::http::{Extensions, Request, Response};
use tonic::codegen::{BoxFuture, Service};
use tonic::service::Routes;
use tracing::{debug, warn};

use super::handshake::Rejection;
use super::limits::{ConnectionCounts, share_of_open_files};
use super::{CLIENT_WINDOW, HANDSHAKE_TIMEOUT, Net, NetError, Peer, connection, rules, window};
use crate::timeout::within;

/// The most connections that may be in their handshake. One more displaces the oldest, so idle ones lock nobody out.
pub(super) const MAX_HANDSHAKES: usize = 256;
const ACCEPT_PAUSE: Duration = Duration::from_millis(50);
const WARN_EVERY: Duration = Duration::from_secs(1);

/// Who made a call.
pub fn caller<T>(request: &tonic::Request<T>) -> Result<Arc<Peer>, Status> {
    peer_of(request.extensions()).cloned()
}

fn peer_of(extensions: &Extensions) -> Result<&Arc<Peer>, Status> {
    extensions.get().ok_or_else(|| Status::unauthenticated("the connection has no identity"))
}

impl Net {
    /// Serves until it is dropped, which closes the port. Open connections last as long as the runtime.
    pub async fn serve(&self, listener: TcpListener, routes: Routes) -> Result<(), NetError> {
        let service = AccessCheck { routes: routes.prepare(), net: self.clone() };
        let (counts, quiet_until) =
            (Arc::new(ConnectionCounts::default()), Arc::new(Mutex::new(Instant::now())));
        let mut handshakes = VecDeque::<AbortHandle>::new();
        loop {
            let (tcp, from) = match listener.accept().await {
                Ok(accepted) => accepted,
                Err(cause) => {
                    warn_rarely(&quiet_until, format_args!("cannot accept a connection: {cause}"));
                    sleep(ACCEPT_PAUSE).await;
                    continue;
                }
            };
            handshakes.retain(|handshake| !handshake.is_finished());
            if handshakes.len() as u64 >= share_of_open_files(16).min(MAX_HANDSHAKES as u64) {
                handshakes.pop_front().iter().for_each(AbortHandle::abort);
            }
            let (net, counts, service, quiet_until) =
                (self.clone(), counts.clone(), service.clone(), quiet_until.clone());
            let handshake = async move {
                match within(HANDSHAKE_TIMEOUT, net.answer(tcp, &counts)).await {
                    Some(Ok(socket)) => {
                        let window = net.window_for(socket.peer().name().role);
                        tokio::spawn(connection::serve(socket, window, service));
                    }
                    Some(Err(Rejection::Denied(why))) => {
                        warn_rarely(&quiet_until, format_args!("from {from}: {why}"))
                    }
                    Some(Err(why)) => debug!("no connection with {from}: {why}"),
                    None => debug!("{from} did not finish its handshake"),
                }
            };
            handshakes.push_back(tokio::spawn(handshake).abort_handle());
            // On one thread, the handshakes under way must get a turn before a burst of new ones displaces them.
            tokio::task::yield_now().await;
        }
    }

    fn window_for(&self, caller: Role) -> u32 {
        match (self.name().role, caller) {
            // An OSD meters its clients' streams, and opens each window as far as it has memory.
            (Role::Osd, Role::Client) => window::SMALLEST,
            (_, Role::Client) => CLIENT_WINDOW,
            _ => self.window(),
        }
    }
}

/// Warns at most once in [`WARN_EVERY`], so that callers without a key cannot fill the log.
fn warn_rarely(quiet_until: &Mutex<Instant>, message: std::fmt::Arguments) {
    let mut until = quiet_until.lock();
    if Instant::now() >= *until {
        *until = Instant::now() + WARN_EVERY;
        warn!("{message}");
    }
}

/// Wraps all of a daemon's services, and refuses a call that its caller's key does not allow.
#[derive(Clone)]
struct AccessCheck {
    routes: Routes,
    net: Net,
}

impl Service<Request<Body>> for AccessCheck {
    type Response = Response<Body>;
    type Error = Infallible;
    type Future = BoxFuture<Response<Body>, Infallible>;

    fn poll_ready(&mut self, context: &mut Context<'_>) -> Poll<Result<(), Infallible>> {
        Service::<Request<Body>>::poll_ready(&mut self.routes, context)
    }

    fn call(&mut self, request: Request<Body>) -> Self::Future {
        let admitted = peer_of(request.extensions()).and_then(|peer| match peer.is_stale() {
            true => Err(Status::unavailable("the caller's key or capabilities have changed; connect again")),
            false => rules::check(request.uri().path(), &peer.rights, self.net.name()),
        });
        match admitted {
            Ok(()) => Box::pin(self.routes.call(request)),
            Err(refusal) => Box::pin(std::future::ready(Ok(refusal.into_http()))),
        }
    }
}
