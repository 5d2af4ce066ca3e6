//! The conversion between a working type and the type that stands for it in one version, and the macros that
//! declare one. A declaration names every field of both types, so a new field on either side fails to compile.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use spirula_ops::limits::MAX_OBJECT_SIZE;
use spirula_ops::{Errno, Tid};
use spirula_osdmap::{ClientId, Epoch, ObjectId, OsdId, PoolId, Shard, SnapId, Timestamp};

use super::FormatError;
use crate::message::LogCopy;
use crate::object_info::Body;
use crate::version::ShardSet;

/// `Self` is a stored or sent type, and `W` the working type that it stands for.
pub(crate) trait Convert<W>: Sized {
    fn from_working(working: &W) -> Self;

    /// Fails on a value that the working type cannot hold, or that the PG must not act on.
    fn into_working(self) -> Result<W, FormatError>;
}

/// Converts structs, as `Working = Encoded { FIELDS }`. FIELDS has up to four lists:
///
/// - `a, b as c`: fields that convert directly. `b` is called `c` in the encoded type.
/// - `; required: d, e`: fields that are an `Option` in the encoded type alone. An absent one is an error.
/// - `; flat: f(g, h)`: fields that the encoded type spreads over several of its own, to save their framing.
/// - `; later: i, j`: fields that came after this version. They are not written, and are read as their defaults.
///
/// `, check FUNCTION` after the braces refuses some values as they are decoded.
macro_rules! structs {
    ($($working:ident $(<$life:lifetime>)? = $module:ident::$encoded:ident {
        $($plain:ident $(as $plain_as:ident)?),*
        $(; required: $($required:ident),+)?
        $(; flat: $($flat:ident($($part:ident),+)),+)?
        $(; later: $($later:ident),+)?
    } $(, check $check:ident)?)*) => {
        $crate::format::convert::patterns! {$(
            [$working { $($plain,)* $($($required,)+)? $($($flat,)+)? $($($later,)+)? }] $(<$life>)?:
            $working $(<$life>)? = $module::$encoded {
                $($plain $(as $plain_as)?),*
                $(; required: $($required),+)?
                $(; flat: $($flat($($part),+)),+)?
                $(; later: $($later),+)?
            } $(, check $check)?
        )*}
    };
}

/// As [`structs`], for any working type: `[PATTERN]: Working = Encoded { FIELDS }`. The pattern binds the fields.
macro_rules! patterns {
    ($(
        [$($pattern:tt)+] $(<$life:lifetime>)?: $working:ty = $module:ident::$encoded:ident $fields:tt
        $(, check $check:ident)?
    )*) => {$(
        impl $(<$life>)? $crate::format::convert::Convert<$working> for $module::$encoded {
            fn from_working(working: &$working) -> Self {
                let $($pattern)+ = working;
                $crate::format::convert::pack!($module::$encoded $fields)
            }

            fn into_working(self) -> Result<$working, $crate::format::FormatError> {
                let encoded = self;
                $crate::format::convert::unpack!(encoded, $module::$encoded $fields);
                let working = $($pattern)+;
                $($check(&working)?;)?
                Ok(working)
            }
        }
    )*};
}

/// Makes an encoded value from references to working ones, which are in variables named after the fields.
macro_rules! pack {
    ($whole:ident) => { $crate::format::convert::Convert::from_working($whole) };
    ($module:ident::$encoded:ident {
        $($plain:ident $(as $plain_as:ident)?),*
        $(; required: $($required:ident),+)?
        $(; flat: $($flat:ident($($part:ident),+)),+)?
        $(; later: $($later:ident),+)?
    }) => {{
        $($(
            let [value, default] = [$later, &Default::default()];
            debug_assert!(value == default, "`{}` is set before the map allows it", stringify!($later));
        )+)?
        $(let $plain = $crate::format::convert::Convert::from_working($plain);)*
        $($(let $required = Some($crate::format::convert::Convert::from_working($required));)+)?
        $($(let ($($part),+) = $crate::format::convert::Convert::from_working($flat);)+)?
        $module::$encoded { $($($plain_as:)? $plain,)* $($($required,)+)? $($($($part,)+)+)? }
    }};
}

/// The reverse of [`pack`]: it declares a variable with the working value of each field.
macro_rules! unpack {
    ($value:ident, $whole:ident) => { let $whole = $crate::format::convert::Convert::into_working($value)?; };
    ($value:ident, $module:ident::$encoded:ident {
        $($plain:ident $(as $plain_as:ident)?),*
        $(; required: $($required:ident),+)?
        $(; flat: $($flat:ident($($part:ident),+)),+)?
        $(; later: $($later:ident),+)?
    }) => {
        let $module::$encoded { $($($plain_as:)? $plain,)* $($($required,)+)? $($($($part,)+)+)? } = $value;
        $(let $plain = $crate::format::convert::Convert::into_working($plain)?;)*
        $($(let $required = $crate::format::convert::required($required, stringify!($required))?;)+)?
        $($(let $flat = $crate::format::convert::Convert::into_working(($($part),+))?;)+)?
        $($(let $later = Default::default();)+)?
    };
}

/// Converts a working type to a tuple of its parts, as `[PATTERN]: Working = (part: Encoded, …)`.
macro_rules! tuples {
    ($(
        [$($pattern:tt)+]: $working:ty = ($($part:ident: $encoded:ty),+)
        $(for <$($life:lifetime)? $($from:ident: $to:ident),*>)?;
    )+) => {$(
        impl $(<$($life)? $($from: Convert<$to>, $to),*>)? Convert<$working> for ($($encoded),+) {
            fn from_working($($pattern)+: &$working) -> Self {
                ($(Convert::from_working($part)),+)
            }

            fn into_working(self) -> Result<$working, FormatError> {
                let ($($part),+) = self;
                $(let $part = Convert::into_working($part)?;)+
                Ok($($pattern)+)
            }
        }
    )+};
}

pub(super) use {pack, patterns, structs, tuples, unpack};

pub(super) fn required<F: Convert<W>, W>(field: Option<F>, name: &'static str) -> Result<W, FormatError> {
    field.ok_or(FormatError::Absent(name))?.into_working()
}

/// Scrubs and rebuilds walk all of an object, so a wild size must not get past the decoder.
pub(super) fn size_is_in_range(body: &Body) -> Result<(), FormatError> {
    match body.size {
        0..=MAX_OBJECT_SIZE => Ok(()),
        size => Err(FormatError::OutOfRange { what: "object size", value: size.into() }),
    }
}

/// A log asserts that its versions rise, so one from a peer is checked before it becomes a log.
pub(super) fn versions_rise(log: &LogCopy) -> Result<(), FormatError> {
    let versions = [log.tail.version].into_iter().chain(log.entries.iter().map(|entry| entry.version));
    match versions.is_sorted_by(|earlier, later| later.follows(*earlier)) {
        true => Ok(()),
        false => Err(FormatError::Invalid("the versions in its log do not rise")),
    }
}

macro_rules! unchanged {
    ($($type:ty),+) => {$(
        impl Convert<$type> for $type {
            fn from_working(working: &$type) -> Self {
                working.clone()
            }

            fn into_working(self) -> Result<$type, FormatError> {
                Ok(self)
            }
        }
    )+};
}

unchanged!(bool, u8, u32, u64, i32, String, Bytes, Duration, Range<u64>);

/// Version 2 declares every integer with 64 bits, because prost would cut a narrower one short without an error.
macro_rules! widened {
    ($($working:ty as $encoded:ty),+) => {$(
        impl Convert<$working> for $encoded {
            fn from_working(working: &$working) -> Self {
                *working as Self
            }

            fn into_working(self) -> Result<$working, FormatError> {
                let error = |_| FormatError::OutOfRange { what: stringify!($working), value: self.into() };
                self.try_into().map_err(error)
            }
        }
    )+};
}

widened!(u8 as u64, u32 as u64, usize as u64, i32 as i64);

macro_rules! newtypes {
    ($($working:ident as $encoded:ty),+ $(,)?) => {$(
        impl Convert<$working> for $encoded {
            fn from_working(working: &$working) -> Self {
                Self::from_working(&working.0)
            }

            fn into_working(self) -> Result<$working, FormatError> {
                Ok($working(Convert::into_working(self)?))
            }
        }
    )+};
}

newtypes! {
    Epoch as u32, Epoch as u64, OsdId as u32, OsdId as u64, PoolId as u32, PoolId as u64, Shard as u8, Shard as u64,
    ShardSet as u32, ShardSet as u64, Errno as i32, Errno as i64,
    ClientId as u64, SnapId as u64, Tid as u64, Timestamp as u64,
}

impl Convert<ObjectId> for Bytes {
    fn from_working(object: &ObjectId) -> Self {
        Self::copy_from_slice(object.as_bytes())
    }

    fn into_working(self) -> Result<ObjectId, FormatError> {
        Ok(ObjectId::from_bytes(&self)?)
    }
}

impl<F: Convert<W>, W> Convert<Arc<W>> for F {
    fn from_working(working: &Arc<W>) -> Self {
        <F as Convert<W>>::from_working(working)
    }

    fn into_working(self) -> Result<Arc<W>, FormatError> {
        <F as Convert<W>>::into_working(self).map(Arc::new)
    }
}

impl<F: Convert<W>, W> Convert<Box<W>> for F {
    fn from_working(working: &Box<W>) -> Self {
        <F as Convert<W>>::from_working(working)
    }

    fn into_working(self) -> Result<Box<W>, FormatError> {
        <F as Convert<W>>::into_working(self).map(Box::new)
    }
}

impl<'a, F: Convert<W>, W: Clone> Convert<Cow<'a, W>> for F {
    fn from_working(working: &Cow<'a, W>) -> Self {
        <F as Convert<W>>::from_working(working)
    }

    fn into_working(self) -> Result<Cow<'a, W>, FormatError> {
        <F as Convert<W>>::into_working(self).map(Cow::Owned)
    }
}

impl<F: Convert<W>, W> Convert<Option<W>> for Option<F> {
    fn from_working(working: &Option<W>) -> Self {
        working.as_ref().map(F::from_working)
    }

    fn into_working(self) -> Result<Option<W>, FormatError> {
        self.map(F::into_working).transpose()
    }
}

impl<F: Convert<W>, W> Convert<Vec<W>> for Vec<F> {
    fn from_working(working: &Vec<W>) -> Self {
        working.iter().map(F::from_working).collect()
    }

    fn into_working(self) -> Result<Vec<W>, FormatError> {
        self.into_iter().map(F::into_working).collect()
    }
}

impl<F: Convert<W>, W: Ord> Convert<BTreeSet<W>> for Vec<F> {
    fn from_working(working: &BTreeSet<W>) -> Self {
        working.iter().map(F::from_working).collect()
    }

    fn into_working(self) -> Result<BTreeSet<W>, FormatError> {
        self.into_iter().map(F::into_working).collect()
    }
}

/// This clones each key and value. The maps that every write encodes hold only numbers.
impl<F: Convert<(K, V)>, K: Clone + Ord, V: Clone> Convert<BTreeMap<K, V>> for Vec<F> {
    fn from_working(working: &BTreeMap<K, V>) -> Self {
        working.iter().map(|(key, value)| F::from_working(&(key.clone(), value.clone()))).collect()
    }

    fn into_working(self) -> Result<BTreeMap<K, V>, FormatError> {
        self.into_iter().map(F::into_working).collect()
    }
}
