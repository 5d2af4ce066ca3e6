//! The methods of the directory, which maps the names of a pool's images to their ids.

use spirula_ops::wire::Signature;
use spirula_ops::{wire_enum, wire_struct};

use crate::method;

/// The name of the directory's object.
pub const OBJECT: &str = "rbd_directory";

/// Takes a name and an id, and adds an entry that is [`Stage::Draft`]. `EEXIST` if either is taken.
pub const ADD: Signature<(String, String), ()> = method("dir_add");
/// Takes an id, and moves its entry from [`Stage::Draft`] to the given stage. `ECANCELED` if it already has the other
/// one.
pub const SETTLE: Signature<(String, Stage), ()> = method("dir_settle");
pub const FIND_NAME: Signature<String, Entry> = method("dir_find_name");
pub const FIND_ID: Signature<String, Entry> = method("dir_find_id");
/// The entries after a name, and whether there are more.
pub const LIST: Signature<String, (Vec<Entry>, bool)> = method("dir_list");
/// Takes the old name and the new one.
pub const RENAME: Signature<(String, String), ()> = method("dir_rename");
/// Takes an id. It succeeds if there is no such entry.
pub const REMOVE: Signature<String, ()> = method("dir_remove");

wire_enum! {
    /// How far the creation of an image has got. The entry is made before the rest of the image and removed after it,
    /// so that whatever a killed command leaves can be found by name.
    pub enum Stage: u8 {
        /// The image is being created, cloned or imported.
        Draft = 0,
        Ready = 1,
        /// A draft that will never be ready.
        Abandoned = 2,
    }
}

wire_struct! {
    pub struct Entry {
        pub name: String,
        /// The image's id, which is never reused. It is part of the names of the image's objects.
        pub id: String,
        pub stage: Stage,
    }
}
