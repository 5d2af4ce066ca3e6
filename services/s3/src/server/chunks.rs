//! Decodes an `aws-chunked` body as it arrives, and checks the signatures of its chunks and trailers.

use std::collections::BTreeMap;

use bytes::Bytes;
use http::{HeaderMap, HeaderName, HeaderValue};
use ring::digest::{Context, SHA256};

use super::body_reader::{BodyReader, Until};
use super::signature::v4::Chain;
use crate::api::{Fault, Result, Trailers, fault};

const MAX_LINE: usize = 1024;
const MAX_TRAILER_LINES: usize = 16;

pub(super) struct Chunks {
    incoming: BodyReader,
    /// `None` if the chunks are not signed.
    chain: Option<Chain>,
    current: Option<Chunk>,
    trailers: Trailers,
}

struct Chunk {
    left: u64,
    hasher: Context,
    signature: String,
}

fn malformed() -> Fault {
    fault!(IncompleteBody, "The chunks of the body are malformed or cut short.")
}

impl Chunks {
    pub fn new(incoming: BodyReader, chain: Option<Chain>) -> Self {
        Self { incoming, chain, current: None, trailers: Trailers::default() }
    }

    /// The trailers, which are set when the body ends.
    pub fn trailers(&self) -> Trailers {
        self.trailers.clone()
    }

    pub async fn next(&mut self) -> Result<Option<Bytes>> {
        if let Some(chunk) = self.current.take_if(|chunk| chunk.left == 0) {
            self.check(chunk)?;
            if self.line().await?.is_none_or(|rest| !rest.is_empty()) {
                return Err(malformed());
            }
        }
        let mut chunk = match self.current.take() {
            Some(chunk) => chunk,
            None => self.begin().await?,
        };
        if chunk.left == 0 {
            self.check(chunk)?;
            return self.read_trailers().await.map(|()| None);
        }
        let data = self.incoming.next_up_to(chunk.left).await?.ok_or_else(malformed)?;
        chunk.left -= data.len() as u64;
        if self.chain.is_some() {
            chunk.hasher.update(&data);
        }
        self.current = Some(chunk);
        Ok(Some(data))
    }

    /// `None` at the end of the body.
    async fn line(&mut self) -> Result<Option<String>> {
        match self.incoming.until(b"\n", MAX_LINE).await? {
            Until::Ended(line) if line.is_empty() => Ok(None),
            Until::Found(line) | Until::Ended(line) => {
                Ok(Some(str::from_utf8(&line).map_err(|_| malformed())?.trim().to_owned()))
            }
            Until::TooLong => Err(malformed()),
        }
    }

    async fn begin(&mut self) -> Result<Chunk> {
        let line = self.line().await?.ok_or_else(malformed)?;
        let (size, signature) = line.split_once(";chunk-signature=").unwrap_or((&line, ""));
        let left = u64::from_str_radix(size, 16).map_err(|_| malformed())?;
        Ok(Chunk { left, hasher: Context::new(&SHA256), signature: signature.to_owned() })
    }

    fn check(&mut self, Chunk { hasher, signature, .. }: Chunk) -> Result<()> {
        self.chain.as_mut().map_or(Ok(()), |chain| chain.check_chunk(hasher.finish().as_ref(), &signature))
    }

    /// Clients differ in where they put empty lines, so this reads to the end of the body.
    async fn read_trailers(&mut self) -> Result<()> {
        let (mut fields, mut lines) = (BTreeMap::new(), 0);
        while let Some(line) = self.line().await? {
            lines += 1;
            let is_sound = match line.split_once(':') {
                Some((name, value)) => {
                    fields.insert(name.to_ascii_lowercase(), value.trim().to_owned()).is_none()
                }
                None => line.is_empty(),
            };
            if !is_sound || lines > MAX_TRAILER_LINES {
                return Err(malformed());
            }
        }
        let signature = fields.remove("x-amz-trailer-signature").unwrap_or_default();
        if let Some(chain) = self.chain.as_mut().filter(|_| !fields.is_empty()) {
            let text: Vec<_> = fields.iter().map(|(name, value)| format!("{name}:{value}\n")).collect();
            chain.check_trailers(&text.concat(), &signature)?;
        }
        let header = |(name, value): (String, String)| {
            HeaderName::try_from(name).ok().zip(HeaderValue::try_from(value).ok())
        };
        let headers = fields.into_iter().map(header).collect::<Option<HeaderMap>>().ok_or_else(malformed)?;
        let _ = self.trailers.set(headers);
        Ok(())
    }
}
