//! The column families of the main database.

use rocksdb::{DBWithThreadMode, MultiThreaded};
use spirula_store::Column;

/// Both databases gain column families while other threads use them.
pub type Db = DBWithThreadMode<MultiThreaded>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Family {
    Objects,
    /// Blocks as format 1 stores them: plain bytes, most of them in blob files. Format 2 only reads and deletes here.
    Data,
    Tables,
    Log,
    /// Blocks as format 2 stores them, each a [`Value`](crate::value::Value).
    Blocks,
    /// The [rows](crate::extents::rows) that say what is live in each extent file.
    Extents,
}

impl Family {
    pub const ALL: [Self; 6] =
        [Self::Objects, Self::Data, Self::Tables, Self::Log, Self::Blocks, Self::Extents];
    pub const OF_FORMAT_1: &[Self] = Self::ALL.split_at(4).0;
    pub const ADDED_IN_FORMAT_2: &[Self] = Self::ALL.split_at(4).1;

    /// The family that holds a column's values as plain bytes.
    pub fn of(column: Column) -> Self {
        match column {
            Column::Objects => Self::Objects,
            Column::Data => Self::Data,
            Column::Tables => Self::Tables,
            Column::Log => Self::Log,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::Objects => "objects",
            Self::Data => "data",
            Self::Tables => "tables",
            Self::Log => "log",
            Self::Blocks => "blocks",
            Self::Extents => "extents",
        }
    }
}
