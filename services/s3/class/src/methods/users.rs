//! Users and their keys in the catalog.

use std::ops::RangeInclusive;

use spirula_cls::{Errno, Error, Object, Registry, Wire};

use super::{buckets, open_catalog, page};
use crate::catalog::{self, MAX_KEYS};
use crate::records::{Key, Quota, User};

const USERS: &str = "user/";
const KEYS: &str = "key/";

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(catalog::ADD_USER, add_user)
        .writer(catalog::REMOVE_USER, remove_user)
        .reader(catalog::USER, |object, name| user(object, &name))
        .reader(catalog::USERS, |object, after| page(object, USERS, &after))
        .writer(catalog::SET_USER_QUOTA, set_quota)
        .writer(catalog::ADD_KEY, add_key)
        .writer(catalog::REMOVE_KEY, remove_key)
        .reader(catalog::KEY, |object, access_key| {
            open_catalog(object)?;
            let key = object.omap_get_as(format!("{KEYS}{access_key}"))?;
            key.ok_or_else(|| Error::new(Errno::ENOENT, "there is no such access key"))
        });
}

pub(super) fn user(object: &mut Object, name: &str) -> Result<User, Error> {
    open_catalog(object)?;
    let absent = || format!("there is no S3 user {name:?}; `spirula s3 user ls` lists them");
    object.omap_get_as(format!("{USERS}{name}"))?.ok_or_else(|| Error::new(Errno::ENOENT, absent()))
}

pub(super) fn save(object: &mut Object, user: &User) -> Result<(), Error> {
    object.omap_set(format!("{USERS}{}", user.name), user.encode())
}

fn check_word(what: &str, word: &str, lengths: RangeInclusive<usize>, marks: &str) -> Result<(), Error> {
    if lengths.contains(&word.len()) && word.chars().all(|c| c.is_ascii_alphanumeric() || marks.contains(c)) {
        return Ok(());
    }
    let (least, most) = lengths.into_inner();
    Err(Error::new(
        Errno::EINVAL,
        format!("{what} takes {least} to {most} letters, digits or any of {marks}"),
    ))
}

fn add_user(object: &mut Object, key: Key) -> Result<(), Error> {
    open_catalog(object)?;
    let name = key.user.clone();
    check_word("a user's name", &name, 1..=64, "._-@+=")?;
    if object.omap_get(format!("{USERS}{name}"))?.is_some() {
        let message = format!("the S3 user {name:?} exists; `spirula s3 key create` gives it another key");
        return Err(Error::new(Errno::EEXIST, message));
    }
    save(object, &User { name, access_keys: Vec::new(), quota: Quota::default(), buckets: 0 })?;
    add_key(object, key)
}

fn remove_user(object: &mut Object, name: String) -> Result<(), Error> {
    let user = user(object, &name)?;
    if user.buckets > 0 {
        return Err(Error::new(
            Errno::ENOTEMPTY,
            format!("the S3 user {name:?} owns buckets; delete them first"),
        ));
    }
    for access_key in user.access_keys {
        object.omap_remove(format!("{KEYS}{access_key}"))?;
    }
    object.omap_remove(format!("{USERS}{name}"))
}

fn set_quota(object: &mut Object, (name, quota): (String, Quota)) -> Result<(), Error> {
    let user = User { quota, ..user(object, &name)? };
    save(object, &user)?;
    buckets::follow_quota(object, &user)
}

fn add_key(object: &mut Object, key: Key) -> Result<(), Error> {
    let mut user = user(object, &key.user)?;
    check_word("an access key", &key.access_key, 1..=128, "._-")?;
    check_word("a secret key", &key.secret_key, 1..=128, "!\"#$%&'()*+,-./:;<=>?@[\\]^_`{|}~")?;
    let place = format!("{KEYS}{}", key.access_key);
    if object.omap_get(&place)?.is_some() {
        return Err(Error::new(Errno::EEXIST, "that access key is in use; choose another"));
    }
    if user.access_keys.len() >= MAX_KEYS {
        return Err(Error::new(Errno::E2BIG, format!("a user can have {MAX_KEYS} keys; remove one first")));
    }
    object.omap_set(place, key.encode())?;
    user.access_keys.push(key.access_key);
    save(object, &user)
}

fn remove_key(object: &mut Object, (name, access_key): (String, String)) -> Result<(), Error> {
    let mut user = user(object, &name)?;
    if !user.access_keys.contains(&access_key) {
        return Err(Error::new(Errno::ENOENT, format!("the S3 user {name:?} has no key {access_key:?}")));
    }
    user.access_keys.retain(|kept| *kept != access_key);
    object.omap_remove(format!("{KEYS}{access_key}"))?;
    save(object, &user)
}
