//! The answers of the class that mean "no, and nothing changed".

use spirula_ops::{Errno, Error};

macro_rules! refusals {
    ($($name:ident = $number:literal: $message:literal,)+) => {
        /// Each has an error number of its own, so that none is mistaken for a fault of the cluster.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Refusal {
            $(#[doc = $message] $name = $number,)+
        }

        impl Refusal {
            pub fn of(error: &Error) -> Option<Self> {
                match error.errno.0 {
                    $($number => Some(Self::$name),)+
                    _ => None,
                }
            }
        }

        impl From<Refusal> for Error {
            fn from(refusal: Refusal) -> Self {
                let message = match refusal {
                    $(Refusal::$name => $message,)+
                };
                Self::new(Errno(refusal as i32), message)
            }
        }
    };
}

refusals! {
    NoSuchBucket = 2001: "The bucket does not exist.",
    NoSuchKey = 2002: "The key does not exist.",
    NoSuchVersion = 2003: "The version does not exist.",
    NoSuchUpload = 2004: "The upload does not exist. It may have been aborted or completed.",
    AccessDenied = 2005: "Access Denied",
    PreconditionFailed = 2006: "At least one of the preconditions did not hold.",
    InvalidPart = 2007: "A part was not uploaded, or has been replaced since. List the parts and try again.",
    DeleteMarker = 2008: "That version is a delete marker.",
    BucketExists = 2009: "A bucket of that name exists. Choose another name.",
    BucketNotEmpty = 2010: "The bucket is not empty. Delete its objects, versions and delete markers first.",
    TooManyBuckets = 2011: "A user can own up to 1,000 buckets.",
    QuotaExceeded = 2012: "The quota of the bucket or its owner has no room for this. Uploads under way count.",
    Closed = 2013: "The bucket is being deleted. Try again.",
    Expired = 2014: "The write stalled for so long that its data was collected. Try again.",
    NoRoomInline = 2015: "The index shard has no more room for bodies.",
}
