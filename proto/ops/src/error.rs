//! Why a request failed: a number for programs and a sentence for people.

use serde::{Deserialize, Serialize};

/// A positive Linux error number, on every platform.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Errno(pub i32);

impl Errno {
    pub const EPERM: Self = Self(1);
    pub const ENOENT: Self = Self(2);
    pub const EIO: Self = Self(5);
    pub const E2BIG: Self = Self(7);
    pub const EAGAIN: Self = Self(11);
    pub const EACCES: Self = Self(13);
    pub const EBUSY: Self = Self(16);
    pub const EEXIST: Self = Self(17);
    pub const EINVAL: Self = Self(22);
    pub const EFBIG: Self = Self(27);
    pub const ENOSPC: Self = Self(28);
    pub const EROFS: Self = Self(30);
    pub const ERANGE: Self = Self(34);
    pub const ENAMETOOLONG: Self = Self(36);
    pub const ENOTEMPTY: Self = Self(39);
    pub const ENODATA: Self = Self(61);
    pub const EBADMSG: Self = Self(74);
    pub const EOVERFLOW: Self = Self(75);
    pub const EOPNOTSUPP: Self = Self(95);
    pub const ENOTCONN: Self = Self(107);
    /// The client is fenced. Ceph gives this number to the same condition.
    pub const EBLOCKLISTED: Self = Self(108);
    pub const ETIMEDOUT: Self = Self(110);
    pub const EINPROGRESS: Self = Self(115);
    pub const EDQUOT: Self = Self(122);
    pub const ECANCELED: Self = Self(125);
    /// A resent write may or may not have been applied: the record of its first answer is gone.
    pub const OUTCOME_UNKNOWN: Self = Self(131);

    const MISMATCH: i32 = 4095;

    /// `cmpext` found its first difference at this index of its buffer.
    pub fn mismatch(index: usize) -> Self {
        Self(Self::MISMATCH.saturating_add(i32::try_from(index).unwrap_or(i32::MAX)))
    }

    pub fn mismatch_index(self) -> Option<usize> {
        usize::try_from(self.0.checked_sub(Self::MISMATCH)?).ok()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Error {
    pub errno: Errno,
    pub message: String,
}

impl Error {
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
