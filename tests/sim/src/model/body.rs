//! The data, xattrs and omap of an object or of one of its clones, and the ops on them.

use std::collections::BTreeMap;
use std::rc::Rc;

use bytes::Bytes;
use spirula_ops::{Errno, OmapPage, Op, Operand, Output, Stat, limits};
use spirula_osdmap::Timestamp;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Body {
    pub data: Vec<u8>,
    pub xattrs: BTreeMap<Bytes, Bytes>,
    pub omap: BTreeMap<Bytes, Bytes>,
    pub omap_header: Bytes,
    pub mtime: Timestamp,
}

/// `None` is an absent object.
pub type Head = Option<Rc<Body>>;

/// Applies an op that changes data, xattrs or omap. Returns false if it had nothing to apply to.
pub fn write(head: &mut Head, op: &Op) -> Result<bool, Errno> {
    let size = head.as_ref().map_or(0, |body| body.data.len() as u64);
    match op {
        Op::Create { exclusive: true } if head.is_some() => return Err(Errno::EEXIST),
        Op::Zero { offset, length } if *length == 0 || *offset >= size => return Ok(false),
        Op::WriteSame { length: 0, .. } => return Ok(false),
        Op::Truncate { .. } if head.is_none() => return Ok(false),
        Op::Remove => return head.take().map(|_| true).ok_or(Errno::ENOENT),
        Op::RemoveXattr { .. } | Op::OmapRemoveKeys { .. } | Op::OmapRemoveRange { .. } | Op::OmapClear
            if head.is_none() =>
        {
            return Err(Errno::ENOENT);
        }
        _ => {}
    }
    Rc::make_mut(head.get_or_insert_default()).change(op);
    Ok(true)
}

pub fn read(body: Option<&Body>, op: &Op) -> Result<Output, Errno> {
    if let Op::CmpExt { offset, data } = op {
        let stored = body.map_or(&[][..], |body| body.bytes(*offset, 0));
        let padded = stored.iter().chain(std::iter::repeat(&0));
        let mismatch = data.iter().zip(padded).position(|(given, stored)| given != stored);
        return mismatch.map_or(Ok(Output::Done), |index| Err(Errno::mismatch(index)));
    }
    body.ok_or(Errno::ENOENT)?.look(op)
}

fn require(condition: bool) -> Result<Output, Errno> {
    if condition { Ok(Output::Done) } else { Err(Errno::ECANCELED) }
}

impl Body {
    fn change(&mut self, op: &Op) {
        match op {
            Op::Create { .. } => {}
            Op::Write { offset, data } => self.put(*offset, data),
            Op::WriteFull { data } => self.data = data.to_vec(),
            Op::Append { data } => self.data.extend_from_slice(data),
            Op::WriteSame { offset, length, data } => {
                self.put(*offset, &data.repeat(*length as usize / data.len()));
            }
            Op::Zero { offset, length } => {
                let (start, end) = (*offset as usize, (offset + length) as usize);
                if end < self.data.len() {
                    self.data[start..end].fill(0);
                } else {
                    self.data.truncate(start);
                }
            }
            Op::Truncate { size } => self.data.resize(*size as usize, 0),
            Op::Replace(contents) => {
                self.data = contents.data.to_vec();
                self.xattrs = contents.xattrs.iter().cloned().collect();
                self.omap = contents.omap.iter().cloned().collect();
                self.omap_header = contents.omap_header.clone();
            }
            Op::SetXattr { name, value } => drop(self.xattrs.insert(name.clone(), value.clone())),
            Op::RemoveXattr { name } => drop(self.xattrs.remove(name)),
            Op::OmapSet { entries } => self.omap.extend(entries.iter().cloned()),
            Op::OmapSetHeader { header } => self.omap_header = header.clone(),
            Op::OmapRemoveKeys { keys } => self.omap.retain(|key, _| !keys.contains(key)),
            Op::OmapRemoveRange { start, end } => self.omap.retain(|key, _| key < start || key >= end),
            Op::OmapClear => (self.omap, self.omap_header) = Default::default(),
            _ => unreachable!("{op:?} is the object's business"),
        }
    }

    fn look(&self, op: &Op) -> Result<Output, Errno> {
        let pair = |(key, value): (&Bytes, &Bytes)| (key.clone(), value.clone());
        Ok(match op {
            Op::Read { offset, length } => Output::Data(self.bytes(*offset, *length).to_vec().into()),
            // Where the holes fall is up to the OSD, so the judge compares the bytes alone.
            Op::SparseRead { offset, length } => {
                Output::Extents(vec![(*offset, self.bytes(*offset, *length).to_vec().into())])
            }
            Op::Stat => Output::Stat(Stat { size: self.data.len() as u64, mtime: self.mtime }),
            Op::AssertExists => Output::Done,
            Op::GetXattr { name } => Output::Data(self.xattrs.get(name).ok_or(Errno::ENODATA)?.clone()),
            Op::GetXattrs => Output::Xattrs(self.xattrs.iter().map(pair).collect()),
            Op::CmpXattr { name, comparison, operand } => {
                let stored = self.xattrs.get(name).cloned().unwrap_or_default();
                require(comparison.holds(match operand {
                    Operand::Bytes(given) => given.cmp(&stored),
                    Operand::Number(given) if stored.is_empty() => given.cmp(&0),
                    Operand::Number(given) => {
                        given.cmp(&String::from_utf8_lossy(&stored).parse().map_err(|_| Errno::EINVAL)?)
                    }
                }))?
            }
            Op::OmapGetKeys { after, limit } => {
                let mut page = self.page(after, b"", *limit);
                page.entries.iter_mut().for_each(|(_, value)| value.clear());
                Output::Omap(page)
            }
            Op::OmapGetValues { after, prefix, limit } => Output::Omap(self.page(after, prefix, *limit)),
            Op::OmapGetByKeys { keys } => {
                let entries = self.omap.iter().filter(|(key, _)| keys.contains(key)).map(pair).collect();
                Output::Omap(OmapPage { entries, more: false })
            }
            Op::OmapGetHeader => Output::Data(self.omap_header.clone()),
            Op::OmapCmp { key, comparison, value } => {
                require(comparison.holds(self.omap.get(key).cloned().unwrap_or_default().cmp(value)))?
            }
            _ => unreachable!("{op:?} is the object's business"),
        })
    }

    fn put(&mut self, offset: u64, bytes: &[u8]) {
        let (start, end) = (offset as usize, offset as usize + bytes.len());
        self.data.resize(self.data.len().max(end), 0);
        self.data[start..end].copy_from_slice(bytes);
    }

    fn bytes(&self, offset: u64, length: u64) -> &[u8] {
        let rest = self.data.get(offset as usize..).unwrap_or_default();
        if length == 0 { rest } else { &rest[..rest.len().min(length as usize)] }
    }

    fn page(&self, after: &[u8], prefix: &[u8], limit: u32) -> OmapPage {
        let wanted = |key: &Bytes| key[..] > *after && key.starts_with(prefix);
        let mut found = self.omap.iter().filter(|(key, _)| wanted(key));
        let taken = found.by_ref().take((limit as usize).min(limits::MAX_PAGE_ENTRIES));
        let entries = taken.map(|(key, value)| (key.clone(), value.clone())).collect();
        OmapPage { entries, more: found.next().is_some() }
    }
}
