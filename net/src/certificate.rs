//! Certificates. A process signs its own with its key, for a TLS key that it makes and never stores. A peer takes
//! the public key that the monitors list under that name as the one root to check it against.

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use parking_lot::Mutex;
use rcgen::{CertificateParams, DistinguishedName, DnType, Issuer, PKCS_ED25519, PublicKeyData, SigningKey};
use ring::signature::{Ed25519KeyPair, KeyPair};
use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::pki_types::{CertificateDer, TrustAnchor, UnixTime};
use rustls::server::ParsedCertificate;
use rustls::{CertificateError, RootCertStore};
use spirula_auth::{Key, PublicKey, find_key};
use spirula_config::options::global::TLS_CERTIFICATE_LIFETIME;
use spirula_config::{Config, Role};
use spirula_ops::{Errno, Error};

use super::tls::{PROVIDER, Tls};

/// Every key signs under this name. Whose key it is, is said only inside TLS.
const ISSUER: &str = "spirula";
/// The DER of a name's contents, and of an Ed25519 public key's, up to the text and the key that end them.
const NAME_START: [u8; 11] = [0x31, 0x10, 0x30, 0x0e, 0x06, 0x03, 0x55, 0x04, 0x03, 0x0c, 0x07];
const KEY_START: [u8; 10] = [0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

/// This process's key, and its certificate of the moment.
pub(super) struct Credentials {
    is_in_a_file: bool,
    current: Mutex<Current>,
}

struct Current {
    key: Key,
    /// When the certificate was made, by the wall clock, since that is the clock by which peers judge its expiry.
    issued: SystemTime,
    lifetime: Duration,
    tls: Tls,
}

impl Credentials {
    pub fn load(config: &Config) -> Result<Self, Error> {
        let (key, is_in_a_file) = find_key(config)?;
        if config.name().role == Role::Mon && key.public() != key.monitors() {
            let message = "this is not the monitors' key; copy the [mon.] keyring from another monitor";
            return Err(Error::new(Errno::EINVAL, message));
        }
        let current = Current::issue(key, config.get(&TLS_CERTIFICATE_LIFETIME))?;
        Ok(Self { is_in_a_file, current: Mutex::new(current) })
    }

    pub fn key(&self) -> Key {
        self.current.lock().key.clone()
    }

    /// The TLS settings for a new connection. This renews the certificate once half its life is over,
    /// or the keyring has a new key.
    pub fn tls(&self, config: &Config) -> Tls {
        // A keyring that has gone or is being edited is no reason to stop using the key that it had.
        let saved = self.is_in_a_file.then(|| find_key(config).ok()).flatten();
        let (lifetime, mut current) = (config.get(&TLS_CERTIFICATE_LIFETIME), self.current.lock());
        let key = saved.map(|(key, _)| key).filter(|key| key.monitors() == current.key.monitors());
        let key = key.unwrap_or_else(|| current.key.clone());
        let is_young = current.issued.elapsed().is_ok_and(|age| age < lifetime / 2);
        if !is_young || key != current.key || lifetime != current.lifetime {
            match Current::issue(key, lifetime) {
                Ok(renewed) => {
                    tracing::info!("{} has renewed its certificate", config.name());
                    *current = renewed;
                }
                Err(error) => tracing::error!("{error}"),
            }
        }
        current.tls.clone()
    }
}

impl Current {
    fn issue(key: Key, lifetime: Duration) -> Result<Self, Error> {
        let issued = SystemTime::now();
        let tls = certify(&key, issued + lifetime)
            .map_err(|cause| Error::new(Errno::EIO, format!("cannot make a certificate: {cause}")))?;
        Ok(Self { key, issued, lifetime, tls })
    }
}

pub(super) fn certify(key: &Key, until: SystemTime) -> Result<Tls, Box<dyn std::error::Error>> {
    let named = |name: &str| {
        let mut params = CertificateParams::default();
        params.distinguished_name = DistinguishedName::new();
        params.distinguished_name.push(DnType::CommonName, name);
        params
    };
    // The certificate is valid from long ago, so a peer whose clock is behind accepts it.
    let mut params = named("spirula peer");
    params.not_after = rcgen::date_time_ymd(1970, 1, 1) + until.duration_since(SystemTime::UNIX_EPOCH)?;
    let tls_key = rcgen::KeyPair::generate_for(&PKCS_ED25519)?;
    let certificate = params.signed_by(&tls_key, &Issuer::new(named(ISSUER), Signer(key.pair())))?;
    let certified =
        rustls::sign::CertifiedKey::from_der(vec![certificate.into()], tls_key.into(), &PROVIDER)?;
    Ok(Tls::new(Arc::new(certified))?)
}

struct Signer(Ed25519KeyPair);

impl PublicKeyData for Signer {
    fn der_bytes(&self) -> &[u8] {
        self.0.public_key().as_ref()
    }

    fn algorithm(&self) -> &'static rcgen::SignatureAlgorithm {
        &PKCS_ED25519
    }
}

impl SigningKey for Signer {
    fn sign(&self, message: &[u8]) -> Result<Vec<u8>, rcgen::Error> {
        Ok(self.0.sign(message).as_ref().to_vec())
    }
}

pub(super) enum BadCertificate {
    Expired,
    /// None of the keys signed it.
    Unknown,
}

/// Which of these keys signed a certificate.
pub(super) fn signer(certificate: &CertificateDer, keys: &[PublicKey]) -> Result<PublicKey, BadCertificate> {
    let certificate = ParsedCertificate::try_from(certificate).map_err(|_| BadCertificate::Unknown)?;
    for key in keys {
        let root = TrustAnchor {
            subject: [&NAME_START[..], ISSUER.as_bytes()].concat().into(),
            subject_public_key_info: [&KEY_START[..], &key.0].concat().into(),
            name_constraints: None,
        };
        let (roots, algorithms) =
            (RootCertStore { roots: vec![root] }, PROVIDER.signature_verification_algorithms);
        match verify_server_cert_signed_by_trust_anchor(
            &certificate,
            &roots,
            &[],
            UnixTime::now(),
            algorithms.all,
        ) {
            Ok(()) => return Ok(*key),
            Err(rustls::Error::InvalidCertificate(
                CertificateError::Expired | CertificateError::ExpiredContext { .. },
            )) => {
                return Err(BadCertificate::Expired);
            }
            Err(_) => {}
        }
    }
    Err(BadCertificate::Unknown)
}
