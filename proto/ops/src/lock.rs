//! The methods of the `lock` class, which keeps advisory locks on an object, with their inputs and outputs.

use std::collections::BTreeMap;
use std::time::Duration;

use bytes::Bytes;
use spirula_osdmap::{ClientId, Timestamp};

use crate::wire::{Reader, Signature, Wire, malformed, put_versioned};
use crate::{Error, wire_enum, wire_struct};

/// `EBUSY` if others hold it or its tag differs, `EEXIST` if the caller holds it. It creates the object.
pub const LOCK: Signature<Acquire, ()> = Signature::new("lock", "lock");
/// `ENOENT` unless the caller holds it.
pub const UNLOCK: Signature<Release, ()> = Signature::new("lock", "unlock");
/// `ENOENT` unless that client holds it.
pub const BREAK_LOCK: Signature<Break, ()> = Signature::new("lock", "break_lock");
/// Who holds it. A lock that was never taken has no holders.
pub const GET_INFO: Signature<Name, Info> = Signature::new("lock", "get_info");
/// Every lock that the object has had, held or not.
pub const LIST_LOCKS: Signature<(), Names> = Signature::new("lock", "list_locks");
/// `EBUSY` unless the caller holds it. Put it first in a request to make the rest depend on the lock.
pub const ASSERT_LOCKED: Signature<Held, ()> = Signature::new("lock", "assert_locked");
/// `EBUSY` unless the caller holds it, or if the caller also holds it under the new cookie.
pub const SET_COOKIE: Signature<SetCookie, ()> = Signature::new("lock", "set_cookie");

wire_enum! {
    /// Whom a lock admits.
    #[derive(Default)]
    pub enum Kind: u8 {
        /// A lock that was never taken. No request may ask for this.
        #[default]
        None = 0,
        /// One holder at a time.
        Exclusive = 1,
        /// Any number of holders who give the same tag.
        Shared = 2,
        /// Exclusive, and the object is removed with the lock.
        Ephemeral = 3,
    }
}

/// In [`Acquire::flags`]: renew the lock if the caller holds it.
pub const MAY_RENEW: u8 = 1;
/// In [`Acquire::flags`]: fail with `ENOENT` unless the caller holds it.
pub const MUST_RENEW: u8 = 2;

wire_struct! {
    /// The input of [`LOCK`].
    #[derive(Default)]
    pub struct Acquire {
        /// Which of the object's locks. It must not be empty.
        pub name: Bytes,
        /// It must be set: the default gives `EINVAL`.
        pub kind: Kind,
        /// Tells apart the holds of one client.
        pub cookie: Bytes,
        /// All holders must give the same one.
        pub tag: Bytes,
        /// Free text, for whoever asks about the lock.
        pub description: Bytes,
        /// How long the hold lasts, by the primary's clock. Zero never expires.
        pub duration: Duration,
        /// Zero, [`MAY_RENEW`] or [`MUST_RENEW`].
        pub flags: u8,
    }

    /// The input of [`UNLOCK`].
    pub struct Release {
        /// Which of the object's locks.
        pub name: Bytes,
        /// The one that it was taken with.
        pub cookie: Bytes,
    }

    /// The input of [`BREAK_LOCK`].
    pub struct Break {
        /// Which of the object's locks.
        pub name: Bytes,
        /// Who is to lose it.
        pub client: ClientId,
        /// The one that it was taken with.
        pub cookie: Bytes,
    }

    /// The input of [`GET_INFO`].
    pub struct Name {
        /// Which of the object's locks.
        pub name: Bytes,
    }

    /// The output of [`LIST_LOCKS`].
    pub struct Names {
        /// Sorted as bytes.
        pub names: Vec<Bytes>,
    }

    /// The input of [`ASSERT_LOCKED`].
    pub struct Held {
        /// Which of the object's locks.
        pub name: Bytes,
        /// How it must be held.
        pub kind: Kind,
        /// The one that it was taken with.
        pub cookie: Bytes,
        /// The one that it was taken with.
        pub tag: Bytes,
    }

    /// The input of [`SET_COOKIE`].
    pub struct SetCookie {
        /// Which of the object's locks.
        pub name: Bytes,
        /// How it must be held.
        pub kind: Kind,
        /// The one that it was taken with.
        pub cookie: Bytes,
        /// The one that it was taken with.
        pub tag: Bytes,
        /// What replaces `cookie`.
        pub new_cookie: Bytes,
    }

    /// Who holds a lock.
    #[derive(PartialOrd, Ord)]
    pub struct Holder {
        /// The id to blocklist before breaking the lock.
        pub client: ClientId,
        /// Tells apart the holds of one client.
        pub cookie: Bytes,
    }

    /// The terms on which a [`Holder`] has a lock.
    pub struct Hold {
        /// Zero is never.
        pub expires: Timestamp,
        /// Only fills its place in Ceph's encoding.
        pub address: NoAddress,
        /// What the holder gave in [`Acquire`].
        pub description: Bytes,
    }

    /// The output of [`GET_INFO`].
    #[derive(Default)]
    pub struct Info {
        /// Those whose holds have not expired.
        pub holders: BTreeMap<Holder, Hold>,
        /// How it was last taken.
        pub kind: Kind,
        /// What its holders gave.
        pub tag: Bytes,
    }
}

/// Ceph's number for clients among the kinds of entities.
const ENTITY_CLIENT: u8 = 8;

impl Wire for ClientId {
    fn write_to(&self, out: &mut Vec<u8>) {
        (ENTITY_CLIENT, self.0).write_to(out);
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        match Wire::read_from(input)? {
            (ENTITY_CLIENT, id) => Ok(Self(id)),
            _ => Err(malformed("the entity is not a client")),
        }
    }
}

/// An empty address where Ceph has the holder's. The blocklist fences a client by its id.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NoAddress;

impl Wire for NoAddress {
    fn write_to(&self, out: &mut Vec<u8>) {
        // A marker for the versioned form; then the address's type, its nonce and its length.
        out.push(1);
        put_versioned(out, 1, |out| (0u32, 0u32, 0u32).write_to(out));
    }

    fn read_from(input: &mut Reader) -> Result<Self, Error> {
        u8::read_from(input)?;
        input.versioned(1, |_, _| Ok(Self))
    }
}
