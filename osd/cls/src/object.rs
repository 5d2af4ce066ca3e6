//! A running method's handle on its object.

use bytes::Bytes;
use spirula_ops::limits::MAX_PAGE_ENTRIES;
use spirula_ops::wire::Wire;
use spirula_ops::{Errno, Error, OmapPage, Op, Output, Stat};
use spirula_osdmap::{ClientId, Timestamp};

use crate::limits::Meter;
use crate::{Access, Host};

/// The object of the request, with the effects of the request's earlier ops and of the method's own.
///
/// Calls block. Those that read or remove fail with `ENOENT` on an absent object, and those that add create
/// it. An op that the pool does not allow gives `EOPNOTSUPP`, and one past the call's
/// [`limits`](crate::limits) `E2BIG`.
pub struct Object<'host> {
    host: &'host mut dyn Host,
    meter: Meter,
}

/// Treats an absent object as a value and not as an error.
pub trait OrAbsent<T> {
    /// `None` in place of `ENOENT`. Other errors stay.
    fn or_absent(self) -> Result<Option<T>, Error>;
}

impl<T> OrAbsent<T> for Result<T, Error> {
    fn or_absent(self) -> Result<Option<T>, Error> {
        match self {
            Err(error) if error.errno == Errno::ENOENT => Ok(None),
            other => other.map(Some),
        }
    }
}

/// Applies an op that has one kind of output.
macro_rules! fetch {
    ($object:ident, $op:expr, $kind:ident) => {
        match $object.apply($op)? {
            Output::$kind(value) => Ok(value),
            _ => Err(Error::new(Errno::EIO, "the OSD answered an op with the wrong kind of output")),
        }
    };
}

fn owned(bytes: impl AsRef<[u8]>) -> Bytes {
    Bytes::copy_from_slice(bytes.as_ref())
}

impl<'host> Object<'host> {
    pub(crate) fn new(host: &'host mut dyn Host, access: Access) -> Self {
        Self { host, meter: Meter::new(access) }
    }

    pub(crate) fn into_meter(self) -> Meter {
        self.meter
    }

    /// Who sent the request.
    pub fn client(&self) -> ClientId {
        self.host.client()
    }

    /// The primary's clock when the request began to run.
    pub fn now(&self) -> Timestamp {
        self.host.now()
    }

    /// Applies any op but a call, a rollback, or one that watches or notifies.
    pub fn apply(&mut self, op: Op) -> Result<Output, Error> {
        self.meter.admit(&op)?;
        let output = self.host.apply(op)?;
        self.meter.charge(&output)?;
        Ok(output)
    }

    fn change(&mut self, op: Op) -> Result<(), Error> {
        self.apply(op).map(drop)
    }

    /// Its size and mtime.
    pub fn stat(&mut self) -> Result<Stat, Error> {
        fetch!(self, Op::Stat, Stat)
    }

    /// False in place of `ENOENT`.
    pub fn exists(&mut self) -> Result<bool, Error> {
        Ok(self.stat().or_absent()?.is_some())
    }

    /// Up to `length` bytes from `offset`, and fewer only at the end of the object. Length 0 reads nothing.
    pub fn read(&mut self, offset: u64, length: u64) -> Result<Bytes, Error> {
        if length == 0 {
            // `Op::Read` takes a length of zero to mean "to the end", so this only checks that the object exists.
            return self.stat().map(|_| Bytes::new());
        }
        fetch!(self, Op::Read { offset, length }, Data)
    }

    /// All of its data at once. To go over a large object, [`Self::read`] it in pieces.
    pub fn read_all(&mut self) -> Result<Bytes, Error> {
        fetch!(self, Op::Read { offset: 0, length: 0 }, Data)
    }

    /// Makes an empty object if there is none. If `exclusive`, an existing one gives `EEXIST`.
    pub fn create(&mut self, exclusive: bool) -> Result<(), Error> {
        self.change(Op::Create { exclusive })
    }

    /// Puts data at `offset`. A gap before it reads as zeros. `EFBIG` past the largest size of an object.
    pub fn write(&mut self, offset: u64, data: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::Write { offset, data: data.into() })
    }

    /// Replaces the data, and keeps xattrs and omap.
    pub fn write_full(&mut self, data: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::WriteFull { data: data.into() })
    }

    /// Puts data at the end. `EFBIG` past the largest size of an object.
    pub fn append(&mut self, data: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::Append { data: data.into() })
    }

    /// Zeroes a range. It never grows or creates the object, and a range that reaches its end truncates it.
    pub fn zero(&mut self, offset: u64, length: u64) -> Result<(), Error> {
        self.change(Op::Zero { offset, length })
    }

    /// Shrinks the object, or grows it with zeros. It does nothing to an absent one.
    pub fn truncate(&mut self, size: u64) -> Result<(), Error> {
        self.change(Op::Truncate { size })
    }

    /// Removes the object with its xattrs and omap.
    pub fn remove(&mut self) -> Result<(), Error> {
        self.change(Op::Remove)
    }

    /// An xattr's value, or `None` if the object has no such xattr.
    pub fn xattr(&mut self, name: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        match self.apply(Op::GetXattr { name: owned(name) }) {
            Ok(Output::Data(value)) => Ok(Some(value)),
            Err(error) if error.errno != Errno::ENODATA => Err(error),
            _ => Ok(None),
        }
    }

    /// An xattr that holds an encoded value. One that does not decode gives `EIO`.
    pub fn xattr_as<T: Wire>(&mut self, name: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        self.xattr(&name)?.map(|value| stored(name.as_ref(), value)).transpose()
    }

    /// Every xattr's name and value, in the order of the names.
    pub fn xattrs(&mut self) -> Result<Vec<(Bytes, Bytes)>, Error> {
        fetch!(self, Op::GetXattrs, Xattrs)
    }

    /// Adds or replaces an xattr. `EFBIG` if the object's xattrs would be too large together.
    pub fn set_xattr(&mut self, name: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::SetXattr { name: owned(name), value: value.into() })
    }

    /// Succeeds also if the object has no such xattr.
    pub fn remove_xattr(&mut self, name: impl AsRef<[u8]>) -> Result<(), Error> {
        self.change(Op::RemoveXattr { name: owned(name) })
    }

    /// A key's value, or `None` if the omap has no such key.
    pub fn omap_get(&mut self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        let mut page = fetch!(self, Op::OmapGetByKeys { keys: vec![owned(key)] }, Omap)?;
        Ok(page.entries.pop().map(|(_, value)| value))
    }

    /// An omap value that holds an encoded value. One that does not decode gives `EIO`.
    pub fn omap_get_as<T: Wire>(&mut self, key: impl AsRef<[u8]>) -> Result<Option<T>, Error> {
        self.omap_get(&key)?.map(|value| stored(key.as_ref(), value)).transpose()
    }

    /// Up to `limit` of the entries after the key `after` whose keys start with `prefix`. A page can end
    /// early, and the empty key is in none.
    pub fn omap_page(
        &mut self,
        after: impl AsRef<[u8]>,
        prefix: impl AsRef<[u8]>,
        limit: u32,
    ) -> Result<OmapPage, Error> {
        fetch!(self, Op::OmapGetValues { after: owned(after), prefix: owned(prefix), limit }, Omap)
    }

    /// Every entry whose key starts with `prefix`, in order, but for that of the empty key.
    pub fn omap_entries(&mut self, prefix: impl AsRef<[u8]>) -> Result<Vec<(Bytes, Bytes)>, Error> {
        let mut entries: Vec<(Bytes, Bytes)> = Vec::new();
        loop {
            let after = entries.last().map(|(key, _)| key.clone()).unwrap_or_default();
            let page = self.omap_page(after, &prefix, MAX_PAGE_ENTRIES as u32)?;
            entries.extend(page.entries);
            if !page.more {
                return Ok(entries);
            }
        }
    }

    /// Adds or replaces an entry. `ENAMETOOLONG` for a key and `EFBIG` for a value past its limit.
    pub fn omap_set(&mut self, key: impl AsRef<[u8]>, value: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::OmapSet { entries: vec![(owned(key), value.into())] })
    }

    /// Succeeds also if the omap has no such key.
    pub fn omap_remove(&mut self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.change(Op::OmapRemoveKeys { keys: vec![owned(key)] })
    }

    /// Removes the keys from `start` up to, but not including, `end`.
    pub fn omap_remove_range(&mut self, start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Result<(), Error> {
        self.change(Op::OmapRemoveRange { start: owned(start), end: owned(end) })
    }

    /// Removes every key, and the header.
    pub fn omap_clear(&mut self) -> Result<(), Error> {
        self.change(Op::OmapClear)
    }

    /// The one value that an omap has beside its keys. It is empty until it is set.
    pub fn omap_header(&mut self) -> Result<Bytes, Error> {
        fetch!(self, Op::OmapGetHeader, Data)
    }

    /// Replaces the header. It has the limit of an omap value.
    pub fn set_omap_header(&mut self, header: impl Into<Bytes>) -> Result<(), Error> {
        self.change(Op::OmapSetHeader { header: header.into() })
    }
}

fn stored<T: Wire>(name: &[u8], value: Bytes) -> Result<T, Error> {
    T::decode(value).map_err(|_| {
        Error::new(Errno::EIO, format!("the stored value of \"{}\" cannot be decoded", name.escape_ascii()))
    })
}
