//! The HTTP server: its connections, and how it stops.

mod beacon;
mod body_reader;
mod chunks;
mod endpoint;
mod form;
mod frontend;
mod head;
mod interim;
mod keepalive;
mod lenient;
mod payload;
mod signature;
mod xml;

use std::convert::Infallible;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

pub use endpoint::Endpoint;
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use spirula_client::{Errno, Error, Pool, Result};
use spirula_config::options::client::S3_MAX_CONNECTIONS;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use self::beacon::Beacon;
use self::frontend::Frontend;
use self::interim::{Interim, WithInterim};
use crate::Store;

/// How long a client may take over a handshake or a request's headers, or stay silent between requests or in a body.
const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// How long a client may leave a response unread.
const STALLED_READER: Duration = Duration::from_secs(600);
/// How long a stopping gateway waits for the requests in flight.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// How long a closing connection takes in the rest of a refused body, so that the client gets to see the refusal.
const LINGER: Duration = Duration::from_secs(2);

/// Serves until `stop` completes, and then finishes the requests in flight. `ready` is told when it serves.
///
/// It stops in the same way, with `ENOENT`, when its pool is deleted.
pub async fn serve(
    store: Store,
    endpoint: Endpoint,
    ready: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<()> {
    let mut stop = pin!(stop);
    tokio::select! {
        checked = store.check() => checked?,
        () = &mut stop => return Ok(()),
    }
    let beacon = Beacon::new(store.pool(), endpoint.url())?;
    let mut beacons = Box::pin(beacon.keep_sending());
    let Endpoint { listener, tls, domains, .. } = endpoint;
    let frontend = Arc::new(Frontend::new(store.clone(), domains));
    let _collector = AbortOnDropHandle::new(tokio::spawn(store.clone().collect_for_ever()));
    let (mut connections, stopping) = (JoinSet::new(), CancellationToken::new());
    let mut deletion = pin!(deletion_of(store.pool(), store.pool().info()?.name));
    ready();
    let outcome = loop {
        // Further clients wait in the kernel's queue.
        let has_room = (connections.len() as u64) < store.pool().cluster().config().get(&S3_MAX_CONNECTIONS);
        tokio::select! {
            () = &mut stop => break Ok(()),
            error = &mut deletion => break Err(error),
            () = &mut beacons => unreachable!("beacons never end"),
            Some(_) = connections.join_next() => {}
            accepted = listener.accept(), if has_room => match accepted {
                Ok((socket, address)) => {
                    let connection = connect(frontend.clone(), socket, tls.clone(), stopping.child_token());
                    connections.spawn(connection.instrument(tracing::error_span!("client", %address)));
                }
                Err(error) => {
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            },
        }
    };
    drop((listener, beacons));
    stopping.cancel();
    beacon.leave().await;
    if timeout(DRAIN_TIME, async { while connections.join_next().await.is_some() {} }).await.is_err() {
        tracing::warn!("stopped with requests unanswered on {} connections", connections.len());
    }
    outcome
}

/// Returns once the pool has been deleted. A new pool of the same name has none of the users or buckets, so a gateway
/// does not move to it by itself.
async fn deletion_of(pool: &Pool, name: String) -> Error {
    while pool.info().is_ok() {
        sleep(Duration::from_millis(500)).await;
    }
    let cure = "start the gateway again to serve a new pool of that name";
    Error::new(Errno::ENOENT, format!("the pool {name:?} has been deleted; {cure}"))
}

async fn connect(
    frontend: Arc<Frontend>,
    socket: TcpStream,
    tls: Option<TlsAcceptor>,
    stopping: CancellationToken,
) {
    let _ = socket.set_nodelay(true);
    let _ = rustix::net::sockopt::set_tcp_user_timeout(&socket, STALLED_READER.as_millis() as u32);
    let Some(tls) = tls else { return serve_connection(frontend, socket, stopping).await };
    match stopping.run_until_cancelled(timeout(CLIENT_TIMEOUT, tls.accept(socket))).await {
        Some(Ok(Ok(stream))) => serve_connection(frontend, stream, stopping).await,
        _ => tracing::info!("closed a connection that made no TLS handshake"),
    }
}

async fn serve_connection(
    frontend: Arc<Frontend>,
    mut stream: impl AsyncRead + AsyncWrite + Unpin,
    stopping: CancellationToken,
) {
    let interim = Interim::default();
    let service = service_fn(|request| async {
        if Interim::is_owed(&request) {
            interim.send().await;
        }
        Ok::<_, Infallible>(frontend.answer(request).await)
    });
    let mut builder = http1::Builder::new();
    builder.timer(TokioTimer::new()).header_read_timeout(CLIENT_TIMEOUT).max_headers(256);
    let outcome = {
        let io = TokioIo::new(WithInterim(&mut stream, interim.clone()));
        let mut connection = pin!(builder.serve_connection(io, service));
        match stopping.run_until_cancelled(connection.as_mut()).await {
            Some(outcome) => outcome,
            None => {
                connection.as_mut().graceful_shutdown();
                connection.await
            }
        }
    };
    if let Err(error) = outcome {
        tracing::info!("closed a connection: {error}");
    }
    let linger = async {
        let _ = stream.shutdown().await;
        tokio::io::copy(&mut stream, &mut tokio::io::sink()).await
    };
    let _ = timeout(LINGER, linger).await;
}
