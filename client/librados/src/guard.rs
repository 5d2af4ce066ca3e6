//! The edge of every exported function: errors become negative numbers, and no panic gets past.

use std::ffi::c_int;
use std::io::Write;
use std::panic::{AssertUnwindSafe, catch_unwind};

use spirula_client::{Errno, Error, Result};

/// Runs the body of a function that returns 0 or an error.
pub fn status(body: impl FnOnce() -> Result<()>) -> c_int {
    count(|| body().map(|()| 0))
}

/// Runs the body of a function that returns a count or an error.
pub fn count(body: impl FnOnce() -> Result<usize>) -> c_int {
    code(&catch(body))
}

/// Runs the body of a function that has no way to report an error.
pub fn or<T>(fallback: T, body: impl FnOnce() -> Result<T>) -> T {
    catch(body).unwrap_or(fallback)
}

pub fn catch<T>(body: impl FnOnce() -> Result<T>) -> Result<T> {
    let panicked = |_| Err(Error::new(Errno::EIO, "libspirula_rados has a bug; see the panic above"));
    catch_unwind(AssertUnwindSafe(body)).unwrap_or_else(panicked)
}

pub fn code(outcome: &Result<usize>) -> c_int {
    match outcome {
        Ok(count) => c_int::try_from(*count).unwrap_or(-Errno::EOVERFLOW.0),
        Err(error) => {
            tracing::debug!("returning -{}: {error}", error.errno.0);
            -error.errno.0
        }
    }
}

/// Prints a message to standard error, for errors that a number alone would not explain, such as a bad line in the
/// configuration.
pub fn tell_user(message: &impl std::fmt::Display) {
    let _ = writeln!(std::io::stderr(), "libspirula_rados: {message}");
}

pub fn invalid(message: impl Into<String>) -> Error {
    Error::new(Errno::EINVAL, message)
}

pub fn unsupported(what: &str) -> Error {
    Error::new(Errno::EOPNOTSUPP, format!("{what} is not supported"))
}
