//! Users and their keys.

use std::sync::Arc;
use std::time::{Duration, Instant};

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::rand::{SystemRandom, generate};
use spirula_client::{Errno, Error, Result};
use spirula_s3_class::catalog;
use spirula_s3_class::records::{Key, Quota, User};

use super::{CATALOG, Store, remember, unless_absent};

/// How long a gateway goes on accepting a key that has been removed.
const KEY_LIFETIME: Duration = Duration::from_secs(2);

impl Store {
    /// A key with random parts in place of those that are not given.
    pub fn new_key(user: &str, access_key: Option<String>, secret_key: Option<String>) -> Result<Key> {
        const LETTERS: &[u8; 32] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZ234567";
        let random = generate::<[u8; 64]>(&SystemRandom::new());
        let random =
            random.map_err(|_| Error::new(Errno::EIO, "the system gives no random numbers"))?.expose();
        let letter = |byte: &u8| char::from(LETTERS[usize::from(byte % 32)]);
        Ok(Key {
            access_key: access_key.unwrap_or_else(|| random[..20].iter().map(letter).collect()),
            secret_key: secret_key.unwrap_or_else(|| BASE64_STANDARD.encode(&random[20..50])),
            user: user.to_owned(),
        })
    }

    pub async fn add_user(&self, first_key: &Key) -> Result<()> {
        self.0.pool.invoke(CATALOG, &catalog::ADD_USER, first_key).await
    }

    pub async fn remove_user(&self, name: &str) -> Result<()> {
        self.0.full_try.invoke(CATALOG, &catalog::REMOVE_USER, &name.to_owned()).await
    }

    pub async fn user(&self, name: &str) -> Result<User> {
        let user = unless_absent(self.0.pool.invoke(CATALOG, &catalog::USER, &name.to_owned()).await)?;
        let absent = || format!("the pool has no S3 user {name:?}; `spirula s3 user ls` lists them");
        user.ok_or_else(|| Error::new(Errno::ENOENT, absent()))
    }

    pub async fn users(&self) -> Result<Vec<User>> {
        self.all(&catalog::USERS, |last| last.map(|user| user.name.clone()).unwrap_or_default()).await
    }

    pub async fn set_user_quota(&self, name: &str, quota: Quota) -> Result<()> {
        self.0.full_try.invoke(CATALOG, &catalog::SET_USER_QUOTA, &(name.to_owned(), quota)).await?;
        for bucket in self.buckets(Some(name)).await? {
            self.settled(bucket).await?;
        }
        Ok(())
    }

    pub async fn add_key(&self, key: &Key) -> Result<()> {
        self.0.pool.invoke(CATALOG, &catalog::ADD_KEY, key).await
    }

    pub async fn remove_key(&self, user: &str, access_key: &str) -> Result<()> {
        self.0.full_try.invoke(CATALOG, &catalog::REMOVE_KEY, &(user.to_owned(), access_key.to_owned())).await
    }

    pub async fn key(&self, access_key: &str) -> Result<Option<Arc<Key>>> {
        let now = Instant::now();
        if let Some((key, asked)) = self.0.keys.lock().get(access_key)
            && now < *asked + KEY_LIFETIME
        {
            return Ok(Some(key.clone()));
        }
        if access_key.len() > 128 {
            return Ok(None);
        }
        let key = self.0.pool.invoke(CATALOG, &catalog::KEY, &access_key.to_owned()).await;
        Ok(unless_absent(key)?
            .map(Arc::new)
            .inspect(|key| remember(&self.0.keys, access_key, (key.clone(), now))))
    }
}
