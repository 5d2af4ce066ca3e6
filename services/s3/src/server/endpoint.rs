//! Where clients find a gateway: its socket, its certificate and its names.

use std::fmt::Display;
use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;

use rustls::ServerConfig;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use spirula_client::{Errno, Error, Result};
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;

pub struct Endpoint {
    pub(super) listener: TcpListener,
    pub(super) tls: Option<TlsAcceptor>,
    pub(super) domains: Vec<String>,
    address: SocketAddr,
}

impl Endpoint {
    /// `tls` has the PEM files of a chain of certificates and of its key. `BUCKET.DOMAIN` names a bucket.
    pub async fn bind(address: &str, tls: Option<(&Path, &Path)>, domains: &[String]) -> Result<Self> {
        let tls = tls.map(|(chain, key)| acceptor(chain, key)).transpose()?;
        let failed = |error: std::io::Error| {
            let message =
                format!("cannot listen on {address:?}: {error}; give a free HOST:PORT of this machine");
            Error::new(error.raw_os_error().map_or(Errno::EINVAL, Errno), message)
        };
        let listener = TcpListener::bind(address).await.map_err(failed)?;
        let domains = domains.iter().map(|domain| domain.to_ascii_lowercase()).collect();
        Ok(Self { address: listener.local_addr().map_err(failed)?, listener, tls, domains })
    }

    pub fn url(&self) -> String {
        format!("{}://{}", if self.tls.is_some() { "https" } else { "http" }, self.address)
    }
}

fn acceptor(chain: &Path, key: &Path) -> Result<TlsAcceptor> {
    let unusable = |file: &Path, what: &str, error: &dyn Display| {
        Error::new(Errno::EINVAL, format!("cannot use {} as {what} in PEM form: {error}", file.display()))
    };
    let certificates = CertificateDer::pem_file_iter(chain).and_then(Iterator::collect);
    let certificates = certificates.map_err(|error| unusable(chain, "a certificate", &error))?;
    let secret = PrivateKeyDer::from_pem_file(key).map_err(|error| unusable(key, "a private key", &error))?;
    #[allow(deprecated, reason = "only for its lack of post-quantum key exchange")]
    let provider = Arc::new(rustls::crypto::ring::default_provider());
    let mut config = ServerConfig::builder_with_provider(provider)
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|error| unusable(chain, "the certificate of that key", &error))?;
    config.alpn_protocols = vec![b"http/1.1".to_vec()];
    Ok(Arc::new(config).into())
}
