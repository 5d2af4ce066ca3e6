//! A directory's entries, which are omap keys of its inode's object.

use bytes::Bytes;
use spirula_ops::wire::Signature;
use spirula_ops::{Errno, Error, wire_struct};

use crate::inode::{Inode, Kind};
use crate::journal::{Decision, IntentId};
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
        /// The name's inode. It is `None` only while an intent holds the name in order to create it.
        pub entry: Option<Entry>,
        /// The new inode, embedded here until its own object is known to exist. This makes creating a file one write.
        pub embedded: Option<Inode>,
        /// The intent that holds the name. Its entry is undecided meanwhile, and readers wait.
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

/// Adds new inodes under new names, and returns the directory's inode. If it fails with `EEXIST` or `EBUSY`, it adds
/// none.
pub const MAKE: Signature<Vec<(Bytes, Ino, Inode)>, Inode> = method("make");
/// Drops the embedded inodes from those of these entries that still name these inodes.
pub const DROP_EMBEDDED: Signature<Vec<(Bytes, Ino)>, ()> = method("forget_births");
/// Holds a name for an intent. `EBUSY` if another intent holds the name or the directory, and `EAGAIN` if the entry is
/// not `from`.
pub const HOLD: Signature<(IntentId, EntryChange), ()> = method("hold_entry");
/// Ends the intent's hold on a name, if it has one, and makes the change if the intent was committed.
pub const SETTLE: Signature<(Decision, EntryChange), ()> = method("settle_entry");
