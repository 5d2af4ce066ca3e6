//! A directory's entries, which are omap keys of its inode's object.

use bytes::Bytes;
use spirula_ops::wire::Signature;
use spirula_ops::{Errno, Error, wire_struct};

use crate::inode::{Inode, Kind};
use crate::journal::{IntentId, Verdict};
use crate::{Ino, method};

pub const MAX_NAME: usize = 255;
pub const ENTRY_PREFIX: &str = "e";

/// The key of a name's [`Slot`].
pub fn entry_key(name: &[u8]) -> Result<Bytes, Error> {
    if name.len() > MAX_NAME {
        return Err(Error::new(Errno::ENAMETOOLONG, format!("a name has at most {MAX_NAME} bytes")));
    }
    if matches!(name, b"" | b"." | b"..") || name.contains(&b'/') || name.contains(&0) {
        return Err(Error::new(Errno::EINVAL, format!("\"{}\" cannot name a file", name.escape_ascii())));
    }
    Ok([ENTRY_PREFIX.as_bytes(), name].concat().into())
}

wire_struct! {
    #[derive(Copy)]
    pub struct Entry {
        pub ino: Ino,
        pub kind: Kind,
    }

    #[derive(Default)]
    pub struct Slot {
        /// `None` only while an intent holds the name to fill it.
        pub entry: Option<Entry>,
        /// The inode as it was made, until its own object is known to exist. So making a file is one write.
        pub birth: Option<Inode>,
        /// While an intent holds the name, its entry is undecided, and readers wait.
        pub hold: Option<IntentId>,
    }

    /// What an intent does to a name.
    pub struct EntryChange {
        pub directory: Ino,
        pub name: Bytes,
        pub from: Option<Entry>,
        pub to: Option<Entry>,
    }
}

/// Adds new inodes under new names, and returns the directory. `EEXIST` or `EBUSY` adds none.
pub const MAKE: Signature<Vec<(Bytes, Ino, Inode)>, Inode> = method("make");
/// Drops the birth records of those names that still have these inodes.
pub const FORGET_BIRTHS: Signature<Vec<(Bytes, Ino)>, ()> = method("forget_births");
/// `EBUSY` if another intent holds the name or the directory, and `EAGAIN` if the entry is not `from`.
pub const HOLD: Signature<(IntentId, EntryChange), ()> = method("hold_entry");
/// Ends the intent's hold, if it has one.
pub const SETTLE: Signature<(Verdict, EntryChange), ()> = method("settle_entry");
