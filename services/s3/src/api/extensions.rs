//! What the server tells an operation beside the input that `s3s` reads.

use std::sync::{Arc, OnceLock};

use http::HeaderMap;
use s3s::dto::Tag;
use spirula_s3_class::records::{Key, Pairs};
use tokio::sync::mpsc;

/// The key that signed a request. An anonymous one has none.
#[derive(Clone)]
pub(crate) struct Caller(pub Arc<Key>);

/// Text that is stored or sent back as it came, whether or not it is well formed.
#[derive(Clone, Default)]
pub(crate) struct Verbatim {
    /// The content headers.
    pub headers: Pairs,
    pub response_expires: Option<String>,
}

/// The headers that follow a body, once it has ended.
pub(crate) type Trailers = Arc<OnceLock<HeaderMap>>;

/// How a body was wrapped for transport, if it was.
#[derive(Clone)]
pub(crate) enum Framing {
    Chunked(Trailers),
    /// The file of a form. `Content-Length` is then only an upper bound on its size.
    Form,
}

/// The tags of a bucket that is to be created.
#[derive(Clone)]
pub(crate) struct BucketTags(pub Vec<Tag>);

/// Through this, an operation has the server answer `200 OK`, with these headers, before the operation has ended.
#[derive(Clone)]
pub(crate) struct EarlyAnswer(pub mpsc::Sender<HeaderMap>);
