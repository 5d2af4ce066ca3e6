//! The monitor: Raft, and the maps that it keeps.
