//! What a write does to one shard.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;

use crate::object_info::{ObjectInfo, Table};
use crate::overlay::Overlay;
use crate::version::View;

/// A change to a shard's bytes. Offsets count within the shard, and not within the object.
#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Edit {
    Put(u64, Bytes),
    /// A parity delta.
    Xor(u64, Bytes),
    Zero(Range<u64>),
}

impl Edit {
    pub fn range(&self) -> Range<u64> {
        match self {
            Self::Put(offset, bytes) | Self::Xor(offset, bytes) => {
                *offset..offset.saturating_add(bytes.len() as u64)
            }
            Self::Zero(range) => range.clone(),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct TableChange {
    pub table: Table,
    /// The view that the updates apply to. If `table` has another, this one is first copied to it.
    pub source: View,
    pub updates: Overlay,
}

impl TableChange {
    pub fn is_in_place(&self) -> bool {
        self.source == self.table.view
    }
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ShardChange {
    /// The shard's record after the write. If it is absent, the shard has no copy of the object afterwards.
    pub object_info: Option<Arc<ObjectInfo>>,
    /// The view that the edits apply to. If the new head's data has another, this one is first copied to it.
    pub source: View,
    pub edits: Vec<Edit>,
    pub tables: Vec<TableChange>,
}

impl ShardChange {
    pub fn is_within_limits(&self) -> bool {
        self.edits.iter().all(|edit| edit.range().end <= spirula_ops::limits::MAX_OBJECT_SIZE)
    }
}
