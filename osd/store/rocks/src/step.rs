//! The points between which a crash leaves a different state of the extents. The crash test copies the folder at each.

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Step {
    FormatRaised,
    FamiliesCreated,
    ExtentsOpened,
    FileWritten,
    FileSynced,
    PointersLogged,
    FilesIngested,
    CopiesRecorded,
    CopiesPointedTo,
    Counted,
    RowsDeleted,
    FilesDropped,
}
