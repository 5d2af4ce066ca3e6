//! Carries each request to a Docker engine through `docker system dial-stdio`.
//!
//! That reaches whichever engine the `docker` command would, by `DOCKER_HOST` or the current context, and over a
//! socket, SSH or TLS with the user's own certificates.

use std::io;
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::process::Stdio;

use bollard::errors::Error;
use bollard::{API_DEFAULT_VERSION, BollardRequest, Docker};
use hyper::body::Incoming;
use hyper::header::{HOST, HeaderValue};
use hyper::{Response, Uri};
use hyper_util::rt::TokioIo;
use tokio::process::{Child, Command};

pub async fn connect(timeout_seconds: u64) -> Result<Docker, Error> {
    let docker = Docker::connect_with_custom_transport(
        send,
        Some("http://docker"),
        timeout_seconds,
        API_DEFAULT_VERSION,
    )?;
    docker.negotiate_version().await
}

/// The command's input and output are one end of a socket, because a socket can be closed for writing alone. That
/// is how a container learns that its input has ended.
fn dial() -> io::Result<(Child, tokio::net::UnixStream)> {
    let (ours, theirs) = UnixStream::pair()?;
    ours.set_nonblocking(true)?;
    let mut command = Command::new("docker");
    command.args(["system", "dial-stdio"]).stderr(Stdio::piped());
    command.stdin(OwnedFd::from(theirs.try_clone()?)).stdout(OwnedFd::from(theirs));
    // In a process group of its own, it is not cut short by Ctrl-C.
    let child = command.process_group(0).kill_on_drop(true).spawn();
    let child = child.map_err(|cause| io::Error::other(format!("cannot run `docker`: {cause}")))?;
    Ok((child, tokio::net::UnixStream::from_std(ours)?))
}

async fn send(mut request: BollardRequest) -> Result<Response<Incoming>, Error> {
    *request.uri_mut() = request.uri().path_and_query().cloned().map(Uri::from).unwrap_or_default();
    request.headers_mut().insert(HOST, HeaderValue::from_static("docker"));
    let (child, stream) = dial()?;
    let (mut sender, connection) = hyper::client::conn::http1::handshake(TokioIo::new(stream)).await?;
    tokio::spawn(connection.with_upgrades());
    let response = sender.send_request(request).await;
    drop(sender);
    match response {
        Ok(response) => {
            // The command ends when the response has been read and the socket is closed.
            tokio::spawn(child.wait_with_output());
            Ok(response)
        }
        Err(cause) => {
            let said = String::from_utf8_lossy(&child.wait_with_output().await?.stderr).trim().to_owned();
            Err(if said.is_empty() { cause.into() } else { io::Error::other(said).into() })
        }
    }
}
