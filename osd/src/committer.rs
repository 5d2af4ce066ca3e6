//! The thread that syncs the store, once for everything that queued up during the last sync.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::{io, thread};

use parking_lot::{Condvar, Mutex};
use spirula_pg::Ticket;
use spirula_store::Store;

use crate::router::Input;
use crate::serving::{Osd, Serving};
use crate::space;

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
pub struct Committer(Arc<Shared>);

impl Committer {
    pub fn start(osd: Arc<Osd>, serving: Arc<Serving>) -> io::Result<Self> {
        let shared = Arc::new(Shared::default());
        let committer = Self(shared.clone());
        thread::Builder::new().name("committer".into()).spawn(move || {
            let pulse = &serving.board.committer_pulse;
            // The tickets are taken before the sync begins, so it covers all that they stand for.
            while let Some(tickets) = shared.next() {
                pulse.beat();
                let outcome = osd.store.sync();
                space::measure_if_short(&osd, &serving);
                pulse.rest();
                match outcome {
                    Ok(()) => serving.send(Input::Synced(tickets)),
                    Err(error) => return serving.send(Input::Failed(error.into())),
                }
            }
        })?;
        Ok(committer)
    }

    pub fn request(&self, worker: usize, ticket: Ticket) {
        self.0.queue.lock().tickets.insert(worker, ticket);
        self.0.filled.notify_one();
    }
}

impl Drop for Committer {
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
