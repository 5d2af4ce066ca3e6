//! The methods of the catalog: the one object that lists a pool's users, keys and buckets.

use spirula_ops::wire::Signature;
use spirula_ops::wire_struct;

use crate::method;
use crate::records::{Bucket, Identity, Key, LooseIndex, Pairs, Quota, User, Versioning};

pub const MAX_BUCKETS: u32 = 1000;
pub const MAX_KEYS: usize = 16;

/// A bucket's name and id.
pub type Instance = (String, String);
/// Records in order, and whether more follow.
pub type Page<T> = (Vec<T>, bool);

wire_struct! {
    /// A change to a bucket. Fields that are `None` stay as they are.
    #[derive(Default)]
    pub struct Change {
        pub public: Option<bool>,
        pub versioning: Option<Versioning>,
        pub tags: Option<Pairs>,
        pub quota: Option<Quota>,
        pub close: bool,
    }

    pub struct NewBucket {
        pub name: String,
        pub id: String,
        pub location: String,
        pub public: bool,
    }
}

/// Creates the catalog, or checks its format.
pub const OPEN: Signature<(), ()> = method("open");

/// Adds a user with its first key.
pub const ADD_USER: Signature<Key, ()> = method("add_user");
pub const REMOVE_USER: Signature<String, ()> = method("remove_user");
pub const USER: Signature<String, User> = method("user");
/// A page of the users after a name.
pub const USERS: Signature<String, Page<User>> = method("users");
/// Sets a user's quota. The caller must then copy the changed settings of the user's buckets to their shards.
pub const SET_USER_QUOTA: Signature<(String, Quota), ()> = method("set_user_quota");
pub const ADD_KEY: Signature<Key, ()> = method("add_key");
/// Removes a key, given its user and its access key.
pub const REMOVE_KEY: Signature<(String, String), ()> = method("remove_key");
pub const KEY: Signature<String, Key> = method("key");

/// Notes shards that are about to be created, so that they are collected if their creator dies.
pub const DRAFT: Signature<Identity, ()> = method("draft");
/// Turns a draft into a bucket with a name.
pub const PUBLISH: Signature<NewBucket, ()> = method("publish");
pub const BUCKET: Signature<String, Bucket> = method("bucket");
/// A page of the buckets after a name, of one owner or of all.
pub const BUCKETS: Signature<(Option<String>, String), Page<Bucket>> = method("buckets");
/// Changes a bucket. If that changes its settings, it is unsettled until the caller has copied them to its shards.
pub const CHANGE: Signature<(Instance, Change), ()> = method("change");
/// Records that every shard has this revision of the settings, and whether all were empty. A closed bucket is then
/// deleted if they were, and opened again if not.
pub const SETTLE: Signature<(Instance, u64, bool), ()> = method("settle");

/// A page of the loose indexes after an id.
pub const LOOSE_INDEXES: Signature<String, Page<LooseIndex>> = method("loose_indexes");
/// Says whether the index with this id is to be removed, and if so makes that final.
pub const CONDEMN_INDEX: Signature<String, bool> = method("condemn_index");
pub const FORGET_INDEX: Signature<String, ()> = method("forget_index");
