//! The thread that syncs the store, once for everything that queued up during the last sync.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{io, thread};

use parking_lot::{Condvar, Mutex};
use spirula_pg::Ticket;
use spirula_store::{Store, StoreError};

use crate::inbox::Inbox;
use crate::osd::{Osd, enter_log_span};
use crate::run_state::RunState;
use crate::space::SpaceMeter;

/// The latest ticket of each worker that waits.
pub type Tickets = BTreeMap<usize, Ticket>;

#[derive(Default)]
struct Queue {
    tickets: Tickets,
    is_closed: bool,
}

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    filled: Condvar,
}

/// The thread ends when this is dropped.
pub struct Syncer(Arc<Shared>);

impl Syncer {
    /// `synced` gets the tickets that each sync has made durable. The thread ends after a sync that fails.
    pub fn start(
        osd: Arc<Osd>,
        state: Arc<RunState>,
        space: SpaceMeter,
        synced: Inbox<Result<Tickets, StoreError>>,
    ) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let syncer = Self(shared.clone());
        thread::Builder::new().name("syncer".into()).spawn(move || {
            let _span = enter_log_span(osd.id);
            let watchdog = &state.watchdogs.syncer;
            // The tickets are taken before the sync begins, so it covers every write that they stand for.
            while let Some(tickets) = shared.next() {
                watchdog.reset();
                let outcome = osd.store.sync();
                // The workers must learn of the space that these writes took before they learn of the sync.
                space.measure_if_short();
                watchdog.suspend();
                match outcome {
                    Ok(()) => synced.send(Ok(tickets)),
                    Err(error) => return synced.send(Err(error)),
                }
            }
        })?;
        Ok(syncer)
    }

    pub fn request(&self, worker: usize, ticket: Ticket) {
        self.0.queue.lock().tickets.insert(worker, ticket);
        self.0.filled.notify_one();
    }
}

impl Drop for Syncer {
    fn drop(&mut self) {
        self.0.queue.lock().is_closed = true;
        self.0.filled.notify_one();
    }
}

impl Shared {
    fn next(&self) -> Option<Tickets> {
        let mut queue = self.queue.lock();
        self.filled.wait_while(&mut queue, |queue| queue.tickets.is_empty() && !queue.is_closed);
        (!queue.is_closed).then(|| std::mem::take(&mut queue.tickets))
    }
}
