//! The methods of an image's header: its size and parent, its lock, its snapshots, and which objects it has.
//!
//! A method that takes a [`Grant`] fails with `EBUSY` unless the caller holds the lock under it.

use spirula_ops::wire::Signature;
use spirula_ops::{Errno, Error, wire_enum, wire_struct};
use spirula_osdmap::{ClientId, PoolId, SnapId, Timestamp};

use crate::method;

pub const OBJECT_SIZE: u64 = 4 << 20;
pub const MAX_SIZE: u64 = 1 << 50;
/// The number of snapshots is limited because every write carries the ids of all of them.
pub const MAX_SNAPSHOTS: usize = 512;
/// The most clones of all of an image's snapshots together.
pub const MAX_CHILDREN: usize = 65_536;
/// The objects that one word of the object map covers.
pub const WORD: u64 = u64::BITS as u64;

pub const CREATE: Signature<NewImage, ()> = method("create");
pub const GET: Signature<(), Header> = method("get");
/// `ECANCELED` unless [`ImageMetadata::generation`] is still this.
pub const ASSERT_GENERATION: Signature<u64, ()> = method("assert_generation");
/// Sets the image's size. Shrinking leaves [`Task::Trim`] for the lock's holder to do.
pub const SET_SIZE: Signature<(Grant, u64), ()> = method("set_size");
/// Gives the image the size of a snapshot, and leaves [`Task::Rollback`].
pub const BEGIN_ROLLBACK: Signature<(Grant, SnapId), ()> = method("begin_rollback");
/// Starts the image's removal by leaving [`Task::Remove`]. `ENOTEMPTY` if there are snapshots.
pub const BEGIN_REMOVE: Signature<Grant, ()> = method("begin_remove");
pub const FINISH_TASK: Signature<Grant, ()> = method("finish_task");
/// Detaches the image and all its snapshots from the parent, at the end of a flatten.
pub const DETACH: Signature<Grant, ()> = method("detach");

/// Takes the caller's cookie, and locks if it can. Returns the state of the lock either way.
pub const ACQUIRE: Signature<u64, Lock> = method("lock_acquire");
pub const GET_LOCK: Signature<(), Lock> = method("lock_get");
/// Releases the lock. It also succeeds if that grant has already ended.
pub const RELEASE: Signature<Release, ()> = method("lock_release");

pub const SNAP_ADD: Signature<(Grant, SnapId, String), ()> = method("snap_add");
/// Changes a snapshot's state. [`SnapState::Removing`] is final. A snapshot with clones can be neither removed nor
/// unprotected.
pub const SNAP_SET_STATE: Signature<(SnapId, SnapState), ()> = method("snap_set_standing");
pub const SNAP_RENAME: Signature<(SnapId, String), ()> = method("snap_rename");
/// Drops the record of a snapshot that is [`SnapState::Removing`].
pub const SNAP_FORGET: Signature<SnapId, ()> = method("snap_forget");
/// `ENOENT` if the snapshot is gone or going.
pub const ASSERT_SNAP: Signature<SnapId, ()> = method("assert_snap");
pub const CHILD_ADD: Signature<Child, ()> = method("child_add");
pub const CHILD_REMOVE: Signature<Child, ()> = method("child_remove");
pub const CHILDREN: Signature<SnapId, Vec<Child>> = method("children");

/// Sets bits in a word of the object map, and returns the word.
///
/// An object's bit is set before the object is first created, and is never cleared. So the map names every
/// object of the image and of all its snapshots, whatever crashes.
pub const MARK: Signature<(Grant, Word), Word> = method("map_mark");
/// The words that are not zero from the first index up to the second, and whether there are more.
pub const MARKED: Signature<(u64, u64), (Vec<Word>, bool)> = method("map_list");

wire_enum! {
    /// Work on the data objects that has begun. Whoever next takes the lock finishes it first.
    pub enum Task: u8 {
        None = 0,
        /// Drop what lies past the end.
        Trim = 1,
        /// Roll back to [`ImageMetadata::rollback_to`].
        Rollback = 2,
        Remove = 3,
    }
}

wire_enum! {
    pub enum SnapState: u8 {
        Plain = 0,
        Protected = 1,
        Removing = 2,
    }
}

wire_struct! {
    pub struct NewImage {
        pub size: u64,
        pub data_pool: PoolId,
        pub parent: Option<Parent>,
    }

    pub struct Parent {
        pub pool: PoolId,
        pub id: String,
        pub snap: SnapId,
    }

    pub struct ImageMetadata {
        /// A counter that rises whenever the rest of this record changes.
        pub generation: u64,
        pub size: u64,
        pub data_pool: PoolId,
        pub created: Timestamp,
        /// The snapshot that the image was cloned from. Once this is `None` it stays so.
        pub parent: Option<Parent>,
        /// Below this offset, an absent object shows the parent's data. Growing does not move it.
        pub overlap: u64,
        pub snap_seq: SnapId,
        pub task: Task,
        pub rollback_to: SnapId,
        /// The generation in which the last rollback or shrink began. A guest that opened the image before then must be
        /// fenced.
        pub reset_at: u64 = 0,
    }

    pub struct Snapshot {
        pub id: SnapId,
        pub name: String,
        pub size: u64,
        /// The image's overlap with its parent when the snapshot was taken. It has no meaning once the image has no
        /// parent.
        pub overlap: u64,
        pub taken: Timestamp,
        pub state: SnapState,
    }

    pub struct Header {
        pub meta: ImageMetadata,
        /// Oldest first.
        pub snapshots: Vec<Snapshot>,
    }

    /// A clone of a snapshot.
    pub struct Child {
        pub snap: SnapId,
        pub pool: PoolId,
        pub id: String,
    }

    /// One open handle on the image.
    #[derive(Copy)]
    pub struct Owner {
        pub client: ClientId,
        pub cookie: u64,
    }

    /// Identifies one period in which the lock is held. Each has a higher number than the last.
    #[derive(Copy, Default)]
    pub struct Grant {
        pub number: u64,
    }

    #[derive(Copy, Default)]
    pub struct Lock {
        pub holder: Option<Owner>,
        pub grant: Grant,
        /// The only handle that can take the lock for a moment after `released`. A busy writer would otherwise always
        /// take it back first.
        pub successor: Option<Owner>,
        pub released: Timestamp,
        /// The epoch of the map that fenced the last holder whose lock was broken. A new holder must have that map
        /// before it writes.
        pub fenced_at: u32,
    }

    pub struct Release {
        pub grant: Grant,
        pub successor: Option<Owner>,
        /// Whoever ends another's grant gives the epoch of the map that blocklisted it.
        pub fenced_at: Option<u32>,
    }

    /// Bit `b` stands for object `index * WORD + b`.
    #[derive(Copy)]
    pub struct Word {
        pub index: u64,
        pub bits: u64,
    }
}

pub fn check_size(size: u64) -> Result<(), Error> {
    if size > MAX_SIZE {
        return Err(Error::new(
            Errno::EFBIG,
            format!("an image cannot have {size} bytes; the limit is 1 PiB"),
        ));
    }
    Ok(())
}

impl Header {
    pub fn snapshot(&self, name: &str) -> Result<&Snapshot, Error> {
        let found = self.snapshots.iter().find(|snapshot| snapshot.name == name);
        found.ok_or_else(|| {
            Error::new(Errno::ENOENT, format!("there is no snapshot {name:?}; see `rbd snap ls`"))
        })
    }

    pub fn check_free_name(&self, name: &str) -> Result<(), Error> {
        crate::check_name(name)?;
        match self.snapshot(name) {
            Ok(_) => Err(Error::new(Errno::EEXIST, format!("the snapshot {name:?} already exists"))),
            Err(_) => Ok(()),
        }
    }

    pub fn check_room_for_snapshot(&self, name: &str) -> Result<(), Error> {
        if self.snapshots.len() >= MAX_SNAPSHOTS {
            let message = format!("an image can have {MAX_SNAPSHOTS} snapshots; remove some first");
            return Err(Error::new(Errno::EDQUOT, message));
        }
        self.check_free_name(name)
    }

    pub fn check_no_snapshots(&self) -> Result<(), Error> {
        if !self.snapshots.is_empty() {
            return Err(Error::new(
                Errno::ENOTEMPTY,
                "the image has snapshots; remove them with `rbd snap purge`",
            ));
        }
        Ok(())
    }
}
