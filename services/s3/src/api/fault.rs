//! Gives every failure S3's code for it.

use http::header::{CONTENT_TYPE, HeaderMap, HeaderValue};
use http::{HeaderName, StatusCode};
use s3s::{S3Error, S3ErrorCode};
use spirula_client::{Errno, Error};
use spirula_s3_class::Refusal;

#[derive(Debug)]
pub(crate) struct Fault(pub S3Error);

pub(crate) type Result<T> = std::result::Result<T, Fault>;

/// A [`Fault`] with one of S3's codes, and a message that `format!` makes.
macro_rules! fault {
    ($code:ident, $($message:tt)+) => {
        $crate::api::Fault(s3s::s3_error!($code, $($message)+))
    };
}
pub(crate) use fault;

impl Fault {
    /// For a code that `s3s` does not know.
    pub fn custom(code: &'static str, status: StatusCode, message: impl Into<String>) -> Self {
        let mut error = S3Error::with_message(S3ErrorCode::Custom(code.into()), message.into());
        error.set_status_code(status);
        Self(error)
    }

    pub fn unsupported(what: impl std::fmt::Display) -> Self {
        fault!(NotImplemented, "This gateway does not support {what}.")
    }

    pub fn with_header(mut self, name: &'static str, value: &str) -> Self {
        // `s3s` sends an error's headers in place of all its own, so the content type must be among them.
        let only_type =
            || HeaderMap::from_iter([(CONTENT_TYPE, HeaderValue::from_static("application/xml"))]);
        let mut headers = self.0.headers().cloned().unwrap_or_else(only_type);
        headers.extend(HeaderValue::from_str(value).ok().map(|value| (HeaderName::from_static(name), value)));
        self.0.set_headers(headers);
        self
    }
}

impl From<Refusal> for Fault {
    fn from(refusal: Refusal) -> Self {
        let message = Error::from(refusal).message;
        let code = match refusal {
            Refusal::NoSuchBucket => S3ErrorCode::NoSuchBucket,
            Refusal::NoSuchKey => S3ErrorCode::NoSuchKey,
            Refusal::NoSuchVersion => S3ErrorCode::NoSuchVersion,
            Refusal::NoSuchUpload => S3ErrorCode::NoSuchUpload,
            Refusal::AccessDenied => S3ErrorCode::AccessDenied,
            Refusal::PreconditionFailed => S3ErrorCode::PreconditionFailed,
            Refusal::InvalidPart => S3ErrorCode::InvalidPart,
            Refusal::DeleteMarker => S3ErrorCode::MethodNotAllowed,
            Refusal::BucketExists => S3ErrorCode::BucketAlreadyExists,
            Refusal::BucketNotEmpty => S3ErrorCode::BucketNotEmpty,
            Refusal::TooManyBuckets => S3ErrorCode::TooManyBuckets,
            Refusal::QuotaExceeded => return Self::custom("QuotaExceeded", StatusCode::FORBIDDEN, message),
            Refusal::Closed | Refusal::NoRoomInline => S3ErrorCode::SlowDown,
            Refusal::Expired => S3ErrorCode::RequestTimeout,
        };
        Self(S3Error::with_message(code, message))
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        if let Some(refusal) = Refusal::of(&error) {
            return refusal.into();
        }
        tracing::warn!("a request failed in the cluster: {error}");
        match error.errno {
            Errno::ENOSPC => {
                Self::custom("InsufficientCapacity", StatusCode::INSUFFICIENT_STORAGE, error.message)
            }
            Errno::EDQUOT => Self::custom("QuotaExceeded", StatusCode::FORBIDDEN, error.message),
            Errno::EAGAIN | Errno::ETIMEDOUT => fault!(ServiceUnavailable, "{error}"),
            _ => fault!(InternalError, "{error}"),
        }
    }
}
