//! The pointers that C passes in, one type for each promise that `librados.h` asks of a caller.
//!
//! Rust code cannot make up a value of these types: each one is an argument of an exported function, or comes
//! from one. That is what makes their methods sound, given that the function pairs each pointer with the
//! [`Len`] that the header pairs it with, and keeps only a [`Buffer`] or an [`Out`] past its return.
//! A null pointer is never followed.

use std::ffi::{CStr, c_char, c_int, c_uint};
use std::ptr;
use std::sync::Arc;

use spirula_client::limits::MAX_REQUEST_DATA;
use spirula_client::{Bytes, Errno, Error, Result};

use crate::guard::invalid;

fn null() -> Error {
    invalid("a required argument is NULL")
}

/// A string that ends with a NUL.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Text(*const c_char);

impl Text {
    pub const NULL: Self = Self(ptr::null());

    pub fn optional(&self) -> Option<&[u8]> {
        // SAFETY: the caller of the library passes null or a string that lasts for the call.
        (!self.0.is_null()).then(|| unsafe { CStr::from_ptr(self.0) }.to_bytes())
    }

    pub fn bytes(&self) -> Result<&[u8]> {
        self.optional().ok_or_else(null)
    }

    pub fn str(&self) -> Result<&str> {
        str::from_utf8(self.bytes()?).map_err(|_| invalid("a name must be UTF-8"))
    }

    /// Copies the string. A null pointer counts as an empty one.
    pub fn copy(&self) -> Bytes {
        Bytes::copy_from_slice(self.optional().unwrap_or_default())
    }
}

/// The number of items behind the pointer that this argument goes with.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Len<N = usize>(N);

impl Len {
    pub fn get(self) -> usize {
        self.0
    }
}

impl Len<c_int> {
    pub fn widen(self) -> Result<Len> {
        usize::try_from(self.0).map(Len).map_err(|_| invalid("a length is negative"))
    }
}

impl Len<c_uint> {
    pub fn widen(self) -> Len {
        Len(self.0 as usize)
    }
}

/// A pointer to items that the library reads.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Array<T>(*const T);

pub type Data = Array<u8>;

impl<T> Array<T> {
    pub fn items(&self, Len(len): Len) -> Result<&[T]> {
        if len as u64 > MAX_REQUEST_DATA {
            return Err(Error::new(Errno::E2BIG, format!("{len} items; the limit is {MAX_REQUEST_DATA}")));
        }
        match len {
            0 => Ok(&[]),
            _ if self.0.is_null() => Err(null()),
            // SAFETY: the caller of the library passes this many items, which last for the call.
            _ => Ok(unsafe { std::slice::from_raw_parts(self.0, len) }),
        }
    }
}

impl Data {
    /// Copies the bytes. The copy cannot be saved, since programs reuse a buffer as soon as an asynchronous write has
    /// been submitted.
    pub fn copy(&self, len: Len) -> Result<Bytes> {
        self.items(len).map(Bytes::copy_from_slice)
    }

    /// A notify's payload or an answer to one. As in Ceph, null is empty whatever the length: Python's binding
    /// leaves the length uninitialised when a callback returns `None`.
    pub fn copy_message(&self, len: Len<c_int>) -> Result<Bytes> {
        if self.0.is_null() { Ok(Bytes::new()) } else { self.copy(len.widen()?) }
    }
}

impl Array<Text> {
    pub fn copy_each(&self, count: Len) -> Result<Vec<Bytes>> {
        self.items(count)?.iter().map(|text| text.bytes().map(Bytes::copy_from_slice)).collect()
    }
}

impl Array<Data> {
    pub fn copy_each(&self, lens: Array<Len>, count: Len) -> Result<Vec<Bytes>> {
        self.items(count)?.iter().zip(lens.items(count)?).map(|(data, len)| data.copy(*len)).collect()
    }
}

/// A pointer to memory for the library to fill. It becomes a [`Buffer`] once it is paired with its length.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct OutBuffer<T = u8>(*mut T);

impl<T> OutBuffer<T> {
    /// Pairs the pointer with its length. A null pointer gives an empty buffer.
    pub fn of(self, Len(len): Len) -> Buffer<T> {
        Buffer { start: self.0, len: if self.0.is_null() { 0 } else { len } }
    }
}

/// Memory for the library to fill. It may be written until the call, or its completion, has finished.
pub struct Buffer<T = u8> {
    start: *mut T,
    len: usize,
}

// SAFETY: the program leaves the memory alone until it is told of completion, which a lock orders.
unsafe impl<T: Copy> Send for Buffer<T> {}

impl<T: Copy> Buffer<T> {
    pub fn capacity(&self) -> usize {
        self.len
    }

    /// Returns the number of items, or `ERANGE` with nothing written.
    pub fn fill(&self, items: &[T]) -> Result<usize> {
        self.fill_at(0, items)
    }

    /// Writes the parts one after another, and returns the number of items.
    pub fn fill_from<'a>(&self, mut parts: impl Iterator<Item = &'a [T]>) -> Result<usize>
    where
        T: 'a,
    {
        parts.try_fold(0, |filled, part| self.fill_at(filled, part))
    }

    /// Returns where the items end.
    fn fill_at(&self, at: usize, items: &[T]) -> Result<usize> {
        let end = at.saturating_add(items.len());
        if end > self.len {
            let message = format!("the buffer has room for {}, and {end} are needed", self.len);
            return Err(Error::new(Errno::ERANGE, message));
        }
        if !items.is_empty() {
            // SAFETY: there is room, as just checked, and `items` is the library's own memory.
            unsafe { ptr::copy_nonoverlapping(items.as_ptr(), self.start.add(at), items.len()) };
        }
        Ok(end)
    }
}

impl Buffer {
    /// Adds a NUL, and returns the length without it.
    pub fn fill_text(&self, text: impl AsRef<[u8]>) -> Result<usize> {
        self.fill(&[text.as_ref(), b"\0"].concat()).map(|len| len - 1)
    }
}

/// Where to put one result, or null if the program does not want it. It lasts as long as a [`Buffer`].
#[repr(transparent)]
pub struct Out<T>(*mut T);

// SAFETY: as for `Buffer`.
unsafe impl<T> Send for Out<T> {}

impl<T> Clone for Out<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Out<T> {}

impl<T> Out<T> {
    pub const NOWHERE: Self = Self(ptr::null_mut());

    pub fn is_wanted(self) -> bool {
        !self.0.is_null()
    }

    pub fn required(self) -> Result<Self> {
        if self.is_wanted() { Ok(self) } else { Err(null()) }
    }

    pub fn set(self, value: T) {
        if self.is_wanted() {
            // SAFETY: the caller of the library passes null or room for one `T`.
            unsafe { self.0.write(value) }
        }
    }
}

/// A buffer's size on the way in, and the size that is needed on the way out.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Size(*mut usize);

impl Size {
    pub fn exchange(self, needed: usize) -> Result<Len> {
        // SAFETY: the caller of the library passes null or an initialised size that it lets us change.
        unsafe { self.0.as_mut() }.map(|size| Len(std::mem::replace(size, needed))).ok_or_else(null)
    }
}

/// Memory from `malloc` that the program owns, and gives back to be freed.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Allocation<T = u8>(*mut T);

impl<T: Copy> Allocation<T> {
    pub const NULL: Self = Self(ptr::null_mut());

    /// A copy with zeros after it, so that bytes are also a string. It is null if there are no items.
    pub fn of(items: &[T]) -> Self {
        if items.is_empty() {
            return Self::NULL;
        }
        // SAFETY: `calloc` takes any sizes, and aligns its result for any C type.
        let start = unsafe { libc::calloc(items.len() + 1, size_of::<T>()) }.cast::<T>();
        assert!(!start.is_null(), "out of memory");
        // SAFETY: the block is new, and larger than `items`.
        unsafe { ptr::copy_nonoverlapping(items.as_ptr(), start, items.len()) };
        Self(start)
    }

    pub fn as_array(self) -> Array<T> {
        Array(self.0)
    }

    pub fn free(self) {
        // SAFETY: the program gives back null or what `of` made, once.
        unsafe { libc::free(self.0.cast()) }
    }
}

/// Where to put bytes that the program frees with `rados_buffer_free`, and their length.
#[derive(Clone, Copy)]
pub struct OutAllocation(Out<Allocation>, Out<usize>);

impl OutAllocation {
    /// Stores null and 0 at once, since programs free what they find there even after an error.
    pub fn new(start: Out<Allocation>, len: Out<usize>) -> Self {
        let allocation = Self(start, len);
        allocation.store(b"");
        allocation
    }

    pub fn store(self, bytes: impl AsRef<[u8]>) {
        if self.0.is_wanted() {
            self.0.set(Allocation::of(bytes.as_ref()));
        }
        self.1.set(bytes.as_ref().len());
    }
}

/// One of the library's objects, as the program holds it: a counted reference.
#[repr(transparent)]
pub struct Handle<T>(*const T);

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

impl<T: Send + Sync> Handle<T> {
    pub const NULL: Self = Self(ptr::null());

    /// A reference for the program to release.
    pub fn new(object: impl Into<Arc<T>>) -> Self {
        Self(Arc::into_raw(object.into()))
    }

    /// The handle that the program already has for this object.
    pub fn existing(object: &Arc<T>) -> Self {
        Self(Arc::as_ptr(object))
    }

    pub fn get(&self) -> Result<&T> {
        // SAFETY: the program passes null or a handle from `new` that it has not released.
        unsafe { self.0.as_ref() }.ok_or_else(null)
    }

    pub fn share(&self) -> Result<Arc<T>> {
        self.get()?;
        // SAFETY: the pointer is a live `Arc`'s, and the count is raised for the new one.
        unsafe {
            Arc::increment_strong_count(self.0);
            Ok(Arc::from_raw(self.0))
        }
    }

    /// The body of a function that destroys a handle.
    pub fn release(self) {
        if !self.0.is_null() {
            // SAFETY: the program gives up the reference that `new` made, and does not use it again.
            let object = unsafe { Arc::from_raw(self.0) };
            crate::guard::or((), || {
                drop(object);
                Ok(())
            });
        }
    }
}

/// What a program wants passed to its callbacks. The library never follows it.
#[derive(Clone, Copy)]
#[repr(transparent)]
pub struct Argument(usize);

impl Argument {
    pub const NONE: Self = Self(0);
}
