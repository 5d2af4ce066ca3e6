//! Why a request failed: a number for programs and a sentence for people.

use serde::{Deserialize, Serialize};

/// A positive Linux error number, on every platform. It is the one that Ceph gives for the same fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Errno(pub i32);

impl Errno {
    /// The key's capabilities do not allow this on the OSDs, or the monitors are another cluster's.
    pub const EPERM: Self = Self(1);
    /// There is no such object, pool, snapshot or holder of a lock.
    pub const ENOENT: Self = Self(2);
    /// A class method panicked or broke a rule, or a stored value or an answer makes no sense.
    pub const EIO: Self = Self(5);
    /// A request or a method passed a limit on its size.
    pub const E2BIG: Self = Self(7);
    /// It cannot be done now, but may be later.
    pub const EAGAIN: Self = Self(11);
    /// The key is wrong or was removed, or its capabilities do not allow the command.
    pub const EACCES: Self = Self(13);
    /// Someone else holds the lock.
    pub const EBUSY: Self = Self(16);
    /// What was to be created exists.
    pub const EEXIST: Self = Self(17);
    /// An argument or a method's input is malformed.
    pub const EINVAL: Self = Self(22);
    /// An object's data, its xattrs or an omap value would be too large.
    pub const EFBIG: Self = Self(27);
    /// An OSD is full.
    pub const ENOSPC: Self = Self(28);
    /// A snapshot cannot be written.
    pub const EROFS: Self = Self(30);
    /// The object is newer than the asserted version, or a number is out of its range.
    pub const ERANGE: Self = Self(34);
    /// A name or a key is too long.
    pub const ENAMETOOLONG: Self = Self(36);
    /// What was to be removed still holds something.
    pub const ENOTEMPTY: Self = Self(39);
    /// The object has no such xattr.
    pub const ENODATA: Self = Self(61);
    /// A stored value is not of the form that the method needs.
    pub const EBADMSG: Self = Self(74);
    /// The object is older than the asserted version, or a method returned too much.
    pub const EOVERFLOW: Self = Self(75);
    /// The pool does not allow the op, or the OSD has no such op or method.
    pub const EOPNOTSUPP: Self = Self(95);
    /// The connection was shut down, or the watch was lost.
    pub const ENOTCONN: Self = Self(107);
    /// The client is fenced. Ceph gives this number to the same condition.
    pub const EBLOCKLISTED: Self = Self(108);
    /// No answer came in time. A change may still be applied.
    pub const ETIMEDOUT: Self = Self(110);
    /// A command has not finished yet. The client asks again by itself.
    pub const EINPROGRESS: Self = Self(115);
    /// The monitors have another history of maps than the one that this program has followed.
    pub const ESTALE: Self = Self(116);
    /// The pool has reached its quota.
    pub const EDQUOT: Self = Self(122);
    /// A comparison was false, or the request was cancelled.
    pub const ECANCELED: Self = Self(125);
    /// A resent write may or may not have been applied: the record of its first answer is gone.
    pub const OUTCOME_UNKNOWN: Self = Self(131);

    const MISMATCH: i32 = 4095;

    /// `cmpext` found its first difference at this index of its buffer.
    pub fn mismatch(index: usize) -> Self {
        Self(Self::MISMATCH.saturating_add(i32::try_from(index).unwrap_or(i32::MAX)))
    }

    /// The inverse of [`Self::mismatch`], and `None` for any other error.
    pub fn mismatch_index(self) -> Option<usize> {
        usize::try_from(self.0.checked_sub(Self::MISMATCH)?).ok()
    }
}

/// Why a request, a command or a method failed. It displays as its message.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    /// What a program should test.
    pub errno: Errno,
    /// What failed and what to do about it. The words may change in any release.
    pub message: String,
}

impl Error {
    /// An error for a method to return. Its caller gets the number, and the first 1 KiB of the message.
    pub fn new(errno: Errno, message: impl Into<String>) -> Self {
        Self { errno, message: message.into() }
    }
}

impl From<spirula_osdmap::BadName> for Error {
    fn from(bad: spirula_osdmap::BadName) -> Self {
        let too_long = matches!(bad, spirula_osdmap::BadName::TooLong { .. });
        Self::new(if too_long { Errno::ENAMETOOLONG } else { Errno::EINVAL }, bad.to_string())
    }
}
