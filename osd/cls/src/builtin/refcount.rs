//! Ceph's `refcount` class: an object lives for as long as it has named references.

use std::collections::{BTreeMap, BTreeSet};

use crate::{Bytes, Errno, Error, Object, Registry, Signature, Wire, wire_struct};

/// Adds a reference to an existing object.
pub const GET: Signature<Reference, ()> = Signature::new("refcount", "get");
/// Drops a reference, once for each tag, and removes the object with its last one.
pub const PUT: Signature<Reference, ()> = Signature::new("refcount", "put");
/// Replaces all references. An empty list removes the object.
pub const SET: Signature<Tags, ()> = Signature::new("refcount", "set");
/// Returns the references. The implicit one has the empty tag.
pub const READ: Signature<Query, Tags> = Signature::new("refcount", "read");

const XATTR: &str = "refcount";
/// The tag of the implicit reference.
const WILDCARD: Bytes = Bytes::new();

wire_struct! {
    /// The input of [`GET`] and [`PUT`].
    pub struct Reference {
        /// The reference's name.
        pub tag: Bytes,
        /// An object that was never counted has one reference, which any tag can drop.
        pub implicit: bool,
    }

    /// The input of [`READ`].
    pub struct Query {
        /// As [`Reference::implicit`].
        pub implicit: bool,
    }

    /// The input of [`SET`], and the output of [`READ`].
    pub struct Tags {
        /// The names of all references.
        pub tags: Vec<Bytes>,
    }
}

wire_struct! {
    #[derive(Default)]
    struct Count {
        /// A set. The stored form has a flag for each tag, which is always true.
        live: BTreeMap<Bytes, bool>,
        /// Tags that were dropped, so that a repeated `put` cannot take the implicit reference too.
        retired: BTreeSet<Bytes> = BTreeSet::new(),
    }
}

impl Count {
    fn of(tags: impl IntoIterator<Item = Bytes>) -> Self {
        Self { live: tags.into_iter().map(|tag| (tag, true)).collect(), ..Self::default() }
    }

    fn load(object: &mut Object, implicit: bool) -> Result<Self, Error> {
        Ok(object.xattr_as(XATTR)?.unwrap_or_else(|| Self::of(implicit.then_some(WILDCARD))))
    }

    fn save(&self, object: &mut Object) -> Result<(), Error> {
        if self.live.is_empty() { object.remove() } else { object.set_xattr(XATTR, self.encode()) }
    }
}

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(GET, |object, reference| {
            let mut count = Count::load(object, reference.implicit)?;
            count.live.insert(reference.tag, true);
            count.save(object)
        })
        .writer(PUT, put)
        .writer(SET, |object, Tags { tags }| Count::of(tags).save(object))
        .reader(READ, |object, query| {
            Ok(Tags { tags: Count::load(object, query.implicit)?.live.into_keys().collect() })
        });
}

fn put(object: &mut Object, Reference { tag, implicit }: Reference) -> Result<(), Error> {
    let mut count = Count::load(object, implicit)?;
    if count.live.is_empty() {
        return Err(Error::new(Errno::EINVAL, "the object has no references to drop"));
    }
    let dropped = if implicit && !count.live.contains_key(&tag) { WILDCARD } else { tag.clone() };
    if count.live.remove(&dropped).is_some() && count.retired.insert(tag) {
        count.save(object)?;
    }
    Ok(())
}
