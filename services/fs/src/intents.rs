//! Operations that span objects, by two-phase commit.
//!
//! 1. *Begin*: the intent is written to the journal.
//! 2. *Hold*: each name and inode that it changes is checked and marked. One that is held already aborts it.
//! 3. *Commit*: the journal records that every hold was taken.
//! 4. *Settle*: each hold is ended, with its change if the intent was committed.
//! 5. *Finish*: the intent leaves the journal, and its orphans enter it.
//!
//! Settling does nothing where the hold is gone, so the owner of an intent can always do 4 and 5 again.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use futures::TryFutureExt;
use futures::future::{join, join_all, try_join_all};
use spirula_client::Op;
use spirula_fs_class::directory::{self, EntryChange};
use spirula_fs_class::inode::{self, InodeChange, bytes_in_object, object_name};
use spirula_fs_class::journal::{self, Decision, INTENT_PREFIX, Intent, IntentId, Stage};

use crate::backoff::is_transient;
use crate::objects::{decode, present};
use crate::pins::Pins;
use crate::{Errno, Error, FileSystem, IfFull, Ino, OBJECT_SIZE, Result, now};

#[derive(Default)]
pub(crate) struct Intents {
    serial: AtomicU64,
    running: Pins<IntentId>,
    resolving: tokio::sync::Mutex<()>,
}

impl Intents {
    /// Makes an id for an intent or a reservation, which counts as running until the second value is dropped.
    pub fn new_id(&self, fs: &FileSystem) -> (IntentId, Arc<()>) {
        let id = IntentId { author: fs.id(), serial: self.serial.fetch_add(1, Ordering::Relaxed) };
        (id, self.running.pin(id))
    }

    pub fn is_running(&self, id: IntentId) -> bool {
        self.running.get(&id).is_some()
    }

    /// Makes all the changes or none. `EBUSY` and `EAGAIN` mean that the caller should look the files up again and
    /// retry.
    pub async fn run(
        &self,
        fs: &FileSystem,
        entries: Vec<EntryChange>,
        inodes: Vec<InodeChange>,
    ) -> Result<()> {
        self.run_if(fs, entries, inodes, None).await
    }

    /// Sets a file's size and cuts its objects to that, if the condition holds on its inode's object.
    pub async fn cut(&self, fs: &FileSystem, ino: Ino, size: u64, condition: Option<Op>) -> Result<()> {
        let cut = InodeChange { ino, size: Some(size), ..InodeChange::default() };
        self.run_if(fs, Vec::new(), vec![cut], condition).await
    }

    async fn run_if(
        &self,
        fs: &FileSystem,
        entries: Vec<EntryChange>,
        inodes: Vec<InodeChange>,
        condition: Option<Op>,
    ) -> Result<()> {
        let (id, _running) = self.new_id(fs);
        let mut intent = Intent { id, owner: fs.id(), stage: Stage::Begun, time: now(), entries, inodes };
        fs.0.objects.journal(journal::BEGIN, &intent).await?;
        let held = hold(fs, &intent, condition).await;
        if held.is_ok() {
            let stage = fs.0.objects.journal(journal::DECIDE, &(id, Stage::Committed)).await?;
            let lost = || Error::new(Errno::EIO, "an intent has gone from the journal");
            intent.stage = stage.filter(|stage| *stage == Stage::Committed).ok_or_else(lost)?;
        }
        let orphans = settle(fs, &intent).await?;
        // The caller need not wait for this. If it fails, `resolve_leftovers` finishes the intent later.
        drop(fs.0.objects.journal(journal::FINISH, &(id, orphans)));
        held
    }

    /// Ends the intents that this mount owns and is not running: those it adopted, and those that failed.
    pub async fn resolve_leftovers(&self, fs: &FileSystem) -> Result<()> {
        // One call runs at a time. If two truncated the same file, the slower would cut off what was written after the
        // faster had finished.
        let _alone = self.resolving.lock().await;
        for (_, stored) in fs.0.objects.entries(journal::OBJECT, INTENT_PREFIX).await? {
            let intent: Intent = decode(stored)?;
            if intent.owner != fs.id() || self.is_running(intent.id) {
                continue;
            }
            if let Some(stage) = fs.0.objects.journal(journal::DECIDE, &(intent.id, Stage::Aborted)).await? {
                let intent = Intent { stage, ..intent };
                let orphans = settle(fs, &intent).await?;
                fs.0.objects.journal(journal::FINISH, &(intent.id, orphans)).await?;
            }
        }
        Ok(())
    }
}

async fn hold(fs: &FileSystem, intent: &Intent, condition: Option<Op>) -> Result<()> {
    for change in &intent.inodes {
        if let Some(parent) = change.parent {
            require_outside(fs, change.ino, parent).await?;
        }
    }
    let (mut entries, mut inodes) = (Vec::new(), Vec::new());
    for change in &intent.entries {
        entries.push(fs.change(change.directory, directory::HOLD, &(intent.id, change.clone()), IfFull::Try));
    }
    for change in &intent.inodes {
        let ops = condition.iter().cloned().chain([inode::HOLD.op(&(intent.id, change.clone()))]);
        inodes.push(fs.change_with(change.ino, ops.collect(), IfFull::Try).map_ok(drop));
    }
    let (entries, inodes) = join(join_all(entries), join_all(inodes)).await;
    let gone = || Error::new(Errno::EAGAIN, "a file was removed meanwhile");
    let inodes = inodes.into_iter().map(|held| present(held)?.ok_or_else(gone));
    // `EBUSY` and `EAGAIN` take precedence, since another error may come only from a plan that is out of date.
    let errors = entries.into_iter().chain(inodes).filter_map(Result::err);
    errors.min_by_key(|error| !is_transient(error.errno)).map_or(Ok(()), Err)
}

/// Fails if `ancestor` is `moved` or lies below it. The journal lets only one intent at a time move directories, so no
/// parent changes during this walk.
async fn require_outside(fs: &FileSystem, moved: Ino, mut ancestor: Ino) -> Result<()> {
    let mut seen = std::collections::HashSet::new();
    while ancestor != Ino::ROOT {
        if ancestor == moved {
            return Err(Error::new(Errno::EINVAL, "a directory cannot be moved into itself"));
        }
        if !seen.insert(ancestor) {
            return Err(Error::new(Errno::EIO, "the directories form a cycle; run `spirula fs check`"));
        }
        ancestor = fs.0.objects.inode(ancestor).await?.parent;
    }
    Ok(())
}

/// Ends an intent's holds, with its changes if it was committed. Returns the inodes that it left with no links.
async fn settle(fs: &FileSystem, intent: &Intent) -> Result<Vec<Ino>> {
    let decision =
        Decision { intent: intent.id, committed: (intent.stage == Stage::Committed).then_some(intent.time) };
    for change in &intent.inodes {
        if let (Some(size), Some(_)) = (change.size, decision.committed) {
            cut(fs, intent.id, change.ino, size).await?;
        }
    }
    let (mut entries, mut inodes) = (Vec::new(), Vec::new());
    for change in &intent.entries {
        entries.push(fs.change(
            change.directory,
            directory::SETTLE,
            &(decision, change.clone()),
            IfFull::Try,
        ));
    }
    for change in &intent.inodes {
        inodes.push(fs.change(change.ino, inode::SETTLE, &(decision, change.clone()), IfFull::Try));
    }
    // An object that is gone had no hold.
    for settled in entries {
        present(settled.await)?;
    }
    let mut orphans = Vec::new();
    for (settled, change) in inodes.into_iter().zip(&intent.inodes) {
        if present(settled.await)? == Some(true) && change.links < 0 && decision.committed.is_some() {
            orphans.push(change.ino);
        }
    }
    Ok(orphans)
}

/// Truncates a file's objects. The intent's hold keeps writers away until no object has a byte past the new size.
async fn cut(fs: &FileSystem, intent: IntentId, ino: Ino, size: u64) -> Result<()> {
    let mut from = size / OBJECT_SIZE;
    loop {
        let indexes = present(fs.change(ino, inode::CUT, &(intent, size, from), IfFull::Try).await)?;
        let indexes = indexes.unwrap_or_default();
        let Some(last) = indexes.last() else { return Ok(()) };
        from = last + 1;
        let cut_one = |index| {
            let op = match bytes_in_object(size, index) {
                0 => Op::Remove,
                offset => Op::Zero { offset, length: OBJECT_SIZE - offset },
            };
            fs.0.objects.take(&object_name(ino, index), op)
        };
        let cuts: Vec<_> = indexes.into_iter().map(cut_one).collect();
        try_join_all(cuts).await?;
    }
}
