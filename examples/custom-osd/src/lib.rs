//! Classes of one's own. The OSD registers them, and clients use their signatures.

pub mod faulty;
pub mod queue;
