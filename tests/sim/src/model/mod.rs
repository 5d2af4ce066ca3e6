//! What an object should do, written from the ops' documentation and sharing no code with the PG.

mod body;
mod object;

pub use body::Body;
pub use object::{Caller, Execution, Object, writes};
