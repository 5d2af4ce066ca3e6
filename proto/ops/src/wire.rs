//! The encoding of class methods' inputs and outputs. It is Ceph's, so that librados programs can call them.
//!
//! Numbers are little-endian. Strings, lists and maps follow a `u32` count. A struct follows its version,
//! the oldest version that can read it, and its length, so that fields can be added at its end.

use std::collections::{BTreeMap, BTreeSet};
use std::marker::PhantomData;
use std::time::Duration;

use bytes::{Buf, Bytes};
use spirula_osdmap::{PoolId, SnapId, Timestamp};

use crate::limits::MAX_KEYS;
use crate::{Errno, Error, Op};

/// A value that a method can take, return or store.
///
/// [`wire_struct!`](crate::wire_struct) and [`wire_enum!`](crate::wire_enum) implement it. By hand, write and
/// read the value's parts in the same order, inside [`put_versioned`] and [`Reader::versioned`] if it may
/// grow.
pub trait Wire: Sized {
    /// Appends the value's encoding.
    fn write_to(&self, out: &mut Vec<u8>);
    /// Takes one value from the front of the input. Bad input must give [`malformed`], never a panic.
    fn read_from(input: &mut Reader) -> Result<Self, Error>;

    /// The value's encoding, by itself.
    fn encode(&self) -> Bytes {
        let mut out = Vec::new();
        self.write_to(&mut out);
        out.into()
    }

    /// The inverse of [`Self::encode`]. Bytes after the value are ignored. `EINVAL` if the input is
    /// malformed, or its lists and maps have over [`MAX_KEYS`] items in all.
    fn decode(bytes: Bytes) -> Result<Self, Error> {
        Self::read_from(&mut Reader { rest: bytes, items_left: MAX_KEYS })
    }
}

/// The name of a method with the types of its input and output, for its callers and its class to share.
pub struct Signature<In, Out> {
    /// The class's name, such as `lock`.
    pub class: &'static str,
    /// The method's name within its class.
    pub method: &'static str,
    types: PhantomData<fn(In) -> Out>,
}

impl<In: Wire, Out: Wire> Signature<In, Out> {
    /// Each name can have [`MAX_CLASS_NAME`](crate::limits::MAX_CLASS_NAME) bytes.
    pub const fn new(class: &'static str, method: &'static str) -> Self {
        Self { class, method, types: PhantomData }
    }

    /// A call of the method, to put in a request beside other ops.
    pub fn op(&self, input: &In) -> Op {
        Op::Call { class: self.class.into(), method: self.method.into(), input: input.encode() }
    }

    /// Decodes the [`Data`](crate::Output::Data) that such a call returned. `EINVAL` if it is malformed.
    pub fn output(&self, bytes: Bytes) -> Result<Out, Error> {
        Out::decode(bytes)
    }
}

/// What is left of an encoded value.
pub struct Reader {
    rest: Bytes,
    /// Shared by all lists, since an item can take far more memory than it takes input.
    items_left: usize,
}

/// The `EINVAL` for input that cannot be decoded.
pub fn malformed(why: impl std::fmt::Display) -> Error {
    Error::new(Errno::EINVAL, format!("malformed input: {why}"))
}

impl Reader {
    fn bytes(&mut self, length: usize) -> Result<Bytes, Error> {
        if length > self.rest.len() {
            return Err(malformed("it ends too early"));
        }
        Ok(self.rest.split_to(length))
    }

    fn items<T: Wire, C: FromIterator<T>>(&mut self) -> Result<C, Error> {
        let count = u32::read_from(self)? as usize;
        let left = self.items_left.checked_sub(count);
        self.items_left = left.ok_or_else(|| malformed(format_args!("it has over {MAX_KEYS} items")))?;
        (0..count).map(|_| T::read_from(self)).collect()
    }

    /// Reads a struct whose newest known version is `known`. `fields` is told the version that was written,
    /// and what it leaves unread is skipped. `EINVAL` if the struct says that it needs a newer reader.
    pub fn versioned<T>(
        &mut self,
        known: u8,
        fields: impl FnOnce(&mut Self, u8) -> Result<T, Error>,
    ) -> Result<T, Error> {
        let (version, oldest_reader, body) = <(u8, u8, Bytes)>::read_from(self)?;
        if oldest_reader > known {
            return Err(malformed(format_args!("it needs version {oldest_reader}, and this is {known}")));
        }
        let after = std::mem::replace(&mut self.rest, body);
        let value = fields(self, version);
        self.rest = after;
        value
    }
}

/// Writes a struct of this version, which any reader of version 1 or later can read.
pub fn put_versioned(out: &mut Vec<u8>, version: u8, fields: impl FnOnce(&mut Vec<u8>)) {
    out.extend([version, 1, 0, 0, 0, 0]);
    let start = out.len();
    fields(out);
    let length = (out.len() - start) as u32;
    out[start - 4..start].copy_from_slice(&length.to_le_bytes());
}

/// The version of a struct whose fields have these defaults, which are empty for a field that has none.
#[doc(hidden)]
pub const fn version_of(mut defaults: &[&str]) -> u8 {
    let mut version = 1;
    while let [default, rest @ ..] = defaults {
        if default.is_empty() {
            assert!(version == 1, "every field after one with a default needs a default too");
        } else {
            version += 1;
        }
        defaults = rest;
    }
    version
}

/// Declares structs that are encoded as their fields in order. They derive `Clone`, `Debug` and `Eq`.
///
/// Once values are stored or callers exist, a struct can only gain fields at its end, each with `= DEFAULT`.
/// Each such field raises its version by one. An older value gives it the default. Older code skips it, and
/// so drops it if it stores the value again.
///
/// ```
/// # use spirula_ops::{wire::Wire, wire_struct};
/// wire_struct! {
///     struct JobAtFirst {
///         name: String,
///     }
///
///     struct Job {
///         name: String,
///         attempts: u32 = 3,
///     }
/// }
///
/// let old = JobAtFirst { name: "mail".into() };
/// let new = Job::decode(old.encode())?;
/// assert_eq!(new.attempts, 3);
/// assert_eq!(JobAtFirst::decode(new.encode())?, old);
/// # Ok::<(), spirula_ops::Error>(())
/// ```
#[macro_export]
macro_rules! wire_struct {
    ($($(#[$meta:meta])* $vis:vis struct $name:ident {
        $($(#[$field_meta:meta])* $field_vis:vis $field:ident: $type:ty $(= $default:expr)?),+ $(,)?
    })+) => {$(
        #[derive(Clone, Debug, PartialEq, Eq)]
        $(#[$meta])*
        $vis struct $name {
            $($(#[$field_meta])* $field_vis $field: $type),+
        }

        impl $name {
            const WIRE_VERSION: u8 = $crate::wire::version_of(&[$(stringify!($($default)?)),+]);
        }

        impl $crate::wire::Wire for $name {
            fn write_to(&self, out: &mut Vec<u8>) {
                $crate::wire::put_versioned(out, Self::WIRE_VERSION, |out| {
                    $($crate::wire::Wire::write_to(&self.$field, out);)+
                });
            }

            fn read_from(input: &mut $crate::wire::Reader) -> ::std::result::Result<Self, $crate::Error> {
                input.versioned(Self::WIRE_VERSION, |input, version| {
                    // A number for each field with a default that the writer had.
                    let mut _written = 1..version;
                    Ok(Self {$(
                        $field: $(if _written.next().is_none() { $default } else)? {
                            $crate::wire::Wire::read_from(input)?
                        }
                    ),+})
                })
            }
        }
    )+};
}

/// Declares an enum without fields that is encoded as its number. It derives `Copy`, `Debug` and `Eq`.
///
/// It can gain variants, but older code fails to decode those, with `EINVAL`.
///
/// ```
/// # use spirula_ops::{wire::Wire, wire_enum};
/// wire_enum! {
///     enum State: u8 {
///         Waiting = 1,
///         Running = 2,
///     }
/// }
///
/// assert_eq!(State::Running.encode(), [2][..]);
/// assert!(State::decode(3u8.encode()).is_err());
/// ```
#[macro_export]
macro_rules! wire_enum {
    ($(#[$meta:meta])* $vis:vis enum $name:ident: $repr:ty {
        $($(#[$variant_meta:meta])* $variant:ident = $number:literal),+ $(,)?
    }) => {
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        $(#[$meta])*
        $vis enum $name {
            $($(#[$variant_meta])* $variant = $number),+
        }

        impl $crate::wire::Wire for $name {
            fn write_to(&self, out: &mut Vec<u8>) {
                $crate::wire::Wire::write_to(&(*self as $repr), out);
            }

            fn read_from(input: &mut $crate::wire::Reader) -> ::std::result::Result<Self, $crate::Error> {
                match <$repr as $crate::wire::Wire>::read_from(input)? {
                    $($number => Ok(Self::$variant),)+
                    other => Err($crate::wire::malformed(format_args!("{other} is no {}", stringify!($name)))),
                }
            }
        }
    };
}

/// All the bytes that are left, with no length before them. Nothing can follow it, so a struct that ends with
/// one cannot gain fields.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Raw(pub Bytes);

impl Wire for Raw {
    fn write_to(&self, out: &mut Vec<u8>) {
        out.extend_from_slice(&self.0);
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        Ok(Self(std::mem::take(&mut input.rest)))
    }

    fn encode(&self) -> Bytes {
        self.0.clone()
    }
}

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl Wire for $type {
            fn write_to(&self, out: &mut Vec<u8>) {
                out.extend(self.to_le_bytes());
            }

            fn read_from(input: &mut Reader) -> Result<Self, Error> {
                let mut raw = [0; size_of::<Self>()];
                input.bytes(raw.len())?.copy_to_slice(&mut raw);
                Ok(Self::from_le_bytes(raw))
            }
        }
    )+};
}
numbers!(u8, u16, u32, u64, i32, i64);

macro_rules! tuples {
    ($(($($type:ident $index:tt),*))+) => {$(
        impl<$($type: Wire),*> Wire for ($($type,)*) {
            fn write_to(&self, _out: &mut Vec<u8>) {
                $(self.$index.write_to(_out);)*
            }

            fn read_from(_input: &mut Reader) -> Result<Self, Error> {
                Ok(($($type::read_from(_input)?,)*))
            }
        }
    )+};
}
tuples!(() (A 0, B 1) (A 0, B 1, C 2));

/// Encodes a type as another one.
macro_rules! encoded_as {
    ($type:ty, $other:ty, |$value:ident| $to:expr, |$decoded:pat_param| $from:expr) => {
        impl Wire for $type {
            fn write_to(&self, out: &mut Vec<u8>) {
                let $value = self;
                <$other>::write_to(&$to, out);
            }

            fn read_from(input: &mut Reader) -> Result<Self, Error> {
                let $decoded = <$other>::read_from(input)?;
                Ok($from)
            }
        }
    };
}
encoded_as!(bool, u8, |flag| u8::from(*flag), |byte| byte != 0);
encoded_as!(SnapId, u64, |snap| snap.0, |id| SnapId(id));
encoded_as!(PoolId, u32, |pool| pool.0, |id| PoolId(id));
encoded_as!(
    Duration,
    (u32, u32),
    |span| (u32::try_from(span.as_secs()).unwrap_or(u32::MAX), span.subsec_nanos()),
    |(seconds, nanos)| Duration::new(seconds.into(), nanos)
);
encoded_as!(Timestamp, Duration, |time| Duration::from_nanos(time.0), |since| Timestamp(0).plus(since));

fn put_count(count: usize, out: &mut Vec<u8>) {
    (count as u32).write_to(out);
}

impl Wire for Bytes {
    fn write_to(&self, out: &mut Vec<u8>) {
        put_count(self.len(), out);
        out.extend_from_slice(self);
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        let length = u32::read_from(input)?;
        input.bytes(length as usize)
    }
}

impl Wire for String {
    fn write_to(&self, out: &mut Vec<u8>) {
        put_count(self.len(), out);
        out.extend_from_slice(self.as_bytes());
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        String::from_utf8(Bytes::read_from(input)?.into()).map_err(|_| malformed("a string is not UTF-8"))
    }
}

impl<T: Wire> Wire for Option<T> {
    fn write_to(&self, out: &mut Vec<u8>) {
        self.is_some().write_to(out);
        self.iter().for_each(|value| value.write_to(out));
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        bool::read_from(input)?.then(|| T::read_from(input)).transpose()
    }
}

macro_rules! lists {
    ($($list:ident $(: $bound:ident)?),+) => {$(
        impl<T: Wire $(+ $bound)?> Wire for $list<T> {
            fn write_to(&self, out: &mut Vec<u8>) {
                put_count(self.len(), out);
                self.iter().for_each(|item| item.write_to(out));
            }

            fn read_from(input: &mut Reader) -> Result<Self, Error> {
                input.items::<T, _>()
            }
        }
    )+};
}
lists!(Vec, BTreeSet: Ord);

impl<K: Wire + Ord, V: Wire> Wire for BTreeMap<K, V> {
    fn write_to(&self, out: &mut Vec<u8>) {
        put_count(self.len(), out);
        for (key, value) in self {
            key.write_to(out);
            value.write_to(out);
        }
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        input.items::<(K, V), _>()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    wire_struct! {
        struct Entry {
            name: String,
            sizes: Vec<u16>,
        }
    }

    const ENTRY: &[u8] = b"\x01\x01\x0b\0\0\0\x01\0\0\0a\x01\0\0\0\x07\0";

    #[test]
    fn a_struct_has_cephs_layout() {
        let entry = Entry { name: "a".into(), sizes: vec![7] };
        assert_eq!(entry.encode(), ENTRY);
        assert_eq!(Entry::decode(ENTRY.into()), Ok(entry));
    }

    #[test]
    fn every_truncation_is_refused() {
        for length in 0..ENTRY.len() {
            assert_eq!(Entry::decode(ENTRY[..length].into()).unwrap_err().errno, Errno::EINVAL);
        }
    }

    #[test]
    fn newer_fields_are_skipped_unless_they_are_required() {
        let mut out = Vec::new();
        put_versioned(&mut out, 2, |out| ("a".to_owned(), vec![7u16], 99u64).write_to(out));
        out.push(5);
        assert_eq!(<(Entry, u8)>::decode(out.clone().into()).unwrap().1, 5);
        out[1] = 2;
        assert!(Entry::decode(out.into()).is_err());
    }

    wire_struct! {
        struct Second {
            name: String,
            sizes: Vec<u16>,
            weight: u8 = 5,
        }

        struct Third {
            name: String,
            sizes: Vec<u16>,
            weight: u8 = 5,
            owner: String = "nobody".to_owned(),
        }
    }

    #[test]
    fn an_added_field_has_its_default_only_in_values_from_before_it() {
        let third =
            |weight, owner: &str| Third { name: "a".into(), sizes: vec![7], weight, owner: owner.into() };
        let second = Second { name: "a".into(), sizes: vec![7], weight: 9 };
        assert_eq!(Third::decode(ENTRY.into()), Ok(third(5, "nobody")));
        assert_eq!(Third::decode(second.encode()), Ok(third(9, "nobody")));
        assert_eq!(Third::decode(third(9, "me").encode()), Ok(third(9, "me")));
        assert_eq!(Second::decode(third(9, "me").encode()), Ok(second));
        assert_eq!(third(9, "me").encode()[..2], [3, 1]);
    }

    #[test]
    fn a_value_that_lacks_a_field_of_its_version_is_refused() {
        assert_eq!(Second::decode([&[2], &ENTRY[1..]].concat().into()).unwrap_err().errno, Errno::EINVAL);
    }

    #[test]
    #[should_panic(expected = "needs a default too")]
    fn a_required_field_cannot_follow_an_added_one() {
        version_of(&["", "5", ""]);
    }

    #[test]
    fn a_huge_count_is_refused_before_anything_is_allocated() {
        assert!(Vec::<()>::decode(u32::MAX.encode()).is_err());
    }
}
