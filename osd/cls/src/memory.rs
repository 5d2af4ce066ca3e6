//! One object in memory, on which to test methods without a cluster.

use std::collections::BTreeMap;

use bytes::Bytes;
use spirula_ops::limits::{MAX_OBJECT_SIZE, MAX_PAGE_ENTRIES};
use spirula_ops::wire::{Signature, Wire};
use spirula_ops::{Errno, Error, OmapPage, Op, Output, Stat};
use spirula_osdmap::{ClientId, Timestamp};

use crate::{Access, Host, Object, Registry};

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Stored {
    data: Vec<u8>,
    xattrs: BTreeMap<Bytes, Bytes>,
    header: Bytes,
    omap: BTreeMap<Bytes, Bytes>,
}

/// One object in memory, on which to test methods without a cluster. By default it is absent.
///
/// It has the ops behind [`Object`]'s named calls, and answers others with `EOPNOTSUPP`.
///
/// ```
/// use spirula_cls::{Error, MemoryHost, Registry, numops};
///
/// let mut host = MemoryHost::default();
/// host.object().omap_set("price", "1.5")?;
/// host.call(&Registry::builtin(), numops::MUL, ("price".into(), "3".into()))?;
/// assert_eq!(host.object().omap_get("price")?, Some("4.5".into()));
/// # Ok::<(), Error>(())
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct MemoryHost {
    /// What methods see as [`Object::client`].
    pub client: ClientId,
    /// What methods see as [`Object::now`], and as the object's mtime.
    pub now: Timestamp,
    object: Option<Stored>,
}

fn absent() -> Error {
    Error::new(Errno::ENOENT, "no such object")
}

impl MemoryHost {
    /// Calls a method as an OSD would: one that fails changes nothing. A panic passes through to the test.
    pub fn call<In: Wire, Out: Wire>(
        &mut self,
        registry: &Registry,
        signature: Signature<In, Out>,
        input: In,
    ) -> Result<Out, Error> {
        let method = registry.find(signature.class, signature.method);
        let method = method.ok_or_else(|| Error::new(Errno::EOPNOTSUPP, "no such method"))?;
        if method.access() == Access::Read && self.object.is_none() {
            return Err(absent());
        }
        let mut draft = self.clone();
        let output = method.call(&mut draft, input.encode())?;
        *self = draft;
        signature.output(output)
    }

    /// The object, for a test to prepare or inspect. Changes take effect at once.
    pub fn object(&mut self) -> Object<'_> {
        Object::new(self, Access::Write)
    }

    fn created(&mut self) -> &mut Stored {
        self.object.get_or_insert_default()
    }

    fn existing(&mut self) -> Result<&mut Stored, Error> {
        self.object.as_mut().ok_or_else(absent)
    }

    fn write(&mut self, offset: u64, bytes: &[u8]) -> Result<(), Error> {
        let end = checked_size(offset.saturating_add(bytes.len() as u64))?;
        let data = &mut self.created().data;
        data.resize(data.len().max(end), 0);
        data[end - bytes.len()..end].copy_from_slice(bytes);
        Ok(())
    }

    fn change(&mut self, op: Op) -> Result<(), Error> {
        let size = self.object.as_ref().map_or(0, |object| object.data.len() as u64);
        match op {
            Op::Create { exclusive: true } if self.object.is_some() => {
                return Err(Error::new(Errno::EEXIST, "the object exists"));
            }
            Op::Create { .. } => _ = self.created(),
            Op::Write { offset, data } => self.write(offset, &data)?,
            Op::Append { data } => self.write(size, &data)?,
            Op::WriteFull { data } => self.created().data = data.into(),
            Op::Zero { offset, .. } if offset >= size => {}
            Op::Zero { offset, length } if length >= size - offset => {
                self.created().data.truncate(offset as usize)
            }
            Op::Zero { offset, length } => self.write(offset, &vec![0; length as usize])?,
            Op::Truncate { .. } if self.object.is_none() => {}
            Op::Truncate { size } => self.created().data.resize(checked_size(size)?, 0),
            Op::Remove => drop(self.object.take().ok_or_else(absent)?),
            Op::SetXattr { name, value } => drop(self.created().xattrs.insert(name, value)),
            Op::RemoveXattr { name } => drop(self.existing()?.xattrs.remove(&name)),
            Op::OmapSet { entries } => self.created().omap.extend(entries),
            Op::OmapSetHeader { header } => self.created().header = header,
            Op::OmapRemoveKeys { keys } => self.existing()?.omap.retain(|key, _| !keys.contains(key)),
            Op::OmapRemoveRange { start, end } => {
                self.existing()?.omap.retain(|key, _| *key < start || *key >= end)
            }
            Op::OmapClear => {
                let object = self.existing()?;
                object.omap.clear();
                object.header.clear();
            }
            _ => return Err(unsupported()),
        }
        Ok(())
    }
}

fn checked_size(size: u64) -> Result<usize, Error> {
    if size > MAX_OBJECT_SIZE {
        return Err(Error::new(Errno::EFBIG, "the object would be too large"));
    }
    Ok(size as usize)
}

fn unsupported() -> Error {
    Error::new(Errno::EOPNOTSUPP, "the in-memory host does not support this op")
}

fn page(omap: &BTreeMap<Bytes, Bytes>, limit: usize, wanted: impl Fn(&Bytes) -> bool) -> Output {
    let mut matches =
        omap.iter().filter(|(key, _)| wanted(key)).map(|(key, value)| (key.clone(), value.clone()));
    let entries = matches.by_ref().take(limit).collect();
    Output::Omap(OmapPage { entries, more: matches.next().is_some() })
}

impl Host for MemoryHost {
    fn apply(&mut self, op: Op) -> Result<Output, Error> {
        op.check()?;
        if op.writes() {
            return self.change(op).map(|()| Output::Done);
        }
        let mtime = self.now;
        let object = self.existing()?;
        Ok(match op {
            Op::Stat => Output::Stat(Stat { size: object.data.len() as u64, mtime }),
            Op::Read { offset, length } => {
                let rest = object.data.get(offset as usize..).unwrap_or_default();
                let length = if length == 0 { rest.len() } else { rest.len().min(length as usize) };
                Output::Data(Bytes::copy_from_slice(&rest[..length]))
            }
            Op::GetXattr { name } => {
                let value =
                    object.xattrs.get(&name).ok_or_else(|| Error::new(Errno::ENODATA, "no such xattr"))?;
                Output::Data(value.clone())
            }
            Op::GetXattrs => Output::Xattrs(object.xattrs.clone().into_iter().collect()),
            Op::OmapGetHeader => Output::Data(object.header.clone()),
            Op::OmapGetByKeys { keys } => page(&object.omap, keys.len(), |key| keys.contains(key)),
            Op::OmapGetValues { after, prefix, limit } => {
                let limit = MAX_PAGE_ENTRIES.min(limit as usize);
                page(&object.omap, limit, |key| *key > after && key.starts_with(&prefix))
            }
            _ => return Err(unsupported()),
        })
    }

    fn client(&self) -> ClientId {
        self.client
    }

    fn now(&self) -> Timestamp {
        self.now
    }
}
