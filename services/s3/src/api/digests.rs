//! MD5 and S3's checksums: computing them once, and comparing them with what the client sent.

use base64::prelude::{BASE64_STANDARD, Engine};
use bytes::Bytes;
use crc_fast::CrcAlgorithm;
use http::HeaderMap;
use s3s::crypto::{Checksum as _, Md5, Sha1, Sha256};
use s3s::dto::{ChecksumAlgorithm, ChecksumType};
use spirula_s3_class::records::{Algorithm, Checksum};

use super::fault::fault;
use super::unsupported::header;
use super::{Fault, Result};

const ALGORITHMS: [(Algorithm, &str, &str); 5] = [
    (Algorithm::Crc32, "CRC32", "x-amz-checksum-crc32"),
    (Algorithm::Crc32c, "CRC32C", "x-amz-checksum-crc32c"),
    (Algorithm::Crc64Nvme, "CRC64NVME", "x-amz-checksum-crc64nvme"),
    (Algorithm::Sha1, "SHA1", "x-amz-checksum-sha1"),
    (Algorithm::Sha256, "SHA256", "x-amz-checksum-sha256"),
];

/// A checksum as a client wrote it.
pub(super) type Claim = (Algorithm, String);

/// The [`Claim`] in one of the structs that have a field for each algorithm.
macro_rules! claim_in {
    ($fields:expr) => {{
        use spirula_s3_class::records::Algorithm::*;
        let fields = &$fields;
        $crate::api::digests::only_claim([
            (Crc32, fields.checksum_crc32.as_deref()),
            (Crc32c, fields.checksum_crc32c.as_deref()),
            (Crc64Nvme, fields.checksum_crc64nvme.as_deref()),
            (Sha1, fields.checksum_sha1.as_deref()),
            (Sha256, fields.checksum_sha256.as_deref()),
        ])
    }};
}
pub(super) use claim_in;

/// Puts an `Option<Claim>` into one of the structs that have a field for each algorithm.
macro_rules! with_claim {
    ($fields:expr, $claim:expr) => {{
        use spirula_s3_class::records::Algorithm::*;
        let mut fields = $fields;
        match $claim {
            Some((Crc32, text)) => fields.checksum_crc32 = Some(text),
            Some((Crc32c, text)) => fields.checksum_crc32c = Some(text),
            Some((Crc64Nvme, text)) => fields.checksum_crc64nvme = Some(text),
            Some((Sha1, text)) => fields.checksum_sha1 = Some(text),
            Some((Sha256, text)) => fields.checksum_sha256 = Some(text),
            None => {}
        }
        fields
    }};
}
pub(super) use with_claim;

pub(super) fn only_claim(fields: [(Algorithm, Option<&str>); 5]) -> Result<Option<Claim>> {
    let mut claims = fields.into_iter().filter_map(|(algorithm, text)| Some((algorithm, text?.to_owned())));
    match (claims.next(), claims.next()) {
        (claim, None) => Ok(claim),
        _ => Err(fault!(InvalidRequest, "A request can have only one checksum.")),
    }
}

pub(super) fn claim_in_headers(headers: &HeaderMap) -> Result<Option<Claim>> {
    only_claim(ALGORITHMS.map(|(algorithm, _, name)| (algorithm, header(headers, name))))
}

/// S3's text for the checksum of a body that was uploaded in this many parts.
pub(super) fn claim(checksum: &Checksum, parts: usize) -> Claim {
    let text = BASE64_STANDARD.encode(&checksum.digest);
    (checksum.algorithm, if checksum.composite { format!("{text}-{parts}") } else { text })
}

/// Finds an algorithm by its name, or by that of its header.
pub(super) fn algorithm(name: &str) -> Result<Algorithm> {
    let found =
        ALGORITHMS.iter().find(|(_, a, b)| name.eq_ignore_ascii_case(a) || name.eq_ignore_ascii_case(b));
    found.map(|found| found.0).ok_or_else(|| Fault::unsupported(format_args!("the checksum {name:?}")))
}

pub(super) fn algorithm_name(checksum: &Checksum) -> ChecksumAlgorithm {
    let name = ALGORITHMS.iter().find(|known| known.0 == checksum.algorithm).map_or("", |known| known.1);
    ChecksumAlgorithm::from_static(name)
}

pub(super) fn type_name(checksum: &Checksum) -> ChecksumType {
    ChecksumType::from_static(if checksum.composite {
        ChecksumType::COMPOSITE
    } else {
        ChecksumType::FULL_OBJECT
    })
}

pub(crate) fn hex(bytes: &[u8]) -> String {
    bytes
        .iter()
        .flat_map(|byte| [byte >> 4, byte & 15])
        .filter_map(|digit| char::from_digit(digit.into(), 16))
        .collect()
}

/// The kind and the length in bytes of an algorithm that is a CRC.
pub(super) fn crc(algorithm: Algorithm) -> Option<(CrcAlgorithm, usize)> {
    match algorithm {
        Algorithm::Crc32 => Some((CrcAlgorithm::Crc32IsoHdlc, 4)),
        Algorithm::Crc32c => Some((CrcAlgorithm::Crc32Iscsi, 4)),
        Algorithm::Crc64Nvme => Some((CrcAlgorithm::Crc64Nvme, 8)),
        Algorithm::Sha1 | Algorithm::Sha256 => None,
    }
}

fn crc_bytes(value: u64, length: usize) -> Bytes {
    Bytes::copy_from_slice(&value.to_be_bytes()[8 - length..])
}

/// The checksum of a multipart body, from the checksums and sizes of its parts.
pub(super) fn combine<'a>(kind: &Checksum, parts: impl Iterator<Item = (&'a [u8], u64)>) -> Checksum {
    let digest = match crc(kind.algorithm).filter(|_| !kind.composite) {
        Some((crc, length)) => {
            let number = |digest: &[u8]| digest.iter().fold(0, |number, byte| number << 8 | u64::from(*byte));
            let append = |sum, (digest, size)| crc_fast::checksum_combine(crc, sum, number(digest), size);
            // The fold starts at 0, which each of these CRCs gives for no bytes.
            crc_bytes(parts.fold(0, append), length)
        }
        None => {
            let mut hasher = Hasher::new(kind.algorithm);
            parts.for_each(|(digest, _)| hasher.update(digest));
            hasher.finish()
        }
    };
    Checksum { digest, ..*kind }
}

enum Hasher {
    Crc(Box<crc_fast::Digest>, usize),
    Sha1(Sha1),
    Sha256(Sha256),
    /// A SHA-256 that is taken from the signed header, since the check of the signature computes and verifies it
    /// anyway.
    Signed(Bytes),
}

impl Hasher {
    fn new(algorithm: Algorithm) -> Self {
        match crc(algorithm) {
            Some((crc, length)) => Self::Crc(Box::new(crc_fast::Digest::new(crc)), length),
            None if algorithm == Algorithm::Sha1 => Self::Sha1(Sha1::new()),
            None => Self::Sha256(Sha256::new()),
        }
    }

    fn update(&mut self, data: &[u8]) {
        match self {
            Self::Crc(state, _) => state.update(data),
            Self::Sha1(state) => state.update(data),
            Self::Sha256(state) => state.update(data),
            Self::Signed(_) => {}
        }
    }

    fn finish(self) -> Bytes {
        match self {
            Self::Crc(state, length) => crc_bytes(state.finalize(), length),
            Self::Sha1(state) => Bytes::copy_from_slice(&state.finalize()),
            Self::Sha256(state) => Bytes::copy_from_slice(&state.finalize()),
            Self::Signed(digest) => digest,
        }
    }
}

/// The digests of one body as it passes.
#[derive(Default)]
pub(crate) struct Digests {
    md5: Md5,
    checksum: Option<(Algorithm, Hasher)>,
    claimed_md5: Option<Vec<u8>>,
    claimed: Option<Claim>,
}

impl Digests {
    pub(super) fn expecting(content_md5: Option<&str>, claim: Option<Claim>) -> Result<Self> {
        let decode = |text| BASE64_STANDARD.decode(text).ok().filter(|digest| digest.len() == 16);
        let invalid = || fault!(InvalidDigest, "Content-MD5 must be 16 bytes in base64.");
        let claimed_md5 = content_md5.map(|text| decode(text).ok_or_else(invalid)).transpose()?;
        let mut digests = Self { claimed_md5, ..Self::default() };
        digests.require(claim.as_ref().map(|claim| claim.0))?;
        Ok(Self { claimed: claim, ..digests })
    }

    /// Checks a body that is all here against the digests in its headers.
    pub fn check_whole(headers: &HeaderMap, body: &[u8], has_own_checksum: bool) -> Result<()> {
        let claim = if has_own_checksum { claim_in_headers(headers)? } else { None };
        let mut digests = Self::expecting(header(headers, "content-md5"), claim)?;
        digests.update(body);
        digests.finish(None).map(drop)
    }

    /// Makes this the body's checksum, and fails if it has another already.
    pub(super) fn require(&mut self, algorithm: Option<Algorithm>) -> Result<()> {
        match (&self.checksum, algorithm) {
            (Some((chosen, _)), Some(other)) if *chosen != other => {
                return Err(fault!(
                    InvalidRequest,
                    "The checksum's algorithm is not the one that was announced."
                ));
            }
            (None, Some(algorithm)) => self.checksum = Some((algorithm, Hasher::new(algorithm))),
            _ => {}
        }
        Ok(())
    }

    /// Avoids computing SHA-256 twice. If the claimed checksum equals the signed hash, given in hexadecimal, the check
    /// of the signature refuses any body that differs.
    pub(super) fn trust_sha256(&mut self, signed: &str) {
        if let Some((Algorithm::Sha256, claimed)) = &self.claimed
            && let Ok(digest) = BASE64_STANDARD.decode(claimed)
            && hex(&digest) == signed
        {
            self.checksum = Some((Algorithm::Sha256, Hasher::Signed(digest.into())));
        }
    }

    pub(super) fn update(&mut self, data: &[u8]) {
        self.md5.update(data);
        if let Some((_, hasher)) = &mut self.checksum {
            hasher.update(data);
        }
    }

    /// Returns the body's MD5 and checksum, or fails if they differ from those in the request's headers or trailer.
    pub(super) fn finish(self, trailer: Option<Claim>) -> Result<([u8; 16], Option<Checksum>)> {
        let md5 = self.md5.finalize();
        if self.claimed_md5.is_some_and(|claimed| claimed != md5) {
            return Err(fault!(BadDigest, "The body does not match its Content-MD5."));
        }
        let checksum = self.checksum.map(|(algorithm, hasher)| Checksum {
            algorithm,
            composite: false,
            digest: hasher.finish(),
        });
        let actual = checksum.as_ref().map(|checksum| claim(checksum, 1));
        if [self.claimed, trailer].iter().any(|claimed| claimed.is_some() && *claimed != actual) {
            return Err(fault!(BadDigest, "The body does not match its checksum."));
        }
        Ok((md5, checksum))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn checksum(algorithm: Algorithm, data: &[u8]) -> Checksum {
        let mut digests = Digests::default();
        digests.require(Some(algorithm)).unwrap();
        digests.update(data);
        digests.finish(None).unwrap().1.unwrap()
    }

    #[test]
    fn each_crc_has_its_standard_check_value_whole_and_from_parts() {
        use Algorithm::*;
        for (algorithm, expected) in
            [(Crc32, "cbf43926"), (Crc32c, "e3069283"), (Crc64Nvme, "ae8b14860a799888")]
        {
            let whole = checksum(algorithm, b"123456789");
            assert_eq!(hex(&whole.digest), expected);
            let parts =
                [&b"1234"[..], b"56789", b""].map(|part| (checksum(algorithm, part), part.len() as u64));
            assert_eq!(combine(&whole, parts.iter().map(|(sum, size)| (&sum.digest[..], *size))), whole);
        }
    }
}
