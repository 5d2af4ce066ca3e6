//! What comes before HTTP/2 on every connection: TLS, and inside it the callee's introduction, the caller's, and
//! the callee's verdict. The caller says nothing of itself until the callee has proved who it is.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::sync::Arc;

use rustls::pki_types::ServerName;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use spirula_config::options::global::TLS;
use spirula_config::{Name, Role};
use spirula_osdmap::ClientId;
use spirula_proto::packed::{pack, unpack};
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::TcpStream;
use uuid::Uuid;

use super::certificate::BadCertificate;
use super::limits::{ConnectionCounts, ConnectionSlot};
use super::socket::{Encrypted, Socket};
use super::trust::Claim;
use super::{Net, Peer, protocol};

const MAX_MESSAGE: u16 = 4096;
const READ_BUFFER: usize = 64 << 10;
const WRITE_BUFFER: usize = 256 << 10;

/// What each end says of itself. Every release must be able to read it, so fields may only be added.
#[derive(Serialize, Deserialize)]
pub(super) struct Introduction {
    pub protocols: RangeInclusive<u32>,
    pub fsid: Option<Uuid>,
    pub name: String,
    pub nonce: [u8; 16],
    /// The version of the newest list of keys that the sender knows of.
    pub directory: u64,
    /// The caller's and the callee's address as it sees them, if it is content to go on without TLS. Where the two
    /// ends see different ones, something relays the connection and could take it over, so TLS stays.
    pub plain_between: Option<(SocketAddr, SocketAddr)>,
}

#[derive(Clone, Debug, Serialize, Deserialize, thiserror::Error)]
pub(super) enum Rejection {
    /// The peer is of another cluster or protocol version. The name on the wire is the one that release 1 knows.
    #[serde(rename = "Stranger")]
    #[error("{0}")]
    Incompatible(String),
    /// The caller's key will not do.
    #[error("{0}")]
    Denied(String),
    /// The cause may be temporary, so it is worth trying again.
    #[error("{0}")]
    NotNow(String),
}

impl From<io::Error> for Rejection {
    fn from(cause: io::Error) -> Self {
        let tls = cause.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>());
        match (tls, cause.kind()) {
            (Some(rustls::Error::InvalidMessage(_)), _) => not_ours(),
            (_, ErrorKind::UnexpectedEof) => Self::NotNow("it closed the connection".to_owned()),
            _ => Self::NotNow(cause.to_string()),
        }
    }
}

fn not_ours() -> Rejection {
    Rejection::Incompatible("it is not part of a Spirula cluster; check the address".to_owned())
}

/// Whom a caller means to reach. All monitors share a key, so any of them will do.
#[derive(Clone, Debug)]
pub(super) enum Callee {
    Monitor,
    Named(Name),
}

impl Net {
    pub(super) async fn call(&self, tcp: TcpStream, callee: &Callee) -> Result<Socket, Rejection> {
        let ends = (tcp.local_addr()?, tcp.peer_addr()?);
        let connector = self.0.credentials.tls(&self.0.config).connector;
        let connecting = connector.connect(ServerName::from(ends.1.ip()), buffered(tcp)?);
        let mut stream = Encrypted::from(connecting.await?);
        let theirs: Introduction = receive(&mut stream).await?;
        let ours = self.introduction(ends);
        let claim = self.compare(&ours, &theirs)?;
        let name = claim.name.clone();
        match callee {
            Callee::Monitor if name.role != Role::Mon => {
                return Err(Rejection::Incompatible(format!("it is {name}, not a monitor; check mon_host")));
            }
            // A port can pass from one daemon to another, so the caller may only need a newer map.
            Callee::Named(wanted) if *wanted != name => {
                return Err(Rejection::NotNow(format!("it is {name}, not {wanted}")));
            }
            _ => {}
        }
        let peer = self.prove(claim, &stream).map_err(|bad| match (bad, callee) {
            (BadCertificate::Expired, _) => expired(&name),
            // Once real monitors have answered, a false one must not make this process give up its key.
            (BadCertificate::Unknown, Callee::Monitor) if !self.0.trust.has_directory() => {
                Rejection::Denied(format!(
                    "permission denied: the key of {} belongs to another cluster, or {name} is an impostor; \
                 check the keyring and mon_host",
                    self.name()
                ))
            }
            (BadCertificate::Unknown, _) => Rejection::NotNow(format!("it cannot prove that it is {name}")),
        })?;
        send(&mut stream, &ours).await?;
        receive::<Result<(), Rejection>>(&mut stream).await??;
        if name.role == Role::Mon {
            self.0.trust.note_version(theirs.directory);
            if let Some(fsid) = theirs.fsid
                && *self.0.fsid.get_or_init(|| fsid) != fsid
            {
                // Another cluster's monitor answered first, a moment ago.
                self.compare(&self.introduction(ends), &theirs)?;
            }
        }
        Ok(established(stream, peer, None))
    }

    pub(super) async fn answer(
        &self,
        tcp: TcpStream,
        counts: &Arc<ConnectionCounts>,
    ) -> Result<Socket, Rejection> {
        let ends = (tcp.peer_addr()?, tcp.local_addr()?);
        let acceptor = self.0.credentials.tls(&self.0.config).acceptor;
        let mut stream = Encrypted::from(acceptor.accept(buffered(tcp)?).await?);
        let ours = Introduction { nonce: [0; 16], ..self.introduction(ends) };
        send(&mut stream, &ours).await?;
        let theirs: Introduction = receive(&mut stream).await?;
        let is_final = self.0.trust.catch_up(theirs.directory).await;
        let verdict = self.compare(&ours, &theirs).and_then(|claim| {
            let (name, me) = (claim.name.clone(), self.name());
            let peer = self.prove(claim, &stream).map_err(|bad| match bad {
                BadCertificate::Expired => expired(&name),
                // An unknown name gets the same words as a wrong key, so that nobody can find out which names exist.
                BadCertificate::Unknown if is_final => Rejection::Denied(format!(
                    "permission denied: the key of {name} is wrong, or was removed; \
                     `spirula auth get {name}` gives the right one"
                )),
                BadCertificate::Unknown => Rejection::NotNow(format!(
                    "{me} does not know this key of {name}, but only the leading monitor can be sure"
                )),
            })?;
            Ok((counts.take(&name, &self.0.config).map_err(Rejection::NotNow)?, peer))
        });
        send(&mut stream, &verdict.as_ref().map(drop)).await?;
        let (slot, peer) = verdict?;
        if !peer.is_encrypted {
            // Until the caller speaks, its TLS layer may still be reading, and would swallow what we sent.
            stream.get_ref().0.get_ref().peek(&mut [0]).await?;
        }
        Ok(established(stream, peer, Some(slot)))
    }

    pub(super) fn introduction(&self, ends: (SocketAddr, SocketAddr)) -> Introduction {
        let is_local = |ip: IpAddr| ip.to_canonical().is_loopback();
        let may_be_plain = match self.0.config.get(&TLS).as_str() {
            // A monitor always encrypts, because secret keys travel in its answers and in Raft's log.
            _ if self.name().role == Role::Mon => false,
            "auto" => is_local(ends.0.ip()) && is_local(ends.1.ip()),
            choice => choice == "never",
        };
        Introduction {
            protocols: protocol::SPOKEN,
            fsid: self.fsid(),
            name: self.name().to_string(),
            nonce: self.0.nonce,
            directory: self.0.trust.version(),
            plain_between: may_be_plain.then_some(ends),
        }
    }

    pub(super) fn compare(&self, ours: &Introduction, theirs: &Introduction) -> Result<Claim, Rejection> {
        let (own, other) = (&ours.protocols, &theirs.protocols);
        let protocol = *own.end().min(other.end());
        if protocol < *own.start().max(other.start()) {
            return Err(Rejection::Incompatible(format!(
                "it speaks protocol versions {} to {}, and this program {} to {}; upgrade the older",
                other.start(),
                other.end(),
                own.start(),
                own.end()
            )));
        }
        if let Some((theirs, ours)) = theirs.fsid.zip(ours.fsid).filter(|(theirs, ours)| theirs != ours) {
            return Err(Rejection::Incompatible(format!(
                "it belongs to another cluster, {theirs}, and not to {ours}; \
                 check fsid and mon_host in the configuration"
            )));
        }
        let name: Name = theirs.name.parse().map_err(|_| not_ours())?;
        let is_encrypted = ours.plain_between.is_none() || ours.plain_between != theirs.plain_between;
        Ok(Claim {
            client: ClientId(spirula_auth::client_id(&name, &theirs.nonce)),
            name,
            protocol,
            is_encrypted,
        })
    }

    fn prove(&self, claim: Claim, stream: &Encrypted) -> Result<Arc<Peer>, BadCertificate> {
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        self.0.trust.admit(claim, certificate.ok_or(BadCertificate::Unknown)?)
    }
}

fn expired(name: &Name) -> Rejection {
    Rejection::NotNow(format!("the certificate of {name} has expired; check the clocks of both machines"))
}

fn buffered(tcp: TcpStream) -> io::Result<BufReader<TcpStream>> {
    tcp.set_nodelay(true)?;
    Ok(BufReader::with_capacity(READ_BUFFER, tcp))
}

fn established(mut stream: Encrypted, peer: Arc<Peer>, slot: Option<ConnectionSlot>) -> Socket {
    match &mut stream {
        Encrypted::Client(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER)),
        Encrypted::Server(stream) => stream.get_mut().1.set_buffer_limit(Some(WRITE_BUFFER)),
    }
    Socket::new(stream, peer, slot)
}

async fn send(stream: &mut Encrypted, message: &impl Serialize) -> io::Result<()> {
    let body = pack(message);
    stream.write_all(&[&(body.len() as u16).to_be_bytes()[..], &body].concat()).await?;
    stream.flush().await
}

async fn receive<T: DeserializeOwned>(stream: &mut Encrypted) -> Result<T, Rejection> {
    let length =
        Some(stream.read_u16().await?).filter(|length| *length <= MAX_MESSAGE).ok_or_else(not_ours)?;
    let mut body = vec![0; length.into()];
    stream.read_exact(&mut body).await?;
    unpack(&body).map_err(|_| not_ours())
}
