//! The one place where channels and servers are made. Before a connection carries any gRPC, both ends prove who
//! they are; `docs/security.md` describes how.

mod certificate;
mod channel;
mod connection;
mod handshake;
mod limits;
pub mod protocol;
mod rules;
mod server;
mod socket;
#[cfg(test)]
mod tests;
pub mod timeout;
mod tls;
mod trust;
mod window;

use std::error::Error;
use std::io;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use spirula_auth::{CapTexts, Directory, Holder, Key};
use spirula_config::options::global::{FSID, KEY};
use spirula_config::{Config, Name, Role};
use spirula_ops::Errno;
use spirula_osdmap::ClientId;
use tokio::net::TcpListener;
use tonic::codegen::http::uri::Authority;
use tonic::{Code, Status};
use uuid::Uuid;

use self::certificate::Credentials;
pub use self::channel::Channel;
pub use self::server::caller;
pub use self::trust::Peer;
use self::trust::Trust;
pub use self::window::Window;

/// What a daemon may send on a connection ahead of the reading at its other end, unless that end sets less.
const WINDOW: u32 = 32 << 20;
/// What a client may send ahead of the reading of a monitor or a manager.
const CLIENT_WINDOW: u32 = 8 << 20;
/// HTTP/2's frames are large, because a field that one frame holds whole is decoded without a copy.
const FRAME: u32 = 8 << 20;
const PING_INTERVAL: Duration = Duration::from_secs(5);
const PING_TIMEOUT: Duration = Duration::from_secs(15);
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);

#[derive(Debug, thiserror::Error)]
pub enum NetError {
    #[error("{0:?} is not an address; write it as HOST:PORT")]
    BadAddress(String),
    #[error("cannot listen on {0}: the port is in use; stop the process that has it, or choose another port")]
    PortInUse(String),
    #[error("cannot listen on {address}: {cause}; choose an address of this machine")]
    Listen { address: String, cause: io::Error },
}

/// Who this process is to its peers, and whom it trusts. Clones share it.
#[derive(Clone)]
pub struct Net(Arc<Shared>);

struct Shared {
    config: Config,
    fsid: OnceLock<Uuid>,
    /// The client's id is derived from this and its name.
    nonce: [u8; 16],
    credentials: Credentials,
    trust: Trust,
    window: AtomicU32,
}

impl Net {
    /// Reads the key of the configuration's name. With no fsid, it adopts that of the first monitor that proves
    /// itself, and holds all others to it.
    pub fn from_config(config: &Config) -> Result<Self, spirula_ops::Error> {
        let fsid = match config.get(&FSID) {
            text if text.is_empty() => OnceLock::new(),
            text => OnceLock::from(text.parse::<Uuid>().map_err(|_| {
                let message =
                    format!("fsid {text:?} is not a UUID; copy it from `spirula status`, or remove it");
                spirula_ops::Error::new(Errno::EINVAL, message)
            })?),
        };
        let credentials = Credentials::load(config)?;
        let trust = Trust::new(credentials.key().monitors(), config.name().role);
        Ok(Self(Arc::new(Shared {
            config: config.clone(),
            fsid,
            nonce: spirula_auth::random(),
            credentials,
            trust,
            window: WINDOW.into(),
        })))
    }

    /// Members of a new cluster that know each other's keys without a monitor, for tests that play a daemon.
    ///
    /// # Panics
    /// If a name is malformed.
    pub fn for_tests<const N: usize>(names: [&str; N]) -> [Self; N] {
        let (root, mut directory) =
            (Key::for_new_cluster(), Directory { version: 1, ..Directory::default() });
        let nets = names.map(|text| {
            let name: Name = text.parse().expect("a test names its peers properly");
            let key = if name.role == Role::Mon { root.clone() } else { root.derive(text, 1) };
            let caps =
                CapTexts::from(["mon", "osd"].map(|service| (service.to_owned(), "allow *".to_owned())));
            directory.holders.insert(text.to_owned(), Holder { keys: vec![key.public()], caps });
            let config = Config::new(name);
            config.set(KEY.spec.name, &key.reveal()).expect("a key is a valid value");
            Self::from_config(&config).expect("the key is well formed")
        });
        nets.iter().for_each(|net| net.learn(Arc::new(directory.clone())));
        nets
    }

    pub fn name(&self) -> &Name {
        self.0.config.name()
    }

    pub fn fsid(&self) -> Option<Uuid> {
        self.0.fsid.get().copied()
    }

    /// The only id under which OSDs accept this process as a client.
    pub fn client_id(&self) -> ClientId {
        ClientId(spirula_auth::client_id(self.name(), &self.0.nonce))
    }

    /// This process's own secret.
    pub fn key(&self) -> Key {
        self.0.credentials.key()
    }

    /// Takes in the monitors' list of keys, unless it is older than the last, and ends each connection whose
    /// peer has lost its key or has other capabilities now.
    pub fn learn(&self, directory: Arc<Directory>) {
        self.0.trust.learn(directory);
    }

    /// Sets how much another daemon may send ahead of this one's reading, on each connection that is made from now on.
    pub fn set_daemon_window(&self, bytes: u64) {
        self.0.window.store(bytes.clamp(window::SMALLEST.into(), WINDOW.into()) as u32, Ordering::Relaxed);
    }

    fn window(&self) -> u32 {
        self.0.window.load(Ordering::Relaxed)
    }

    /// A monitor says here whether it leads. Only then is its list of keys surely the newest, and its refusal final.
    pub fn set_leading(&self, leading: bool) {
        self.0.trust.set_leading(leading);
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

/// Whether the peer is of another cluster or protocol version, so that trying again is of no use.
pub fn is_incompatible(status: &Status) -> bool {
    status.metadata().contains_key(channel::INCOMPATIBLE_HEADER)
}

/// The error for a caller whose key is unknown, or too weak for the call.
pub fn denial(status: &Status) -> Option<spirula_ops::Error> {
    matches!(status.code(), Code::Unauthenticated | Code::PermissionDenied)
        .then(|| spirula_ops::Error::new(Errno::EACCES, status.message()))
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

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(error.source(), |&cause| cause.source())
}
