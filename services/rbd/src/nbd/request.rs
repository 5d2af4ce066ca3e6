//! Reads a request, and checks it against what was negotiated.

use std::io;

use bytes::{Buf, BufMut, Bytes};
use spirula_ops::{Errno, Error};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::protocol::{MAX_PAYLOAD, REQUEST_MAGIC, command, command_flag, violation};

/// What the handshake settled.
#[derive(Clone, Copy)]
pub(super) struct Terms {
    /// The export's size at the handshake. The protocol cannot tell a client of a later change.
    pub size: u64,
    pub read_only: bool,
    pub structured: bool,
    /// The client selected `base:allocation`.
    pub allocation: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Request {
    flags: u16,
    command: u16,
    pub cookie: u64,
    pub offset: u64,
    pub length: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Action {
    Read,
    Write,
    Flush,
    Discard,
    /// Writes zeros as data.
    WriteZeros,
    Status {
        only_one: bool,
    },
}

impl Request {
    /// Returns `None` when the client disconnects.
    pub async fn read(incoming: &mut (impl AsyncRead + Unpin)) -> io::Result<Option<Self>> {
        if incoming.read_u32().await? != REQUEST_MAGIC {
            return Err(violation("a request has the wrong magic number"));
        }
        let mut fields = [0; 24];
        incoming.read_exact(&mut fields).await?;
        let mut fields = &fields[..];
        let request = Self {
            flags: fields.get_u16(),
            command: fields.get_u16(),
            cookie: fields.get_u64(),
            offset: fields.get_u64(),
            length: fields.get_u32(),
        };
        Ok((request.command != command::DISC).then_some(request))
    }

    /// Reads the data that follows a write. That of a refused write is dropped, to find the next request.
    pub async fn payload(
        self,
        incoming: &mut (impl AsyncRead + Unpin),
        is_wanted: bool,
    ) -> io::Result<Bytes> {
        let length = if self.command == command::WRITE { self.length } else { 0 };
        if !is_wanted {
            return skip(incoming, length).await.map(|()| Bytes::new());
        }
        let mut data = Vec::with_capacity(length as usize).limit(length as usize);
        while data.has_remaining_mut() {
            if incoming.read_buf(&mut data).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
        Ok(data.into_inner().into())
    }

    pub fn validate(self, terms: Terms) -> Result<Action, Error> {
        use command_flag::*;
        let refuse = |errno, why: &str| Err(Error::new(errno, why));
        let has = |flag| self.flags & flag != 0;
        let (action, flags, past_end) = match self.command {
            command::READ => (Action::Read, if terms.structured { DF } else { 0 }, Errno::EINVAL),
            command::WRITE => (Action::Write, 0, Errno::ENOSPC),
            command::FLUSH => (Action::Flush, 0, Errno::EINVAL),
            command::TRIM => (Action::Discard, 0, Errno::EINVAL),
            command::WRITE_ZEROES => (
                if has(NO_HOLE) { Action::WriteZeros } else { Action::Discard },
                NO_HOLE | FAST_ZERO,
                Errno::ENOSPC,
            ),
            command::BLOCK_STATUS => (Action::Status { only_one: has(REQ_ONE) }, REQ_ONE, Errno::EINVAL),
            _ => return refuse(Errno::EINVAL, "the command is not supported"),
        };
        match action {
            _ if has(!(flags | FUA)) => refuse(Errno::EINVAL, "a flag does not apply to the command"),
            Action::Flush => Ok(action),
            Action::Write | Action::Discard | Action::WriteZeros if terms.read_only => {
                refuse(Errno::EPERM, "a snapshot is read-only; clone it to write")
            }
            Action::Read | Action::Write if self.length > MAX_PAYLOAD => {
                refuse(Errno::EINVAL, "a request can read or write at most 32 MiB")
            }
            _ if self.offset.checked_add(self.length.into()).is_none_or(|end| end > terms.size) => {
                refuse(past_end, "the request reaches past the end of the export")
            }
            Action::WriteZeros if has(FAST_ZERO) => {
                refuse(Errno::EOPNOTSUPP, "zeroing without a hole is not fast")
            }
            Action::Status { .. } if !terms.allocation => {
                refuse(Errno::EINVAL, "select base:allocation for this export before asking for block status")
            }
            Action::Status { .. } if self.length == 0 => refuse(Errno::EINVAL, "the range is empty"),
            _ => Ok(action),
        }
    }
}

pub(super) async fn skip(incoming: &mut (impl AsyncRead + Unpin), length: u32) -> io::Result<()> {
    let skipped = tokio::io::copy(&mut incoming.take(length.into()), &mut tokio::io::sink()).await?;
    if skipped == u64::from(length) { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}
