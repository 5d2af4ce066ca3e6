//! Fixed newstyle negotiation: the options by which a client finds and chooses an export.

use std::io;

use bytes::{Buf, BufMut};
use spirula_ops::Error;
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};

use super::protocol::option_reply::{self, ERR_INVALID, ERR_TOO_BIG, ERR_UNKNOWN, ERR_UNSUP};
use super::protocol::{
    BASE_ALLOCATION, BASE_ALLOCATION_ID, INIT_MAGIC, MAX_PAYLOAD, MAX_STRING, OPTION_MAGIC,
    OPTION_REPLY_MAGIC, bounded, export_flag, handshake_flag, info, option, violation,
};
use super::request::{Terms, skip};
use crate::Target;

const MAX_OPTION: u32 = 64 << 10;
const PREFERRED_BLOCK: u32 = 4096;

/// The exports that a client can choose from.
pub(super) trait Catalog {
    type Open;
    async fn names(&self) -> Result<Vec<String>, Error>;
    async fn find(&self, export: &[u8]) -> Result<Target, Error>;
    async fn open(&self, target: &Target) -> Result<Self::Open, Error>;
}

/// The error reply to an option, and its message.
struct Refusal(u32, String);

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        Self(ERR_UNKNOWN, error.message)
    }
}

fn invalid(why: &str) -> Refusal {
    Refusal(ERR_INVALID, why.into())
}

struct Negotiation<'a, C> {
    exports: &'a C,
    structured: bool,
    /// The export for which the client selected `base:allocation`.
    allocation_of: Option<Vec<u8>>,
    /// The option that is being answered, and the replies so far.
    option: u32,
    replies: Vec<u8>,
}

/// Returns `None` if the client gave up.
pub(super) async fn negotiate<C: Catalog>(
    exports: &C,
    incoming: &mut (impl AsyncRead + Unpin),
    outgoing: &mut (impl AsyncWrite + Unpin),
) -> io::Result<Option<(C::Open, Terms)>> {
    let offered = handshake_flag::FIXED_NEWSTYLE | handshake_flag::NO_ZEROES;
    let greeting = [&INIT_MAGIC.to_be_bytes()[..], &OPTION_MAGIC.to_be_bytes(), &offered.to_be_bytes()];
    outgoing.write_all(&greeting.concat()).await?;
    let accepted = incoming.read_u32().await?;
    if accepted & !u32::from(offered) != 0 {
        return Err(violation("the client set unknown flags"));
    }
    let mut negotiation =
        Negotiation { exports, structured: false, allocation_of: None, option: 0, replies: Vec::new() };
    loop {
        let data;
        (negotiation.option, data) = read_option(incoming).await?;
        if negotiation.option == option::EXPORT_NAME {
            // This option has no way to report an error.
            let name = data.ok_or_else(|| violation("the export's name is too long"))?;
            let target = exports.find(&name).await.map_err(io::Error::other)?;
            let image = exports.open(&target).await.map_err(io::Error::other)?;
            let terms = negotiation.terms(&name, &target);
            let padding = if accepted & u32::from(handshake_flag::NO_ZEROES) == 0 { 124 } else { 0 };
            outgoing.write_all(&[size_and_flags(terms), vec![0; padding]].concat()).await?;
            return Ok(Some((image, terms)));
        }
        let chosen = match negotiation.answer(data.as_deref()).await {
            Ok(chosen) => {
                negotiation.reply(option_reply::ACK, &[]);
                chosen
            }
            Err(Refusal(kind, message)) => {
                negotiation.reply(kind, &[bounded(&message)]);
                None
            }
        };
        outgoing.write_all(&std::mem::take(&mut negotiation.replies)).await?;
        if chosen.is_some() || negotiation.option == option::ABORT {
            return Ok(chosen);
        }
    }
}

/// The data is `None` if there was too much of it.
async fn read_option(incoming: &mut (impl AsyncRead + Unpin)) -> io::Result<(u32, Option<Vec<u8>>)> {
    if incoming.read_u64().await? != OPTION_MAGIC {
        return Err(violation("an option has the wrong magic number"));
    }
    let (option, length) = (incoming.read_u32().await?, incoming.read_u32().await?);
    if length > MAX_PAYLOAD {
        return Err(violation("an option is absurdly long"));
    }
    if length > MAX_OPTION {
        return skip(incoming, length).await.map(|()| (option, None));
    }
    let mut data = vec![0; length as usize];
    incoming.read_exact(&mut data).await?;
    Ok((option, Some(data)))
}

impl<C: Catalog> Negotiation<'_, C> {
    fn reply(&mut self, kind: u32, parts: &[&[u8]]) {
        let data = parts.concat();
        self.replies.put_u64(OPTION_REPLY_MAGIC);
        self.replies.put_u32(self.option);
        self.replies.put_u32(kind);
        self.replies.put_u32(data.len() as u32);
        self.replies.extend(data);
    }

    fn terms(&self, name: &[u8], target: &Target) -> Terms {
        Terms {
            size: target.size,
            read_only: target.snap.is_some(),
            structured: self.structured,
            allocation: self.allocation_of.as_deref() == Some(name),
        }
    }

    async fn answer(&mut self, data: Option<&[u8]>) -> Result<Option<(C::Open, Terms)>, Refusal> {
        if self.option == option::SET_META_CONTEXT {
            // A selection replaces the earlier one even if it fails.
            self.allocation_of = None;
        }
        let data = data.ok_or_else(|| Refusal(ERR_TOO_BIG, format!("an option can have {MAX_OPTION} bytes")));
        match self.option {
            option::ABORT => {}
            option::LIST => {
                expect_end(data?)?;
                for name in self.exports.names().await? {
                    self.reply(option_reply::SERVER, &[&(name.len() as u32).to_be_bytes(), name.as_bytes()]);
                }
            }
            option::STRUCTURED_REPLY => {
                expect_end(data?)?;
                self.structured = true;
            }
            option::INFO | option::GO => return self.describe(data?).await,
            option::LIST_META_CONTEXT | option::SET_META_CONTEXT => self.contexts(data?).await?,
            other => return Err(Refusal(ERR_UNSUP, format!("option {other} is not supported"))),
        }
        Ok(None)
    }

    async fn describe(&mut self, mut data: &[u8]) -> Result<Option<(C::Open, Terms)>, Refusal> {
        let name = take_string(&mut data)?;
        if data.try_get_u16().map(|requests| usize::from(requests) * 2) != Ok(data.len()) {
            return Err(invalid("the count of information requests does not match the option's length"));
        }
        let target = self.exports.find(name).await?;
        let image = if self.option == option::GO { Some(self.exports.open(&target).await?) } else { None };
        let terms = self.terms(name, &target);
        self.reply(option_reply::INFO, &[&info::EXPORT.to_be_bytes(), &size_and_flags(terms)]);
        let sizes = [1, PREFERRED_BLOCK, MAX_PAYLOAD].map(u32::to_be_bytes);
        self.reply(option_reply::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
        Ok(image.map(|image| (image, terms)))
    }

    async fn contexts(&mut self, mut data: &[u8]) -> Result<(), Refusal> {
        let is_listing = self.option == option::LIST_META_CONTEXT;
        if !is_listing && !self.structured {
            return Err(invalid("negotiate structured replies before selecting a context"));
        }
        let name = take_string(&mut data)?;
        let queries = take_u32(&mut data)?;
        let mut matched = is_listing && queries == 0;
        for _ in 0..queries {
            let query = take_string(&mut data)?;
            matched |= query == BASE_ALLOCATION || (is_listing && query == b"base:");
        }
        expect_end(data)?;
        self.exports.find(name).await?;
        if matched {
            let id = if is_listing { 0 } else { BASE_ALLOCATION_ID };
            self.reply(option_reply::META_CONTEXT, &[&id.to_be_bytes(), BASE_ALLOCATION]);
            if !is_listing {
                self.allocation_of = Some(name.into());
            }
        }
        Ok(())
    }
}

/// Encodes an export's size and flags. Several connections are allowed, since a write is durable when it is answered,
/// and so a flush on one covers all of them.
fn size_and_flags(terms: Terms) -> Vec<u8> {
    use export_flag::*;
    let access = if terms.read_only { READ_ONLY } else { SEND_TRIM | SEND_WRITE_ZEROES | SEND_FAST_ZERO };
    let unfragmented = if terms.structured { SEND_DF } else { 0 };
    let flags = HAS_FLAGS | SEND_FLUSH | SEND_FUA | CAN_MULTI_CONN | access | unfragmented;
    [&terms.size.to_be_bytes()[..], &flags.to_be_bytes()].concat()
}

fn take_u32(data: &mut &[u8]) -> Result<u32, Refusal> {
    data.try_get_u32().map_err(|_| invalid("the option is too short"))
}

fn take_string<'a>(data: &mut &'a [u8]) -> Result<&'a [u8], Refusal> {
    let length = take_u32(data)? as usize;
    let string =
        data.split_off(..length).ok_or_else(|| invalid("a string runs past the end of the option"))?;
    if length > MAX_STRING {
        return Err(Refusal(ERR_TOO_BIG, format!("a string can have {MAX_STRING} bytes")));
    }
    Ok(string)
}

fn expect_end(data: &[u8]) -> Result<(), Refusal> {
    if data.is_empty() { Ok(()) } else { Err(invalid("the option is too long")) }
}
