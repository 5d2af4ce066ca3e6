//! The `fs` class, and with it the stored format of a file system. Each method is one atomic step on an
//! [`inode`], a [`directory`] or the [`journal`].

pub mod directory;
pub mod growth;
pub mod inode;
pub mod journal;
pub mod locks;
#[cfg(feature = "methods")]
mod methods;

#[cfg(feature = "methods")]
pub use methods::register;
use spirula_ops::wire::{Reader, Signature, Wire};
use spirula_ops::{Error, wire_struct};

/// The version of the stored format, which the journal's head records.
pub const FORMAT: u32 = 1;

/// The error numbers that only a file system needs.
pub mod errno {
    use spirula_ops::Errno;

    pub const EINTR: Errno = Errno(4);
    pub const EXDEV: Errno = Errno(18);
    pub const ENOTDIR: Errno = Errno(20);
    pub const EISDIR: Errno = Errno(21);
    pub const EMLINK: Errno = Errno(31);
    pub const ENOLCK: Errno = Errno(37);
    pub const EUSERS: Errno = Errno(87);
    pub const ESTALE: Errno = Errno(116);
}

const fn method<In: Wire, Out: Wire>(name: &'static str) -> Signature<In, Out> {
    Signature::new("fs", name)
}

macro_rules! numbers {
    ($($(#[$meta:meta])* $name:ident, $shown:literal;)+) => {$(
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
        pub struct $name(pub u64);

        impl Wire for $name {
            fn write_to(&self, out: &mut Vec<u8>) {
                self.0.write_to(out);
            }

            fn read_from(input: &mut Reader) -> Result<Self, Error> {
                u64::read_from(input).map(Self)
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
                write!(out, $shown, self.0)
            }
        }
    )+};
}

numbers! {
    /// An inode's number. None is ever used twice.
    Ino, "inode {}";
    /// The id of a mount's connection to the cluster, by which it is fenced.
    MountId, "client.{}";
}

impl Ino {
    pub const ROOT: Self = Self(1);
}

wire_struct! {
    /// A time since 1970, by the clock of the mount that made a change.
    #[derive(Copy, Default, PartialOrd, Ord)]
    pub struct Time {
        pub seconds: i64,
        pub nanos: u32,
    }
}

/// An omap key that sorts by its number.
fn numbered_key(prefix: &str, number: u64) -> String {
    format!("{prefix}{number:016x}")
}

/// The number in a key such as [`inode::extent_key`] makes.
pub fn key_number(key: &[u8]) -> Option<u64> {
    u64::from_str_radix(str::from_utf8(key.get(1..)?).ok()?, 16).ok()
}
