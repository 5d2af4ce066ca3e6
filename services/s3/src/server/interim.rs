//! Sends `100 Continue` for a request that expects it and has no body, which hyper does not.
//!
//! HTTP allows leaving it out, but botocore then keeps the status of the final answer, and takes it for that of the
//! connection's next upload too. It reads the real status line as a header, finds no headers, and waits for the
//! connection to close. Then it reports the old status with no ETag, whether or not the upload succeeded.

use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Waker, ready};

use http::{Request, Version};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

#[derive(Clone, Default)]
pub(super) struct Interim(Arc<Mutex<Unsent>>);

#[derive(Default)]
struct Unsent {
    bytes: &'static [u8],
    waiter: Option<Waker>,
}

impl Interim {
    pub fn is_owed(request: &Request<impl http_body::Body>) -> bool {
        let expectation = request.headers().get(http::header::EXPECT);
        expectation.is_some_and(|value| value.as_bytes().eq_ignore_ascii_case(b"100-continue"))
            && request.version() == Version::HTTP_11
            && request.body().is_end_stream()
    }

    /// Sends `100 Continue`, and returns once it has been written, so that the final answer follows it.
    pub async fn send(&self) {
        self.0.lock().bytes = b"HTTP/1.1 100 Continue\r\n\r\n";
        // hyper flushes each time that it has polled a request, and this asks for one more such turn.
        tokio::task::yield_now().await;
        poll_fn(|context| {
            let mut unsent = self.0.lock();
            unsent.waiter = Some(context.waker().clone());
            if unsent.bytes.is_empty() { Poll::Ready(()) } else { Poll::Pending }
        })
        .await;
    }
}

/// A connection that writes the interim answer when it is flushed. hyper has then written all earlier answers.
pub(super) struct WithInterim<S>(pub S, pub Interim);

impl<S: AsyncWrite + Unpin> AsyncWrite for WithInterim<S> {
    fn poll_flush(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        let Self(stream, Interim(unsent)) = self.get_mut();
        let mut unsent = unsent.lock();
        while !unsent.bytes.is_empty() {
            match ready!(Pin::new(&mut *stream).poll_write(context, unsent.bytes))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                written => unsent.bytes = &unsent.bytes[written..],
            }
        }
        if let Some(waiter) = unsent.waiter.take() {
            waiter.wake();
        }
        Pin::new(stream).poll_flush(context)
    }

    fn poll_write(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(context, data)
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        data: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write_vectored(context, data)
    }

    fn is_write_vectored(&self) -> bool {
        self.0.is_write_vectored()
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(context)
    }
}

impl<S: AsyncRead + Unpin> AsyncRead for WithInterim<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(context, buffer)
    }
}
