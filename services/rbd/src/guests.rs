//! Fencing the guests of an image that is rolled back or shrunk.
//!
//! Either change is a *reset*. A guest caches what it has read, so one that went on after a reset would corrupt its
//! file system. The handle of a guest therefore fails every request from then on. It learns of the reset from a
//! notice, which it must acknowledge before any data changes, or from the header if its watch had lapsed.

use std::collections::BTreeSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use parking_lot::Mutex;
use spirula_client::wire::Wire;
use spirula_client::{ClientId, Errno, Error, Result, Watch};
use spirula_rbd_class::header::{ImageMetadata, Task};

use crate::header_object::HeaderObject;
use crate::lock::{FENCED_FOR, Lock};

/// The most rounds of notifies. A client is blocklisted in its second silent round, so more are needed only if
/// different clients keep falling silent.
const MAX_ROUNDS: usize = 8;

/// What a handle that serves a guest knows about resets.
pub(crate) struct Guest {
    /// The header as the guest found it.
    opened: ImageMetadata,
    /// The generation of the latest reset that is known.
    reset_at: AtomicU64,
    /// A watch that has missed no notice since the header was last read.
    watch: Mutex<Option<Arc<Watch>>>,
}

/// The generation of the latest reset that a header shows. Release 1 records none, but leaves a task for a while.
pub(crate) fn last_reset(meta: &ImageMetadata) -> u64 {
    if matches!(meta.task, Task::Trim | Task::Rollback) { meta.generation } else { meta.reset_at }
}

impl Guest {
    pub fn new(opened: ImageMetadata) -> Self {
        Self { opened, reset_at: AtomicU64::new(0), watch: Mutex::default() }
    }

    pub fn note_reset(&self, generation: u64) {
        self.reset_at.fetch_max(generation, Ordering::SeqCst);
    }

    pub fn note_header(&self, meta: &ImageMetadata) {
        // OSDs of release 1 record no reset, but a smaller size or another rollback target reveals most of them.
        let differs = meta.size < self.opened.size || meta.rollback_to != self.opened.rollback_to;
        self.note_reset(if differs { meta.generation } else { last_reset(meta) });
    }

    /// Fails once a reset is known.
    pub fn check(&self) -> Result<()> {
        if self.reset_at.load(Ordering::SeqCst) > self.opened.generation {
            let message = "the image was rolled back or shrunk while this connection had it open; \
                           stop the guest and start it again";
            return Err(Error::new(Errno::EIO, message));
        }
        Ok(())
    }

    /// Fails if a reset may have changed what was just read without the lock.
    pub async fn confirm(&self, header: &HeaderObject) -> Result<()> {
        // A recently confirmed watch would have brought any notice. The OSD drops a watch only after its whole timeout,
        // and the last quarter is a margin for clocks that run at different rates.
        let is_live = |watch: &Arc<Watch>| watch.check().is_ok_and(|age| age < watch.timeout().mul_f64(0.75));
        if !self.watch.lock().as_ref().is_some_and(is_live) {
            self.note_header(&header.load().await?.meta);
        }
        self.check()
    }

    /// Reads the header, and from then on relies on this watch to report resets. If the header cannot be read, each
    /// later read checks the header instead.
    pub async fn rely_on(&self, watch: &Arc<Watch>, header: &HeaderObject) {
        *self.watch.lock() = None;
        if let Ok(header) = header.load().await {
            self.note_header(&header.meta);
            *self.watch.lock() = Some(watch.clone());
        }
    }
}

impl Lock {
    /// Fails if a client that cannot fence its guest has the image open. The caller holds the lock.
    pub async fn check_guests_can_be_fenced(&self) -> Result<()> {
        // A reset at generation 0 fences no guest, so this only collects the answers.
        let answers = self.announce_reset(0).await?;
        match answers.into_iter().find(|(_, is_guest)| is_guest.is_none()) {
            None => Ok(()),
            Some((client, _)) => Err(Error::new(
                Errno::EBUSY,
                format!(
                    "{client} has the image open, and is of release 1, which cannot fence a guest; \
                     stop the guest or that program first"
                ),
            )),
        }
    }

    /// Returns once no guest from before this generation can use the image. The caller holds the lock.
    pub async fn fence_guests(&self, generation: u64) -> Result<()> {
        for (client, is_guest) in self.announce_reset(generation).await? {
            if is_guest == Some(true) {
                tracing::warn!(
                    "{client} serves the image of {} to a guest, which gets errors until it is restarted",
                    self.header.name
                );
            }
        }
        Ok(())
    }

    /// Notifies every handle of a reset, and blocklists the clients that stay silent. Returns each handle's client and
    /// whether the handle serves a guest that is now fenced, or `None` for release 1, which does not say.
    async fn announce_reset(&self, generation: u64) -> Result<Vec<(ClientId, Option<bool>)>> {
        let cluster = self.header.cluster();
        let mut silent_before = BTreeSet::new();
        for _ in 0..MAX_ROUNDS {
            let result = self.notify_of_reset(generation).await?;
            let mut silent = BTreeSet::from_iter(result.missed.iter().map(|watcher| watcher.client));
            silent.remove(&cluster.id());
            // A client that was silent in the last round, and whose watch has lapsed since, is in neither list. It may
            // still resume, so it is blocklisted too.
            let has_answered = |client| result.acks.iter().any(|(watcher, _)| watcher.client == client);
            for client in std::mem::take(&mut silent_before) {
                if silent.remove(&client) || !has_answered(client) {
                    tracing::warn!(
                        "blocklisting {client}, which has {} open and is silent",
                        self.header.name
                    );
                    cluster.blocklist_add(client, Some(FENCED_FOR)).await?;
                }
            }
            if silent.is_empty() {
                let is_guest = |ack| <(u64, bool)>::decode(ack).ok().map(|(_, is_guest)| is_guest);
                return Ok(result.acks.into_iter().map(|(id, ack)| (id.client, is_guest(ack))).collect());
            }
            silent_before = silent;
        }
        Err(Error::new(
            Errno::EBUSY,
            "clients that have the image open answer only at times; stop them first",
        ))
    }
}
