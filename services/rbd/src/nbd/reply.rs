//! Encoding the answer to a request, as a simple reply or as one structured chunk.

use std::ops::Range;

use bytes::{BufMut, Bytes};
use spirula_ops::{Errno, Error};

use super::protocol::{
    BASE_ALLOCATION_ID, SIMPLE_REPLY_MAGIC, STATE_HOLE_AND_ZERO, STRUCTURED_REPLY_MAGIC, bounded, chunk,
};
use super::request::Request;

pub(super) enum Answer {
    Done,
    Data(Bytes),
    /// Block status descriptors: lengths and their flags.
    Status(Vec<(u32, u32)>),
}

impl Answer {
    /// Describes a range, given the sorted parts of it that may hold data.
    pub fn status(range: Range<u64>, data: &[Range<u64>], only_one: bool) -> Self {
        let mut descriptors: Vec<(u32, u32)> = Vec::new();
        let mut position = range.start;
        let edges = data.iter().flat_map(|part| [(part.start, STATE_HOLE_AND_ZERO), (part.end, 0)]);
        for (end, flags) in edges.chain([(range.end, STATE_HOLE_AND_ZERO)]) {
            let length = (end - position) as u32;
            position = end;
            match descriptors.last_mut() {
                _ if length == 0 => {}
                Some(last) if last.1 == flags => last.0 += length,
                Some(_) if only_one => break,
                _ => descriptors.push((length, flags)),
            }
        }
        Self::Status(descriptors)
    }
}

/// Appends the reply to `out`, all but a read's data, which it returns so that it need not be copied.
pub(super) fn encode(
    request: Request,
    outcome: Result<Answer, Error>,
    structured: bool,
    out: &mut Vec<u8>,
) -> Bytes {
    let begin_chunk = |out: &mut Vec<u8>, kind: u16, length: usize| {
        out.put_u32(STRUCTURED_REPLY_MAGIC);
        out.put_u16(chunk::FLAG_DONE);
        out.put_u16(kind);
        out.put_u64(request.cookie);
        out.put_u32(length as u32);
    };
    match &outcome {
        Ok(Answer::Data(data)) if structured && data.is_empty() => begin_chunk(out, chunk::NONE, 0),
        Ok(Answer::Data(data)) if structured => {
            begin_chunk(out, chunk::OFFSET_DATA, 8 + data.len());
            out.put_u64(request.offset);
        }
        Ok(Answer::Status(descriptors)) => {
            begin_chunk(out, chunk::BLOCK_STATUS, 4 + 8 * descriptors.len());
            out.put_u32(BASE_ALLOCATION_ID);
            for (length, flags) in descriptors {
                out.put_u32(*length);
                out.put_u32(*flags);
            }
        }
        Err(error) if structured => {
            let message = bounded(&error.message);
            begin_chunk(out, chunk::ERROR, 6 + message.len());
            out.put_u32(code(error));
            out.put_u16(message.len() as u16);
            out.put_slice(message);
        }
        _ => {
            out.put_u32(SIMPLE_REPLY_MAGIC);
            out.put_u32(outcome.as_ref().err().map_or(0, code));
            out.put_u64(request.cookie);
        }
    }
    if let Ok(Answer::Data(data)) = outcome { data } else { Bytes::new() }
}

/// Maps an error to one of the few numbers that the protocol allows.
fn code(error: &Error) -> u32 {
    let errno = match error.errno {
        Errno::EPERM | Errno::EACCES | Errno::EROFS => Errno::EPERM,
        Errno::ENOSPC | Errno::EDQUOT | Errno::EFBIG => Errno::ENOSPC,
        same @ (Errno::EINVAL | Errno::EOPNOTSUPP) => same,
        _ => Errno::EIO,
    };
    errno.0 as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn descriptors_cover_the_range_and_join_equal_neighbours() {
        let describe = |range, only_one| match Answer::status(range, &[10..20, 20..30, 50..60], only_one) {
            Answer::Status(descriptors) => descriptors,
            _ => unreachable!(),
        };
        assert_eq!(describe(4..70, false), [(6, 3), (20, 0), (20, 3), (10, 0), (10, 3)]);
        assert_eq!(describe(10..60, false), [(20, 0), (20, 3), (10, 0)]);
        assert_eq!(describe(10..60, true), [(20, 0)]);
    }
}
