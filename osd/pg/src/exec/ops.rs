//! What each op on an object's data, xattrs and omap means.

use std::ops::Range;

use bytes::Bytes;
use spirula_ops::limits::{
    MAX_OBJECT_SIZE, MAX_PAGE_BYTES, MAX_PAGE_ENTRIES, MAX_REQUEST_DATA, MAX_XATTR_BYTES,
};
use spirula_ops::{Contents, Errno, Error, Op, Operand, Output, Stat};

use super::draft::Draft;
use super::op_groups::{object_ops, read_ops, watch_ops, write_ops};
use super::{Shards, Unavailable};
use crate::code::{Piece, is_zero};
use crate::object_info::TableKind::{Header, Omap, Xattrs};
use crate::overlay::{PageQuery, successor};

const SPARSE_GRAIN: u64 = 4096;

pub(super) enum Stop {
    /// The op failed, and that is its answer.
    Refused(Error),
    /// The request has no answer yet, and will run again.
    Unavailable,
}

impl From<Unavailable> for Stop {
    fn from(_: Unavailable) -> Self {
        Self::Unavailable
    }
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Refused(error)
    }
}

pub(super) fn refuse<T>(errno: Errno, message: impl Into<String>) -> Result<T, Stop> {
    Err(Stop::Refused(Error::new(errno, message)))
}

pub(super) fn too_much_to_return<T>() -> Result<T, Stop> {
    refuse(
        Errno::E2BIG,
        format!("the request would return more than {MAX_REQUEST_DATA} bytes; read less at a time"),
    )
}

pub(super) fn unsupported<T>() -> Result<T, Stop> {
    refuse(Errno::EOPNOTSUPP, "this OSD does not support the op")
}

/// Whether an op can change or drop bytes that an object of this size already has, short of replacing them all.
pub(super) fn overwrites(op: &Op, size: u64) -> bool {
    matches!(op, Op::Write { offset, .. } | Op::WriteSame { offset, .. } if *offset < size)
        || matches!(op, Op::Zero { .. } | Op::Truncate { .. })
}

/// Applies an op that changes an object, and says whether it did.
pub(super) fn write(draft: &mut Draft, shards: &mut Shards, op: Op) -> Result<bool, Stop> {
    let mut put = |offset: Option<u64>, data: Bytes| {
        let offset = offset.unwrap_or(draft.body.size);
        if offset.saturating_add(data.len() as u64) > MAX_OBJECT_SIZE {
            return refuse(
                Errno::EFBIG,
                format!("the object would grow past {MAX_OBJECT_SIZE} bytes; split it into several"),
            );
        }
        if data.is_empty() && offset > draft.body.size {
            // As in Ceph, a write of no bytes still extends the object to its offset.
            draft.truncate(offset);
        }
        draft.put(offset, Piece::Data(data));
        Ok(())
    };
    match op {
        Op::Write { offset, data } => put(Some(offset), data)?,
        Op::Append { data } => put(None, data)?,
        Op::WriteSame { offset, length, data } if is_zero(&data) => draft.put(offset, Piece::Zeros(length)),
        Op::WriteSame { offset, length, data } => {
            put(Some(offset), data.repeat(length as usize / data.len()).into())?
        }
        Op::WriteFull { data } => {
            draft.truncate(0);
            draft.put(0, Piece::Data(data));
        }
        Op::Zero { offset, length } if length == 0 || offset >= draft.body.size => return Ok(false),
        Op::Zero { offset, length } if offset.saturating_add(length) >= draft.body.size => {
            draft.truncate(offset)
        }
        Op::Zero { offset, length } => draft.put(offset, Piece::Zeros(length)),
        Op::Truncate { size } => draft.truncate(size),
        Op::Replace(contents) => *draft = replacement(shards, *contents)?,
        Op::SetXattr { name, value } => set_xattr(draft, shards, name, Some(value))?,
        Op::RemoveXattr { name } => set_xattr(draft, shards, name, None)?,
        Op::OmapSet { entries } => {
            entries.into_iter().for_each(|(key, value)| draft.set(Omap, key, Some(value)))
        }
        Op::OmapSetHeader { header } => set_header(draft, header),
        Op::OmapRemoveKeys { keys } => keys.into_iter().for_each(|key| draft.set(Omap, key, None)),
        Op::OmapRemoveRange { start, end } => draft.remove_range(Omap, start..end),
        Op::OmapClear => [Omap, Header].into_iter().for_each(|kind| draft.clear(kind)),
        // The caller has already made the draft, if there was none.
        Op::Create { .. } => {}
        read_ops!() => unreachable!("read ops are applied elsewhere"),
        watch_ops!() => unreachable!("watch ops are applied elsewhere"),
        object_ops!() => unreachable!("object ops are applied elsewhere"),
        _ => return unsupported(),
    }
    Ok(true)
}

fn set_header(draft: &mut Draft, header: Bytes) {
    if header.is_empty() { draft.clear(Header) } else { draft.set(Header, Bytes::new(), Some(header)) }
}

fn set_xattr(draft: &mut Draft, shards: &mut Shards, name: Bytes, value: Option<Bytes>) -> Result<(), Stop> {
    let weight = |value: Option<&Bytes>| value.map_or(0, |value| (name.len() + value.len()) as u64);
    let old = weight(draft.value(shards, Xattrs, &name)?.as_ref());
    let total = draft.body.xattr_bytes.saturating_sub(old).saturating_add(weight(value.as_ref()));
    if total > MAX_XATTR_BYTES {
        return refuse(
            Errno::EFBIG,
            format!("the object's xattrs would pass {MAX_XATTR_BYTES} bytes; keep large values in omap"),
        );
    }
    draft.body.xattr_bytes = total;
    draft.set(Xattrs, name, value);
    Ok(())
}

fn replacement(shards: &mut Shards, contents: Contents) -> Result<Draft, Stop> {
    let mut draft = Draft::default();
    draft.put(0, Piece::Data(contents.data));
    for (name, value) in contents.xattrs {
        set_xattr(&mut draft, shards, name, Some(value))?;
    }
    set_header(&mut draft, contents.omap_header);
    contents.omap.into_iter().for_each(|(key, value)| draft.set(Omap, key, Some(value)));
    Ok(draft)
}

/// Applies an op that only reads. Its output may hold up to `max_output` bytes of data.
pub(super) fn read(draft: &Draft, shards: &mut Shards, op: Op, max_output: u64) -> Result<Output, Stop> {
    let size = draft.body.size;
    let within = |offset: u64, length: u64| -> Result<Range<u64>, Stop> {
        let range =
            offset.min(size)..if length == 0 { size } else { offset.saturating_add(length).min(size) };
        if range.end - range.start > max_output { too_much_to_return() } else { Ok(range) }
    };
    let mut omap_page = |after: Bytes, prefix: Bytes, limit: u32, with_values: bool| {
        let max_entries = MAX_PAGE_ENTRIES.min(limit as usize);
        let query = PageQuery {
            from: successor(&after),
            prefix,
            max_entries,
            max_bytes: MAX_PAGE_BYTES,
            with_values,
        };
        draft.page(shards, Omap, &query).map(Output::Omap)
    };
    let require = |holds: bool, what: &str| match holds {
        true => Ok(Output::Done),
        false => refuse(Errno::ECANCELED, format!("the {what} does not compare as the request requires")),
    };
    Ok(match op {
        Op::Read { offset, length } => Output::Data(draft.read(shards, within(offset, length)?)?),
        Op::SparseRead { offset, length } => {
            let range = within(offset, length)?;
            Output::Extents(extents(range.start, &draft.read(shards, range)?))
        }
        Op::Stat => Output::Stat(Stat { size, mtime: draft.body.mtime }),
        Op::CmpExt { offset, data } => {
            let stored =
                draft.read(shards, offset.min(size)..offset.saturating_add(data.len() as u64).min(size))?;
            let stored = stored.iter().chain(std::iter::repeat(&0));
            match data.iter().zip(stored).position(|(given, stored)| given != stored) {
                Some(index) => {
                    return refuse(
                        Errno::mismatch(index),
                        format!("the data differs at byte {index} of the buffer"),
                    );
                }
                None => Output::Done,
            }
        }
        Op::GetXattr { name } => match draft.value(shards, Xattrs, &name)? {
            Some(value) => Output::Data(value),
            None => {
                return refuse(
                    Errno::ENODATA,
                    format!("the object has no xattr {:?}", String::from_utf8_lossy(&name)),
                );
            }
        },
        Op::GetXattrs => Output::Xattrs(draft.page(shards, Xattrs, &PageQuery::everything())?.entries),
        Op::CmpXattr { name, comparison, operand } => {
            let stored = draft.value(shards, Xattrs, &name)?.unwrap_or_default();
            let ordering = match operand {
                Operand::Bytes(given) => given.cmp(&stored),
                Operand::Number(given) => given.cmp(&decimal(&stored)?),
            };
            require(comparison.holds(ordering), "xattr")?
        }
        Op::OmapGetKeys { after, limit } => omap_page(after, Bytes::new(), limit, false)?,
        Op::OmapGetValues { after, prefix, limit } => omap_page(after, prefix, limit, true)?,
        Op::OmapGetByKeys { keys } => match draft.values(shards, Omap, keys)? {
            page if page.more => return too_much_to_return(),
            page => Output::Omap(page),
        },
        Op::OmapGetHeader => Output::Data(draft.value(shards, Header, &Bytes::new())?.unwrap_or_default()),
        Op::OmapCmp { key, comparison, value } => {
            let stored = draft.value(shards, Omap, &key)?.unwrap_or_default();
            require(comparison.holds(stored.cmp(&value)), "omap value")?
        }
        Op::AssertExists => Output::Done,
        Op::AssertVersion { version } => assert_version(draft.body.user_version, version)?,
        write_ops!() => unreachable!("write ops are applied elsewhere"),
        watch_ops!() => unreachable!("watch ops are applied elsewhere"),
        object_ops!() => unreachable!("object ops are applied elsewhere"),
        _ => return unsupported(),
    })
}

fn assert_version(has: u64, wanted: u64) -> Result<Output, Stop> {
    let errno = match has.cmp(&wanted) {
        std::cmp::Ordering::Equal => return Ok(Output::Done),
        std::cmp::Ordering::Greater => Errno::ERANGE,
        std::cmp::Ordering::Less => Errno::EOVERFLOW,
    };
    refuse(errno, format!("the object is at version {has}, not {wanted}"))
}

fn decimal(text: &[u8]) -> Result<u64, Stop> {
    match std::str::from_utf8(text)
        .ok()
        .and_then(|text| if text.is_empty() { Some(0) } else { text.parse().ok() })
    {
        Some(number) => Ok(number),
        None => refuse(Errno::EINVAL, "the xattr is compared with a number, and is not decimal text"),
    }
}

/// The parts of `data` that are not zeros, judged in aligned blocks of [`SPARSE_GRAIN`] bytes.
fn extents(offset: u64, data: &Bytes) -> Vec<(u64, Bytes)> {
    let (mut runs, mut at): (Vec<Range<usize>>, usize) = (Vec::new(), 0);
    while at < data.len() {
        let end = data.len().min(at + (SPARSE_GRAIN - (offset + at as u64) % SPARSE_GRAIN) as usize);
        match runs.last_mut() {
            _ if is_zero(&data[at..end]) => {}
            Some(run) if run.end == at => run.end = end,
            _ => runs.push(at..end),
        }
        at = end;
    }
    runs.into_iter().map(|run| (offset + run.start as u64, data.slice(run))).collect()
}
