//! The sending end of the router's queue.
//!
//! A run has one queue, because order matters across kinds of input: a request must follow the map that it waited for.
//! Each part of the run gets a sender of its own kind of input, and so knows neither the router nor the other parts.

use std::sync::Arc;

use tokio::sync::mpsc;

pub struct Inbox<T>(Arc<dyn Fn(T) + Send + Sync>);

/// The queue has no bound of its own, because each request and each peer's frame in it holds a share of a budget.
pub fn channel<T: Send + 'static>() -> (Inbox<T>, mpsc::UnboundedReceiver<T>) {
    let (sender, receiver) = mpsc::unbounded_channel();
    (Inbox(Arc::new(move |input| drop(sender.send(input)))), receiver)
}

impl<T: 'static> Inbox<T> {
    /// An input for a run that has ended is dropped.
    pub fn send(&self, input: T) {
        (self.0)(input);
    }

    /// A sender to the same queue, for the inputs that `wrap` takes.
    pub fn map<U>(&self, wrap: impl Fn(U) -> T + Send + Sync + 'static) -> Inbox<U> {
        let outer = self.clone();
        Inbox(Arc::new(move |input| outer.send(wrap(input))))
    }
}

impl<T> Clone for Inbox<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}
