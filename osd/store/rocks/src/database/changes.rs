//! The net effect of batches on one column, before it is in the database.

use std::collections::BTreeMap;
use std::ops::{Bound, Range};

use crate::value::{Base, Value};

/// A change whose outcome depends on no other key.
#[derive(Clone)]
pub enum Op {
    /// `None` deletes the key.
    Set(Vec<u8>, Option<Value>),
    /// The range is never empty.
    DeleteRange(Range<Vec<u8>>),
}

impl Op {
    /// About the memory that it takes.
    pub fn size(&self) -> usize {
        const OVERHEAD: usize = 128;
        OVERHEAD
            + match self {
                Self::Set(key, value) => key.len() + value.as_ref().map_or(0, Value::held_bytes),
                Self::DeleteRange(range) => range.start.len() + range.end.len(),
            }
    }
}

/// The ranges are deleted first, and then the entries apply.
#[derive(Default)]
pub struct Changes {
    pub ranges: Vec<Range<Vec<u8>>>,
    pub entries: BTreeMap<Vec<u8>, Option<Value>>,
}

impl Changes {
    pub fn is_empty(&self) -> bool {
        self.ranges.is_empty() && self.entries.is_empty()
    }

    pub fn apply(&mut self, op: Op) {
        match op {
            Op::Set(key, Some(patches)) if patches.base == Base::Below => {
                let older = self.entries.remove(&key).or_else(|| self.range_over(&key).map(|_| None));
                let value = match older {
                    Some(older) => patches.over(older),
                    None => patches,
                };
                self.entries.insert(key, Some(value));
            }
            Op::Set(key, value) => drop(self.entries.insert(key, value)),
            Op::DeleteRange(range) => {
                self.entries.extract_if(range.clone(), |_, _| true).for_each(drop);
                self.ranges.push(range);
            }
        }
    }

    /// A deleted range that holds the key.
    pub fn range_over(&self, key: &[u8]) -> Option<&Range<Vec<u8>>> {
        self.ranges.iter().find(|range| *range.start <= *key && *key < *range.end)
    }

    /// `None` if the key is not changed, and `Some(None)` if it is deleted.
    pub fn get(&self, key: &[u8]) -> Option<Option<Value>> {
        self.entries.get(key).cloned().or_else(|| self.range_over(key).map(|_| None))
    }

    /// Applies what later changes do to a range, which must not be empty.
    pub fn apply_part(&mut self, later: &Self, part: &Range<&[u8]>) {
        for range in later.ranges.iter().filter(|range| *range.start < *part.end && *part.start < *range.end)
        {
            self.apply(Op::DeleteRange(range.clone()));
        }
        for (key, value) in
            later.entries.range::<[u8], _>((Bound::Included(part.start), Bound::Excluded(part.end)))
        {
            self.apply(Op::Set(key.clone(), value.clone()));
        }
    }
}

/// What a key holds after a change that [`Changes::get`] gave. `older` is called only if that depends on it.
pub fn after<E>(
    change: Option<Option<Value>>,
    older: impl FnOnce() -> Result<Option<Value>, E>,
) -> Result<Option<Value>, E> {
    match change {
        None => older(),
        Some(Some(patches)) if patches.base == Base::Below => Ok(Some(patches.over(older()?))),
        Some(value) => Ok(value),
    }
}
