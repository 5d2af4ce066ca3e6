//! One-op requests on an object's data and xattrs, class calls and locks. [`Op`] gives the rules of each.

use crate::pending::output;
use crate::wire::{Signature, Wire};
use crate::{Bytes, Op, Pending, Pool, Reply, Result, Stat, lock};

/// Data.
impl Pool {
    /// Makes an empty object if there is none. If `exclusive`, an existing one gives `EEXIST`.
    pub fn create(&self, name: impl AsRef<[u8]>, exclusive: bool) -> Pending<Result<()>> {
        self.apply(name, Op::Create { exclusive })
    }

    /// Puts data at `offset`, and creates the object if it is absent. A gap before the data reads as zeros.
    pub fn write(&self, name: impl AsRef<[u8]>, offset: u64, data: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::Write { offset, data: data.into() })
    }

    /// Replaces the data, and keeps xattrs and omap. It creates the object if it is absent.
    pub fn write_full(&self, name: impl AsRef<[u8]>, data: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::WriteFull { data: data.into() })
    }

    /// Puts data at the object's end, and creates the object if it is absent.
    pub fn append(&self, name: impl AsRef<[u8]>, data: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::Append { data: data.into() })
    }

    /// Repeats a pattern over `length` bytes, which must be a multiple of its size.
    pub fn write_same(
        &self,
        name: impl AsRef<[u8]>,
        offset: u64,
        length: u64,
        pattern: impl Into<Bytes>,
    ) -> Pending<Result<()>> {
        self.apply(name, Op::WriteSame { offset, length, data: pattern.into() })
    }

    /// Zeroes a range. It never grows or creates the object, and a range that reaches its end truncates it.
    pub fn zero(&self, name: impl AsRef<[u8]>, offset: u64, length: u64) -> Pending<Result<()>> {
        self.apply(name, Op::Zero { offset, length })
    }

    /// Shrinks the object or grows it with zeros. It does nothing to an absent one.
    pub fn truncate(&self, name: impl AsRef<[u8]>, size: u64) -> Pending<Result<()>> {
        self.apply(name, Op::Truncate { size })
    }

    /// Removes the object with its xattrs and omap. `ENOENT` if it is absent.
    pub fn remove(&self, name: impl AsRef<[u8]>) -> Pending<Result<()>> {
        self.apply(name, Op::Remove)
    }

    /// Up to `length` bytes from `offset`, and fewer only at the object's end. Length 0 reads to the end.
    pub fn read(&self, name: impl AsRef<[u8]>, offset: u64, length: u64) -> Pending<Result<Bytes>> {
        self.ask(name, Op::Read { offset, length }, output!(Data))
    }

    /// All of the object's data, as it was at one moment.
    pub fn read_all(&self, name: impl AsRef<[u8]>) -> Pending<Result<Bytes>> {
        self.read(name, 0, 0)
    }

    /// The offsets and bytes of the parts of a range that are not all zeros.
    pub fn sparse_read(
        &self,
        name: impl AsRef<[u8]>,
        offset: u64,
        length: u64,
    ) -> Pending<Result<Vec<(u64, Bytes)>>> {
        self.ask(name, Op::SparseRead { offset, length }, output!(Extents))
    }

    /// The object's size and mtime. `ENOENT` if it is absent.
    pub fn stat(&self, name: impl AsRef<[u8]>) -> Pending<Result<Stat>> {
        self.ask(name, Op::Stat, output!(Stat))
    }

    /// Compares the bytes at `offset` with `data`. Those past the end compare as zeros. A difference is an
    /// error whose [`mismatch_index`](crate::Errno::mismatch_index) says where it is. `ENOENT` if the object
    /// is absent.
    pub fn cmpext(&self, name: impl AsRef<[u8]>, offset: u64, data: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::CmpExt { offset, data: data.into() })
    }
}

/// Xattrs.
impl Pool {
    /// An xattr's value. `ENODATA` if the object has no such xattr.
    pub fn get_xattr(&self, name: impl AsRef<[u8]>, xattr: impl Into<Bytes>) -> Pending<Result<Bytes>> {
        self.ask(name, Op::GetXattr { name: xattr.into() }, output!(Data))
    }

    /// Every xattr's name and value, in the order of the names.
    pub fn get_xattrs(&self, name: impl AsRef<[u8]>) -> Pending<Result<Vec<(Bytes, Bytes)>>> {
        self.ask(name, Op::GetXattrs, output!(Xattrs))
    }

    /// Adds or replaces an xattr, and creates the object if it is absent.
    pub fn set_xattr(
        &self,
        name: impl AsRef<[u8]>,
        xattr: impl Into<Bytes>,
        value: impl Into<Bytes>,
    ) -> Pending<Result<()>> {
        self.apply(name, Op::SetXattr { name: xattr.into(), value: value.into() })
    }

    /// Succeeds also if the object has no such xattr.
    pub fn remove_xattr(&self, name: impl AsRef<[u8]>, xattr: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::RemoveXattr { name: xattr.into() })
    }
}

/// Classes, and the `lock` class in particular.
impl Pool {
    /// Runs a class method on the object's primary, and returns its output. `EOPNOTSUPP` if the OSD has no
    /// such method, and `EINVAL` if the input is malformed. Other errors are the method's own.
    pub fn call(
        &self,
        name: impl AsRef<[u8]>,
        class: &str,
        method: &str,
        input: impl Into<Bytes>,
    ) -> Pending<Result<Bytes>> {
        self.ask(
            name,
            Op::Call { class: class.into(), method: method.into(), input: input.into() },
            output!(Data),
        )
    }

    /// [`Self::call`], with the input and the output encoded as the method's signature says.
    pub fn invoke<In: Wire, Out: Wire>(
        &self,
        name: impl AsRef<[u8]>,
        method: &Signature<In, Out>,
        input: &In,
    ) -> Pending<Result<Out>> {
        const DATA: fn(Reply) -> Result<Bytes> = output!(Data);
        self.ask(name, method.op(input), |reply| Out::decode(DATA(reply)?))
    }

    /// Takes an advisory lock. `EBUSY` if others hold it, and `EEXIST` if this client and cookie do.
    pub fn lock(&self, name: impl AsRef<[u8]>, request: &lock::Acquire) -> Pending<Result<()>> {
        self.invoke(name, &lock::LOCK, request)
    }

    /// Gives up a lock. `ENOENT` unless this client holds it with this cookie.
    pub fn unlock(
        &self,
        name: impl AsRef<[u8]>,
        lock: impl Into<Bytes>,
        cookie: impl Into<Bytes>,
    ) -> Pending<Result<()>> {
        self.invoke(name, &lock::UNLOCK, &lock::Release { name: lock.into(), cookie: cookie.into() })
    }

    /// Takes a lock from its holder, which may still be running: blocklist it first. `ENOENT` unless that
    /// client holds it with that cookie.
    pub fn break_lock(
        &self,
        name: impl AsRef<[u8]>,
        lock: impl Into<Bytes>,
        holder: lock::Holder,
    ) -> Pending<Result<()>> {
        let request = lock::Break { name: lock.into(), client: holder.client, cookie: holder.cookie };
        self.invoke(name, &lock::BREAK_LOCK, &request)
    }

    /// Who holds a lock. One that was never taken has no holders.
    pub fn lock_info(&self, name: impl AsRef<[u8]>, lock: impl Into<Bytes>) -> Pending<Result<lock::Info>> {
        self.invoke(name, &lock::GET_INFO, &lock::Name { name: lock.into() })
    }

    /// The name of every lock that the object has had, held or not.
    pub fn list_locks(&self, name: impl AsRef<[u8]>) -> Pending<Result<lock::Names>> {
        self.invoke(name, &lock::LIST_LOCKS, &())
    }
}
