//! A table of the things that are in use, each for as long as someone has its `Arc`.

use std::collections::HashMap;
use std::hash::Hash;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

pub(crate) struct Pins<K, V = ()>(Mutex<HashMap<K, Weak<V>>>);

impl<K, V> Default for Pins<K, V> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Eq + Hash, V: Default> Pins<K, V> {
    pub fn pin(&self, key: K) -> Arc<V> {
        let mut table = self.0.lock();
        if table.len() == table.capacity() {
            table.retain(|_, value| value.strong_count() > 0);
            let live = table.len();
            table.reserve(live);
        }
        let slot = table.entry(key).or_default();
        let value = slot.upgrade().unwrap_or_default();
        *slot = Arc::downgrade(&value);
        value
    }

    pub fn get(&self, key: &K) -> Option<Arc<V>> {
        self.0.lock().get(key)?.upgrade()
    }

    pub fn all(&self) -> Vec<(K, Arc<V>)>
    where
        K: Copy,
    {
        self.0.lock().iter().filter_map(|(key, value)| Some((*key, value.upgrade()?))).collect()
    }
}
