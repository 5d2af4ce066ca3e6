//! A connection's watches, and how their notifications reach the program's callbacks.

use std::collections::HashMap;
use std::ffi::c_int;
use std::ptr;
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use spirula_client::{Bytes, Errno, Error, Notification, Pending, Pool, Result, Watch};
use tokio::sync::oneshot;

use crate::pointers::{Argument, Out};
use crate::session::Session;

/// Takes an opcode and a version, both of which Ceph has stopped filling in.
pub type OnAnything = extern "C-unwind" fn(u8, u64, Argument);
/// Takes the notify's id, the cookie, the notifier and the payload.
pub type OnNotify = extern "C-unwind" fn(Argument, u64, u64, u64, *const u8, usize);
pub type OnError = extern "C-unwind" fn(Argument, u64, c_int);

#[derive(Clone, Copy)]
pub enum Listener {
    /// A callback of `rados_watch`, the oldest form. The library acknowledges notifies for it.
    Passive(OnAnything, Argument),
    Answering(OnNotify, Option<OnError>, Argument),
}

/// The watches by cookie. One that was lost stays until the program unwatches it.
#[derive(Default)]
pub struct Watches(Mutex<HashMap<u64, Arc<Watch>>>);

impl Watches {
    pub fn check(&self, cookie: u64) -> Result<Duration> {
        self.0.lock().get(&cookie).ok_or_else(unknown)?.check()
    }

    /// Ends a watch. None of its callbacks begins after this call.
    pub fn unwatch(&self, cookie: u64) -> Result<Pending<Result<()>>> {
        let watch = self.0.lock().remove(&cookie);
        Ok(watch.ok_or_else(unknown)?.unwatch())
    }

    pub fn silence(&self) {
        let watches = std::mem::take(&mut *self.0.lock());
        drop(watches);
    }

    fn has(&self, cookie: u64) -> bool {
        self.0.lock().contains_key(&cookie)
    }
}

fn unknown() -> Error {
    Error::new(Errno::ENOTCONN, "no watch has that cookie")
}

pub async fn watch(
    session: Arc<Session>,
    pool: Arc<Pool>,
    object: Bytes,
    timeout: Option<Duration>,
    listener: Listener,
    cookie: Out<u64>,
) -> Result<()> {
    let watch = Arc::new(pool.watch(object, timeout).await?);
    cookie.set(watch.cookie());
    session.watches.0.lock().insert(watch.cookie(), watch.clone());
    session.engine.spawn(relay(session.clone(), watch, listener));
    Ok(())
}

/// Queues one callback at a time, so that a slow program leaves the backlog to the watch's bounded queue.
async fn relay(session: Arc<Session>, watch: Arc<Watch>, listener: Listener) {
    loop {
        let event = watch.next().await;
        let (is_last, (done, called)) = (event.is_err(), oneshot::channel());
        let (owner, watch) = (session.clone(), watch.clone());
        session.engine.callbacks().push(move || {
            if owner.watches.has(watch.cookie()) {
                listener.tell(&watch, event);
            }
            let _ = done.send(());
        });
        if is_last || called.await.is_err() {
            return;
        }
    }
}

impl Listener {
    fn tell(self, watch: &Watch, event: Result<Notification>) {
        match (self, event) {
            (Self::Passive(callback, argument), Ok(notification)) => {
                callback(0, 0, argument);
                drop(watch.ack(&notification, Bytes::new()));
            }
            (Self::Answering(callback, _, argument), Ok(Notification { cookie, id, notifier, payload })) => {
                let start = if payload.is_empty() { ptr::null() } else { payload.as_ptr() };
                callback(argument, id, cookie, notifier.0, start, payload.len());
            }
            (Self::Answering(_, Some(callback), argument), Err(error)) => {
                callback(argument, watch.cookie(), -error.errno.0);
            }
            (_, Err(_)) => {}
        }
    }
}
