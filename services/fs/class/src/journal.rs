//! The journal: one object whose omap has a file system's head, mounts, intents and orphans.

use std::time::Duration;

use spirula_ops::wire::Signature;
use spirula_ops::{wire_enum, wire_struct};
use spirula_osdmap::Timestamp;

use crate::directory::EntryChange;
use crate::inode::InodeChange;
use crate::{Ino, MountId, Time, method};

pub const OBJECT: &str = "journal";
pub const INTENT_PREFIX: &str = "t";
pub const ORPHAN_PREFIX: &str = "o";
pub const MAX_MOUNTS: usize = 256;

wire_enum! {
    pub enum Stage: u8 {
        Begun = 1,
        Committed = 2,
        Aborted = 3,
    }
}

wire_struct! {
    pub struct Head {
        pub format: u32,
        pub next_ino: Ino,
        /// How many mounts there have ever been.
        pub joins: u64,
        /// The one intent that may give directories new parents.
        pub mover: Option<IntentId>,
        /// Whether the file system is being removed.
        pub condemned: bool,
    }

    pub struct Mount {
        pub id: MountId,
        /// The mount's host and mount point, for messages.
        pub place: String,
        /// How long it may go without renewing.
        pub timeout: Duration,
        /// When the mount last renewed, by the OSD's clock.
        pub renewed: Timestamp,
    }

    pub struct Status {
        pub head: Head,
        pub mounts: Vec<Mount>,
        pub now: Timestamp,
    }

    #[derive(Copy, Hash)]
    pub struct IntentId {
        pub author: MountId,
        pub serial: u64,
    }

    /// An operation on several objects.
    pub struct Intent {
        pub id: IntentId,
        /// The only mount that may act on the intent: its author, or the mount that fenced its last owner.
        pub owner: MountId,
        pub stage: Stage,
        pub time: Time,
        pub entries: Vec<EntryChange>,
        pub inodes: Vec<InodeChange>,
    }

    #[derive(Copy)]
    pub struct Decision {
        pub intent: IntentId,
        /// The time of the intent if it was committed. `None` ends a hold with no change.
        pub committed: Option<Time>,
    }

    /// An inode with no links, as one mount sees it.
    pub struct Orphan {
        pub ino: Ino,
        /// Whether the calling mount has yet to report that it has closed the inode.
        pub awaits_caller: bool,
        pub awaits_others: bool,
    }
}

impl Status {
    pub fn is_overdue(&self, mount: &Mount) -> bool {
        self.now > mount.renewed.plus(mount.timeout)
    }
}

impl Intent {
    pub fn moves_directory(&self) -> bool {
        self.inodes.iter().any(|change| change.parent.is_some())
    }
}

/// Creates the journal. `EEXIST` if there is one.
pub const CREATE: Signature<(), ()> = method("create");
/// Refuses new mounts from now on, and returns the overdue ones for the caller to fence. `EBUSY` if any mount is not
/// overdue.
pub const CONDEMN: Signature<(), Vec<MountId>> = method("condemn");
pub const STATUS: Signature<(), Status> = method("survey");

/// Takes the caller's format, place and timeout. Returns the head, and whether there are other mounts.
pub const JOIN: Signature<(u32, String, Duration), (Head, bool)> = method("join");
/// Shows that the caller is alive. This and the methods below fail with `EBLOCKLISTED` unless the caller is a mount.
pub const RENEW: Signature<(), ()> = method("renew");
/// Removes the caller from the mounts. `EBUSY` while it owns an intent.
pub const LEAVE: Signature<(), ()> = method("leave");
/// Removes a mount that has been fenced, and makes the caller the owner of its intents.
pub const ADOPT: Signature<MountId, ()> = method("adopt");
/// Reserves so many inode numbers, and returns the first.
pub const ALLOCATE: Signature<u32, Ino> = method("allocate");

/// Records an intent. `EBUSY` if it moves a directory while another intent does.
pub const BEGIN: Signature<Intent, ()> = method("begin");
/// Commits or aborts an intent that is neither yet. Returns its stage, or `None` if it is not there.
pub const DECIDE: Signature<(IntentId, Stage), Option<Stage>> = method("decide");
/// Removes an intent, and records the inodes that it left with no links. Every mount must then report those as closed.
pub const FINISH: Signature<(IntentId, Vec<Ino>), ()> = method("finish");

/// A page of the orphans after an inode.
pub const ORPHANS: Signature<Ino, Vec<Orphan>> = method("orphans");
/// Takes two lists of orphans: those that the caller has closed, and those that it has purged.
pub const RELEASE_ORPHANS: Signature<(Vec<Ino>, Vec<Ino>), ()> = method("let_go");
