//! A connection whose peer has proved itself. It breaks when that peer's key is removed.

use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use tokio::io::{AsyncRead, AsyncWrite, BufReader, ReadBuf};
use tokio::net::TcpStream;
use tokio_rustls::TlsStream;

use super::Peer;
use super::limits::ConnectionSlot;

/// rustls reads 4 KiB at a time, which without a buffer would be a system call each.
pub(super) type Encrypted = TlsStream<BufReader<TcpStream>>;

enum Wire {
    Plain(TcpStream),
    Encrypted(Box<Encrypted>),
}

pub(super) struct Socket {
    wire: Wire,
    peer: Arc<Peer>,
    _slot: Option<ConnectionSlot>,
}

impl Socket {
    /// Leaves TLS here if the ends agreed to. Neither may have anything unread in it.
    pub fn new(stream: Encrypted, peer: Arc<Peer>, _slot: Option<ConnectionSlot>) -> Self {
        let wire = match stream {
            stream if peer.is_encrypted => Wire::Encrypted(Box::new(stream)),
            TlsStream::Client(stream) => Wire::Plain(stream.into_inner().0.into_inner()),
            TlsStream::Server(stream) => Wire::Plain(stream.into_inner().0.into_inner()),
        };
        Self { wire, peer, _slot }
    }

    pub fn protocol(&self) -> u32 {
        self.peer.protocol
    }

    pub fn peer(&self) -> &Arc<Peer> {
        &self.peer
    }
}

macro_rules! on_wire {
    ($socket:ident.$method:ident($($argument:expr),*)) => {
        match &mut $socket.wire {
            _ if $socket.peer.is_revoked() => Poll::Ready(Err(revoked())),
            Wire::Plain(stream) => Pin::new(stream).$method($($argument),*),
            Wire::Encrypted(stream) => Pin::new(stream).$method($($argument),*),
        }
    };
}

fn revoked() -> io::Error {
    io::Error::new(io::ErrorKind::ConnectionAborted, "the peer's key or capabilities have changed")
}

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let socket = self.get_mut();
        let read = on_wire!(socket.poll_read(context, buffer));
        if read.is_pending() {
            socket.peer.wake_when_revoked(context.waker());
            if socket.peer.is_revoked() {
                return Poll::Ready(Err(revoked()));
            }
        }
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let socket = self.get_mut();
        on_wire!(socket.poll_write(context, bytes))
    }

    fn poll_write_vectored(
        self: Pin<&mut Self>,
        context: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        let socket = self.get_mut();
        on_wire!(socket.poll_write_vectored(context, slices))
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.get_mut();
        on_wire!(socket.poll_flush(context))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let socket = self.get_mut();
        on_wire!(socket.poll_shutdown(context))
    }
}
