//! Answers a long copy as S3 does: with `200 OK` at once, spaces while it runs, and then its result or its error.

use std::convert::Infallible;
use std::time::Duration;

use bytes::Bytes;
use futures::{StreamExt, stream};
use http::header::CONTENT_TYPE;
use http::{HeaderMap, HeaderValue, Response};
use s3s::Body;
use s3s::dto::StreamingBlob;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::Instrument;

use super::xml::DECLARATION;

/// Starts the early answer, and runs `work` behind it. The work is aborted if the client leaves. Only the body of its
/// own response can still be sent.
pub(super) fn answer(
    headers: HeaderMap,
    interval: Duration,
    work: impl Future<Output = Response<Body>> + Send + 'static,
) -> Response<Body> {
    let work = async { work.await.body().bytes().unwrap_or_default() };
    let step = move |work: Option<AbortOnDropHandle<Bytes>>| async move {
        let mut work = work?;
        Some(match timeout(interval, &mut work).await {
            Err(_) => (Bytes::from_static(b" "), Some(work)),
            Ok(xml) => (without_declaration(xml.ok()), None),
        })
    };
    let rest = stream::unfold(Some(AbortOnDropHandle::new(tokio::spawn(work.in_current_span()))), step);
    let body = stream::iter([Bytes::from(DECLARATION)]).chain(rest).map(Ok::<_, Infallible>);
    let mut response = Response::new(StreamingBlob::wrap(body).into());
    *response.headers_mut() = headers;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static("application/xml"));
    response
}

/// The result's XML without its declaration, which has been sent already. A missing document becomes an error, since a
/// client might otherwise take the copy for done.
fn without_declaration(xml: Option<Bytes>) -> Bytes {
    match xml.filter(|xml| xml.starts_with(DECLARATION.as_bytes())) {
        Some(xml) => xml.slice(DECLARATION.len()..),
        None => "<Error><Code>InternalError</Code><Message>The copy failed.</Message></Error>".into(),
    }
}
