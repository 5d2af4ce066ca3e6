//! The server's socket: TCP or Unix.

use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};
use std::{fmt, fs, io};

use spirula_ops::{Errno, Error};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener, UnixStream, lookup_host};

use crate::transfer::io_error;

pub(super) type Incoming = Box<dyn AsyncRead + Send + Unpin>;
pub(super) type Outgoing = Box<dyn AsyncWrite + Send + Unpin>;

/// A listening socket, which displays as the address that it is bound to.
pub struct Listener {
    socket: Socket,
    address: String,
}

enum Socket {
    Tcp(TcpListener),
    Unix(UnixListener, PathBuf),
}

impl Listener {
    /// `address` is `HOST:PORT`, `unix:PATH`, or a path with a slash in it.
    ///
    /// NBD has no login, so a host other than loopback is refused unless `allow_remote` is set.
    pub async fn bind(address: &str, allow_remote: bool) -> Result<Self, Error> {
        let failed = |error: io::Error| {
            let mut failure = io_error(format_args!("cannot listen on {address:?}"), &error);
            if error.kind() == io::ErrorKind::AddrInUse {
                failure.message += "; stop what uses it, or give another --listen";
            }
            failure
        };
        if let Some(path) = address.strip_prefix("unix:").or(address.contains('/').then_some(address)) {
            let socket = Socket::Unix(bind_unix(path.as_ref()).await.map_err(failed)?, path.into());
            return Ok(Self { socket, address: format!("unix:{path}") });
        }
        let resolved = lookup_host(address).await.map_err(|error| {
            Error::new(Errno::EINVAL, format!("{address:?} is neither HOST:PORT nor unix:PATH: {error}"))
        })?;
        let candidates: Vec<_> = resolved.collect();
        if !allow_remote && !candidates.iter().all(|candidate| candidate.ip().to_canonical().is_loopback()) {
            let message = format!(
                "{address} is not a loopback address, and NBD has no login: whoever reaches it could read and \
                 overwrite every image in the pool; pass --allow-remote if that network is trusted"
            );
            return Err(Error::new(Errno::EPERM, message));
        }
        let listener = TcpListener::bind(candidates.as_slice()).await.map_err(failed)?;
        Ok(Self {
            address: listener.local_addr().map_err(failed)?.to_string(),
            socket: Socket::Tcp(listener),
        })
    }

    pub(super) async fn accept(&self) -> io::Result<(Incoming, Outgoing)> {
        match &self.socket {
            Socket::Tcp(listener) => {
                let (stream, _) = listener.accept().await?;
                stream.set_nodelay(true)?;
                // A client whose machine has gone would otherwise keep its image open for ever.
                rustix::net::sockopt::set_socket_keepalive(&stream, true)?;
                let (incoming, outgoing) = stream.into_split();
                Ok((Box::new(incoming), Box::new(outgoing)))
            }
            Socket::Unix(listener, _) => {
                let (incoming, outgoing) = listener.accept().await?.0.into_split();
                Ok((Box::new(incoming), Box::new(outgoing)))
            }
        }
    }
}

/// Binds a Unix socket. A file at the path is replaced only if it is the socket of a server that was killed.
async fn bind_unix(path: &Path) -> io::Result<UnixListener> {
    let is_socket = fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket());
    let is_refused = |error: io::Error| error.kind() == io::ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).await.is_err_and(is_refused) {
        fs::remove_file(path)?;
    }
    UnixListener::bind(path)
}

impl fmt::Display for Listener {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.address)
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Socket::Unix(_, path) = &self.socket {
            // An error is ignored, since the next server replaces a socket that stays.
            let _ = fs::remove_file(path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn only_a_dead_socket_is_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("nbd");
        let address = format!("unix:{}", path.display());
        drop(UnixListener::bind(&path).unwrap());
        let live = Listener::bind(&address, false).await.unwrap();
        assert!(Listener::bind(&address, false).await.is_err());
        drop(live);
        fs::File::create_new(&path).unwrap();
        assert!(Listener::bind(&address, false).await.is_err());
        assert!(path.is_file());
    }

    #[tokio::test]
    async fn an_address_other_than_loopback_needs_consent() {
        let refusal = async |address| Listener::bind(address, false).await.err().map(|error| error.errno);
        assert_eq!(refusal("0.0.0.0:0").await, Some(Errno::EPERM));
        assert_eq!(refusal("[::]:0").await, Some(Errno::EPERM));
        assert_eq!(refusal("10809").await, Some(Errno::EINVAL));
        assert_eq!(refusal("127.0.0.1:0").await, None);
    }
}
