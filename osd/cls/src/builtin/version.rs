//! Ceph's `version` class: a counter and a tag on an object, on which requests can be made to depend.

use sha2::{Digest, Sha256};

use super::digest::hex;
use crate::{Bytes, Errno, Error, Object, OrAbsent, Registry, Signature, Wire, wire_enum, wire_struct};

/// Replaces the counter and the tag. It creates the object.
pub const SET: Signature<Versioned, ()> = Signature::new("version", "set");
/// Adds one if all conditions hold, else `ECANCELED`. An object with no version is first given 1 and a new tag.
pub const INC: Signature<Conditions, ()> = Signature::new("version", "inc");
/// Another name for [`INC`].
pub const INC_CONDS: Signature<Conditions, ()> = Signature::new("version", "inc_conds");
/// An object with no version has 0 and an empty tag.
pub const READ: Signature<(), Versioned> = Signature::new("version", "read");
/// `ECANCELED` unless all conditions hold. Put it first in a request to make the rest depend on them.
pub const CHECK_CONDS: Signature<Conditions, ()> = Signature::new("version", "check_conds");

const XATTR: &str = "ceph.objclass.version";

wire_enum! {
    /// How the stored version must relate to the given one.
    pub enum Test: u32 {
        /// No condition.
        Always = 0,
        /// The counters are equal, and so are the tags.
        Equal = 1,
        /// The stored counter is greater.
        Greater = 2,
        /// The stored counter is not less.
        GreaterOrEqual = 3,
        /// The stored counter is less.
        Less = 4,
        /// The stored counter is not greater.
        LessOrEqual = 5,
        /// The tags are equal.
        SameTag = 6,
        /// The tags differ.
        OtherTag = 7,
    }
}

wire_struct! {
    /// What the class stores. It has nothing to do with the version that each reply carries.
    #[derive(Default)]
    pub struct Version {
        /// What [`INC`] raises.
        pub counter: u64,
        /// A tag that differs each time that the object is created again.
        pub tag: Bytes,
    }

    /// The input of [`SET`], and the output of [`READ`].
    pub struct Versioned {
        /// The object's version.
        pub version: Version,
    }

    /// A test of the stored version.
    pub struct Condition {
        /// What to compare it with.
        pub version: Version,
        /// How to compare them.
        pub test: Test,
    }

    /// The input of [`INC`] and [`CHECK_CONDS`]. The default always holds.
    #[derive(Default)]
    pub struct Conditions {
        /// Part of Ceph's encoding, which Ceph ignores too.
        pub unused: Version,
        /// Every one of them must hold.
        pub all: Vec<Condition>,
    }
}

impl Condition {
    fn holds(&self, stored: &Version) -> bool {
        let given = &self.version;
        match self.test {
            Test::Always => true,
            Test::Equal => stored == given,
            Test::Greater => stored.counter > given.counter,
            Test::GreaterOrEqual => stored.counter >= given.counter,
            Test::Less => stored.counter < given.counter,
            Test::LessOrEqual => stored.counter <= given.counter,
            Test::SameTag => stored.tag == given.tag,
            Test::OtherTag => stored.tag != given.tag,
        }
    }
}

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(SET, |object, Versioned { version }| object.set_xattr(XATTR, version.encode()))
        .writer(INC, increment)
        .writer(INC_CONDS, increment)
        .reader(READ, |object, ()| Ok(Versioned { version: load(object)?.unwrap_or_default() }))
        .reader(CHECK_CONDS, |object, conditions| check(&load(object)?.unwrap_or_default(), &conditions));
}

fn load(object: &mut Object) -> Result<Option<Version>, Error> {
    Ok(object.xattr_as(XATTR).or_absent()?.flatten())
}

fn check(stored: &Version, conditions: &Conditions) -> Result<(), Error> {
    if conditions.all.iter().all(|condition| condition.holds(stored)) {
        return Ok(());
    }
    Err(Error::new(Errno::ECANCELED, format!("a condition does not hold of version {}", stored.counter)))
}

fn increment(object: &mut Object, conditions: Conditions) -> Result<(), Error> {
    let mut version = load(object)?.unwrap_or_else(|| Version { counter: 1, tag: new_tag(object) });
    check(&version, &conditions)?;
    version.counter = version.counter.wrapping_add(1);
    object.set_xattr(XATTR, version.encode())
}

/// Makes a tag from the caller and the time. A PG has no random source, and these tell a recreated object from the old
/// one just as well.
fn new_tag(object: &Object) -> Bytes {
    hex(&Sha256::digest((object.client(), object.now()).encode())[..12]).into()
}
