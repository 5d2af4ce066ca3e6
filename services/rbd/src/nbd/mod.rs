//! An NBD server for a pool's images. The export `IMAGE` is writable, and `IMAGE@SNAP` is read-only.

mod exports;
mod handshake;
mod listener;
mod protocol;
#[doc(hidden)]
pub mod replay;
mod reply;
mod request;
mod transmission;

use std::io;
use std::sync::Arc;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use tokio::io::BufReader;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};

use self::exports::Exports;
pub use self::listener::Listener;
use self::listener::{Incoming, Outgoing};
use crate::Images;

const MAX_CONNECTIONS: usize = 256;
/// The handshake has a time limit, so that silent connections cannot use up all the slots.
const HANDSHAKE_TIME: Duration = Duration::from_secs(120);
/// How long a stopping server waits for the requests in flight.
const DRAIN_TIME: Duration = Duration::from_secs(20);
/// The buffer is large enough for one system call to read a queue of small writes.
const READ_BUFFER: usize = 128 << 10;

/// Serves until `stop` completes, then finishes the requests in flight and releases its locks.
///
/// A connection whose image is rolled back, shrunk or deleted stays open, and gets errors. If it were closed, QEMU
/// would connect again by itself, and its guest would go on with whatever then has that name.
///
/// It fails with `EBLOCKLISTED` once another client has fenced it. It does not come back under a new
/// identity, since its clients' queued writes would then land on top of the new holder's.
pub async fn serve(images: Images, listener: Listener, stop: impl Future<Output = ()>) -> Result<(), Error> {
    let exports = Arc::new(Exports::new(images)?);
    let mut connections = JoinSet::new();
    let mut stop = std::pin::pin!(stop);
    loop {
        tokio::select! {
            () = &mut stop => break,
            () = exports.stopping.cancelled() => break,
            Some(_) = connections.join_next() => {}
            accepted = listener.accept() => match accepted {
                Ok(_) if connections.len() >= MAX_CONNECTIONS => {
                    tracing::warn!("closed a new connection, since {MAX_CONNECTIONS} are open");
                }
                Ok((incoming, outgoing)) => {
                    let exports = exports.clone();
                    connections.spawn(async move {
                        if let Err(error) = serve_connection(exports, incoming, outgoing).await {
                            tracing::info!("closed a connection: {error}");
                        }
                    });
                }
                Err(error) => {
                    // The usual cause is a lack of file descriptors, which passes when connections close.
                    tracing::warn!("cannot accept a connection: {error}");
                    sleep(Duration::from_millis(100)).await;
                }
            },
        }
    }
    drop(listener);
    exports.stopping.cancel();
    if timeout(DRAIN_TIME, async { while connections.join_next().await.is_some() {} }).await.is_err() {
        tracing::warn!(
            "stopped with requests unanswered on {} connections; the next writer will have to break the lock",
            connections.len()
        );
    }
    if exports.is_fenced() {
        let message = "this server is blocklisted, most likely since another client found it silent and took an \
                       image's lock or rolled the image back; stop its guests, and start it again once the \
                       other writer is done";
        return Err(Error::new(Errno::EBLOCKLISTED, message));
    }
    Ok(())
}

async fn serve_connection(
    exports: Arc<Exports>,
    incoming: Incoming,
    mut outgoing: Outgoing,
) -> io::Result<()> {
    let mut incoming = BufReader::with_capacity(READ_BUFFER, incoming);
    let negotiation = timeout(HANDSHAKE_TIME, handshake::negotiate(&*exports, &mut incoming, &mut outgoing));
    let Some(negotiated) = exports.stopping.run_until_cancelled(negotiation).await else { return Ok(()) };
    let Some((image, terms)) = negotiated?? else { return Ok(()) };
    let outcome = transmission::run(&exports, &image, terms, incoming, &mut outgoing).await;
    // The socket closes last, so that a client which waits for that finds the image unlocked.
    if let Some(image) = Arc::into_inner(image) {
        image.close().await;
    }
    outcome
}
