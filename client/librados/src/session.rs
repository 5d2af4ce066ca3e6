//! `rados_t`: a configuration, and the connection that is made from it.

use std::sync::{Arc, OnceLock};

use serde_json::Value;
use spirula_client::internal::Internals;
use spirula_client::{Cluster, Errno, Error, Result};
use spirula_osdmap::OsdMap;

use crate::completion::Completion;
use crate::engine::Engine;
use crate::guard::tell_user;
use crate::pointers::Handle;
use crate::settings::Settings;
use crate::watches::Watches;

pub struct Rados {
    pub settings: Arc<Settings>,
    session: OnceLock<Arc<Session>>,
}

pub struct Session {
    pub cluster: Cluster,
    pub watches: Watches,
    pub engine: Engine,
}

impl Rados {
    pub fn new(settings: Arc<Settings>) -> Self {
        Self { settings, session: OnceLock::new() }
    }

    pub fn connect(&self) -> Result<()> {
        let connected = || Error::new(Errno(libc::EISCONN), "the handle is already connected");
        if self.session.get().is_some() {
            return Err(connected());
        }
        let engine = Engine::start().inspect_err(tell_user)?;
        let cluster = engine.wait(Cluster::connect(self.settings.config())).inspect_err(tell_user)?;
        self.session
            .set(Arc::new(Session { cluster, watches: Watches::default(), engine }))
            .map_err(|_| connected())
    }
}

impl Handle<Rados> {
    pub fn session(&self) -> Result<&Arc<Session>> {
        let session = self.get()?.session.get();
        let session = session.ok_or_else(|| Error::new(Errno::ENOTCONN, "call rados_connect first"))?;
        session.engine.check().map(|()| session)
    }

    pub fn shut_down(self) {
        match self.get().ok().and_then(|rados| rados.session.get()) {
            // This is a forked child. The session's locks may be held by threads that exist only in the parent, so it
            // is left alone.
            Some(session) if session.engine.is_inherited() => return,
            Some(session) => session.engine.stop(|| {
                session.watches.silence();
                session.cluster.shutdown();
            }),
            None => {}
        }
        self.release();
    }
}

impl Session {
    /// Runs a command for its data.
    pub fn ask(&self, command: &Value) -> Result<Value> {
        Ok(self.engine.wait(self.cluster.command(command))?.data)
    }

    pub fn latest_map(&self) -> Result<Arc<OsdMap>> {
        self.engine.wait(self.cluster.latest_map())
    }

    /// Starts an asynchronous call that is not a single request on an object. `work` is called only if the completion
    /// is free to use.
    pub fn start<F>(&self, completion: Handle<Completion>, work: impl FnOnce() -> Result<F>) -> Result<()>
    where
        F: Future<Output = Result<()>> + Send + 'static,
    {
        let in_flight = completion.share()?.begin(&self.engine)?;
        match work() {
            Ok(work) => self.engine.spawn(async move { in_flight.finish(&work.await.map(|()| 0), 0) }),
            Err(error) => in_flight.finish(&Err(error), 0),
        }
        Ok(())
    }
}
