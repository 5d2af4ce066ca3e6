//! An inode's object. Its omap has the record, the xattrs and the extents, and its data is the file's start.

use bytes::Bytes;
use spirula_ops::wire::Signature;
use spirula_ops::{Errno, Error, wire_enum, wire_struct};

use crate::journal::{Decision, IntentId};
use crate::{Ino, Time, method, numbered_key};

pub const OBJECT_SIZE: u64 = 4 << 20;
pub const MAX_FILE_SIZE: u64 = 1 << 50;
pub const MAX_LINKS: u32 = 65_000;
/// The most xattrs of one inode. Their names together must fit the 64 KiB that Linux can list.
pub const MAX_XATTRS: u32 = 255;
pub const MAX_XATTR_VALUE: usize = 64 << 10;

pub const RECORD_KEY: &str = "i";
pub const XATTR_PREFIX: &str = "x";
pub const EXTENT_PREFIX: &str = "d";

const SET_UID: u16 = 0o4000;
const SET_GID: u16 = 0o2000;
const GROUP_EXECUTE: u16 = 0o010;

/// The object with the `index`th 4 MiB of a file. The first is the inode's own.
pub fn object_name(ino: Ino, index: u64) -> String {
    match index {
        0 => format!("{:x}", ino.0),
        _ => format!("{:x}.{index:08x}", ino.0),
    }
}

pub fn parse_object_name(name: &str) -> Option<(Ino, u64)> {
    let (ino, index) = name.split_once('.').unwrap_or((name, "0"));
    let (ino, index) = (Ino(u64::from_str_radix(ino, 16).ok()?), u64::from_str_radix(index, 16).ok()?);
    (object_name(ino, index) == name).then_some((ino, index))
}

/// The key of the extent of a file's object: a `u64` that the object's length does not exceed. It is set before the
/// object is written and stays as long as the inode does, so every object of a file can be found.
pub fn extent_key(index: u64) -> String {
    numbered_key(EXTENT_PREFIX, index)
}

pub fn xattr_key(name: &[u8]) -> Bytes {
    [XATTR_PREFIX.as_bytes(), name].concat().into()
}

/// How many bytes of a file of this size lie in the object at `index`.
pub fn bytes_in_object(size: u64, index: u64) -> u64 {
    size.saturating_sub(index.saturating_mul(OBJECT_SIZE)).min(OBJECT_SIZE)
}

/// Returns the end of a range, or `EFBIG` if no file may be that long.
pub fn checked_end(offset: u64, length: u64) -> Result<u64, Error> {
    let end = offset.checked_add(length).filter(|end| *end <= MAX_FILE_SIZE);
    end.ok_or_else(|| Error::new(Errno::EFBIG, "a file holds at most 1 PiB"))
}

wire_enum! {
    #[derive(Default)]
    pub enum Kind: u8 {
        #[default]
        File = 1,
        Directory = 2,
        Symlink = 3,
        Fifo = 4,
        Socket = 5,
        CharDevice = 6,
        BlockDevice = 7,
    }
}

wire_struct! {
    #[derive(Default)]
    pub struct Inode {
        pub kind: Kind,
        /// The 12 permission bits.
        pub mode: u16,
        pub uid: u32,
        pub gid: u32,
        /// How many entries name the inode. Once this is 0 it stays 0.
        pub links: u32,
        /// A file's bytes, or the number of a directory's entries.
        pub size: u64,
        /// The sum of its extents.
        pub stored: u64,
        pub atime: Time,
        pub mtime: Time,
        pub ctime: Time,
        pub xattrs: u32,
        /// A directory's parent.
        pub parent: Ino,
        pub subdirectories: u32,
        /// A device file's number.
        pub device: u32,
        /// A symbolic link's target.
        pub target: Bytes,
        /// The intent that holds the inode. Meanwhile nobody else changes its links, size, data or entries.
        pub hold: Option<IntentId>,
    }

    #[derive(Default)]
    pub struct Attributes {
        pub mode: Option<u16>,
        pub uid: Option<u32>,
        pub gid: Option<u32>,
        pub size: Option<u64>,
        pub atime: Option<Time>,
        pub mtime: Option<Time>,
        /// Clears the set-id bits, as [`Inode::unprivileged_mode`] does.
        pub drop_privileges: bool,
    }

    /// What an intent does to an inode.
    #[derive(Default)]
    pub struct InodeChange {
        pub ino: Ino,
        /// What is added to the inode's count of links.
        pub links: i32,
        pub parent: Option<Ino>,
        pub size: Option<u64>,
    }

    pub struct Write {
        /// Where the write starts, or `None` to append.
        pub offset: Option<u64>,
        /// At most [`OBJECT_SIZE`].
        pub length: u64,
        pub time: Time,
    }

    pub struct XattrChange {
        pub name: Bytes,
        /// The new value, or `None` to remove the xattr.
        pub value: Option<Bytes>,
        /// Whether it must exist already, or must not.
        pub exists: Option<bool>,
        pub time: Time,
    }
}

impl Inode {
    pub fn is_directory(&self) -> bool {
        self.kind == Kind::Directory
    }

    /// `st_nlink`, which counts a directory's `.` and each `..` that names it.
    pub fn link_count(&self) -> u32 {
        if self.is_directory() && self.links > 0 { self.subdirectories.saturating_add(2) } else { self.links }
    }

    /// The mode that is left after a write or a change of owner.
    pub fn unprivileged_mode(&self) -> u16 {
        self.mode & !if self.mode & GROUP_EXECUTE == 0 { SET_UID } else { SET_UID | SET_GID }
    }

    /// A new inode as it is in this directory, which may pass on its group.
    pub fn created_in(mut self, directory: &Inode) -> Self {
        if directory.mode & SET_GID != 0 {
            self.gid = directory.gid;
            self.mode |= if self.is_directory() { SET_GID } else { 0 };
        }
        self
    }
}

/// Creates an inode's object from the inode that is embedded in its entry, unless the object exists. The caller must
/// keep the inode from being purged, or this could bring it back.
pub const CREATE_OBJECT: Signature<Inode, ()> = method("bear");
/// Changes attributes, and returns the inode. It fails with `EXDEV` if it would shrink a file that has several objects,
/// or resize one that has a [reservation](crate::growth), since those need an intent.
pub const SET_ATTRIBUTES: Signature<(Attributes, Time), Inode> = method("set_attributes");
pub const CHANGE_XATTR: Signature<XattrChange, ()> = method("change_xattr");
/// Records a write's size, time and extents, which must come before its data. Returns its offset.
/// The end of a file that has a reservation is taken to be the end of that.
pub const ANNOUNCE: Signature<Write, u64> = method("announce");
/// Announces and stores bytes at the end of the file, and returns their offset. Does nothing if they would
/// not all lie in this object, or if the file has a reservation.
pub const APPEND: Signature<(Bytes, Time), Option<u64>> = method("append");
/// Holds an inode for an intent. `EBUSY` if another intent holds it, and `EAGAIN` if it has no links left.
pub const HOLD: Signature<(IntentId, InodeChange), ()> = method("hold_inode");
/// Truncates a file for the intent that holds it: sets its size, ends any reservation, and shortens a page of extents
/// from an index on. Returns their indexes, whose objects the caller then truncates.
pub const CUT: Signature<(IntentId, u64, u64), Vec<u64>> = method("cut");
/// Ends the intent's hold, if it has one. Returns whether the inode is an orphan.
pub const SETTLE: Signature<(Decision, InodeChange), bool> = method("settle_inode");
