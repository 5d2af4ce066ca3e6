//! What one call of a method may do, and what an object can hold. A later release may raise any of these.
//!
//! A method that passes a limit of its call fails and changes nothing, even if it ignores the error.

pub use spirula_ops::limits::{
    MAX_OBJECT_SIZE, MAX_OMAP_KEY, MAX_OMAP_VALUE, MAX_PAGE_ENTRIES, MAX_WRITE_OUTPUT, MAX_XATTR_BYTES,
    MAX_XATTR_NAME,
};
use spirula_ops::{Errno, Error, Op, Output};

use crate::Access;

/// Bytes of data, xattrs and omap read: enough to go over the largest object twice.
pub const MAX_READ: u64 = 2 * MAX_OBJECT_SIZE;
/// Bytes of data, keys and values written.
pub const MAX_WRITTEN: u64 = 64 << 20;
/// Ops applied. Most of [`Object`](crate::Object)'s calls are one op.
pub const MAX_OPS: u64 = 16_384;
/// The output of a method that only reads. One that writes gets [`MAX_WRITE_OUTPUT`], since its output is logged.
pub const MAX_OUTPUT: usize = 16 << 20;
/// A longer error message is cut, since the errors of writes are logged too.
const MAX_MESSAGE: usize = 1024;

/// Holds one call to its limits.
pub(crate) struct Meter {
    access: Access,
    ops: u64,
    read: u64,
    written: u64,
    /// The first rule that the method broke. It is the call's result, whatever the method makes of it.
    violation: Option<Error>,
}

impl Meter {
    pub fn new(access: Access) -> Self {
        Self { access, ops: 0, read: 0, written: 0, violation: None }
    }

    /// Charges an op before it runs.
    pub fn admit(&mut self, op: &Op) -> Result<(), Error> {
        self.ops += 1;
        // A method that ignores errors could retry for ever, and only unwinding can end it. The OSD turns the panic
        // into an error.
        assert!(self.ops <= 2 * MAX_OPS, "the method went on after its limit of {MAX_OPS} ops");
        let total = if op.writes() { &mut self.written } else { &mut self.read };
        *total = total.saturating_add(op.volume());
        if self.violation.is_none() {
            self.violation = self.refusal(op);
        }
        self.check()
    }

    pub fn charge(&mut self, output: &Output) -> Result<(), Error> {
        self.read = self.read.saturating_add(output.payload_len() as u64);
        self.check()
    }

    /// The result of the call, given what the method returned.
    pub fn finish(self, returned: Result<bytes::Bytes, Error>) -> Result<bytes::Bytes, Error> {
        let output = self.violation.map_or(returned, Err).map_err(sanitized)?;
        let limit = if self.access == Access::Write { MAX_WRITE_OUTPUT } else { MAX_OUTPUT };
        if output.len() > limit {
            let message = format!("the method returned {} bytes; its limit is {limit}", output.len());
            return Err(Error::new(Errno::EOVERFLOW, message));
        }
        Ok(output)
    }

    fn refusal(&self, op: &Op) -> Option<Error> {
        use Op::*;
        let is_for_clients = matches!(
            op,
            Call { .. }
                | Rollback { .. }
                | Watch { .. }
                | Unwatch { .. }
                | WatchPing { .. }
                | Notify { .. }
                | NotifyAck { .. }
        );
        if is_for_clients {
            let message = "a method cannot call a method, roll back, watch or notify";
            return Some(Error::new(Errno::EOPNOTSUPP, message));
        }
        (op.writes() && self.access == Access::Read)
            .then(|| Error::new(Errno::EIO, "the method tried to write, but is registered as a reader"))
    }

    fn check(&mut self) -> Result<(), Error> {
        for (used, limit, what) in [
            (self.ops, MAX_OPS, "ops"),
            (self.read, MAX_READ, "bytes read"),
            (self.written, MAX_WRITTEN, "bytes written"),
        ] {
            if used > limit && self.violation.is_none() {
                let message = format!("the method passed its limit of {limit} {what}; do less in each call");
                self.violation = Some(Error::new(Errno::E2BIG, message));
            }
        }
        self.violation.clone().map_or(Ok(()), Err)
    }
}

/// Makes a method's error safe to return. Its number must be positive, or a C caller would take it for success, and its
/// message must be short.
fn sanitized(mut error: Error) -> Error {
    if error.errno.0 <= 0 {
        error.errno = Errno::EIO;
    }
    error.message.truncate(error.message.floor_char_boundary(MAX_MESSAGE));
    error
}
