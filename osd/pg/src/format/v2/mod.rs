//! Version 2 of what PGs store and send: the `.proto` files here, and their conversions to the working types.
//!
//! A reader skips the fields that it does not know. A variant that it does not know leaves a `oneof` empty, and so
//! every `oneof` is converted as `required`.

mod flat;
mod messages;
mod payloads;
mod records;
mod reply;

#[allow(clippy::large_enum_variant, reason = "a message lives only while it is encoded or decoded")]
pub mod pb {
    include!(concat!(env!("OUT_DIR"), "/spirula.pg.rs"));
}

/// Converts enums to `oneof`s, as `Working = Oneof { [PATTERN] = Variant(CONTENT), … }`. CONTENT is the pattern's one
/// variable, or a message with FIELDS as in [`structs`](super::convert::structs).
macro_rules! oneofs {
    ($($working:ty = $oneof:path {
        $([$($pattern:tt)+] = $variant:ident($($content:tt)+),)+
    } $(, else $other:expr;)?)*) => {$(
        impl $crate::format::convert::Convert<$working> for $oneof {
            fn from_working(working: &$working) -> Self {
                match working {
                    $($($pattern)+ => Self::$variant($crate::format::convert::pack!($($content)+)),)+
                    $(_ => Self::from_working(&$other),)?
                }
            }

            fn into_working(self) -> Result<$working, $crate::format::FormatError> {
                Ok(match self {$(
                    Self::$variant(encoded) => {
                        $crate::format::convert::unpack!(encoded, $($content)+);
                        $($pattern)+
                    }
                )+})
            }
        }
    )*};
}
use oneofs;
