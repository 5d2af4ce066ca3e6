//! Batches that wait for their bulk bytes to be in an extent file.
//!
//! A pointer must not reach the log before its file is durable, and a crash must keep a prefix of the batches. So a
//! batch with much bulk waits here until the next sync, and so does every batch after it. Reads look here first.

use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicUsize};

use bytes::Bytes;
use parking_lot::{Mutex, RwLock, RwLockReadGuard};
use spirula_store::{Column, StoreError};

use super::Database;
use super::changes::{Changes, Op};
use super::encoder::Encoder;
use super::file_rows::{put_rows, stage};
use crate::Step;
use crate::extents::rows::owner_of;
use crate::extents::{Draft, Extents, MIN_EXTENT, Pointer, Stream};
use crate::value::{Base, Value};

/// A block of at least this size is bulk.
const BULK_BLOCK: usize = 8 << 10;
/// Batches start to wait once this much bulk has come since the last sync.
const QUEUED_BULK: usize = 128 << 10;
/// Less bulk than this does not pay for the syncs of a file, and is logged.
const MIN_FILE: usize = 256 << 10;

/// The net effect of consecutive batches. It is written as one batch, so a crash keeps all of them or none.
#[derive(Default)]
struct Layer {
    columns: [Changes; Column::ALL.len()],
    bytes: usize,
    bulk: usize,
}

#[derive(Default)]
pub struct Layers {
    /// The layer whose file is being written.
    sealed: Option<Arc<Layer>>,
    open: Layer,
}

impl Layers {
    fn oldest_first(&self, column: Column) -> impl Iterator<Item = &Changes> {
        self.sealed
            .as_deref()
            .into_iter()
            .chain([&self.open])
            .map(move |layer| &layer.columns[column as usize])
    }

    /// `None` if no waiting batch changes the key, and `Some(None)` if one deletes it.
    pub fn get(&self, column: Column, key: &[u8]) -> Option<Option<Value>> {
        let changes = self.oldest_first(column).filter_map(|changes| changes.get(key));
        changes.reduce(|older, newer| newer.map(|newer| newer.over(older)))
    }

    pub fn part(&self, column: Column, range: &Range<&[u8]>) -> Changes {
        let mut part = Changes::default();
        self.oldest_first(column).for_each(|changes| part.apply_part(changes, range));
        part
    }
}

#[derive(Default)]
pub struct Queue {
    /// A layer leaves and enters the database under this lock, so that no reader applies a patch twice.
    layers: RwLock<Layers>,
    /// Whether any batch waits. It changes under the lock, and lets small writes and reads go without that.
    is_in_use: AtomicBool,
    bytes: AtomicUsize,
    bulk_since_sync: AtomicUsize,
    /// Held by the one thread that writes a layer.
    draining: Mutex<()>,
}

fn bulk_of((column, op): &(Column, Op)) -> usize {
    match op {
        Op::Set(_, Some(Value { base: Base::Inline(bytes), .. }))
            if *column == Column::Data && bytes.len() >= BULK_BLOCK =>
        {
            bytes.len()
        }
        Op::Set(..) | Op::DeleteRange(_) => 0,
    }
}

impl Queue {
    /// `None` if no batch waits.
    pub fn layers(&self) -> Option<RwLockReadGuard<'_, Layers>> {
        self.is_in_use.load(Acquire).then(|| self.layers.read())
    }

    pub fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    /// Writes a batch or makes it wait. The caller holds [`Database::writers`].
    pub fn submit(&self, database: &Database, ops: Vec<(Column, Op)>) -> Result<(), StoreError> {
        let bytes = ops.iter().map(|(_, op)| op.size()).sum();
        let bulk = if database.is_tagged(Column::Data) { ops.iter().map(bulk_of).sum() } else { 0 };
        let is_bulky = bulk > 0 && self.bulk_since_sync.fetch_add(bulk, Relaxed) + bulk >= QUEUED_BULK;
        if is_bulky || self.is_in_use.load(Acquire) {
            database.check_failure()?;
            let mut layers = self.layers.write();
            if is_bulky || self.is_in_use.load(Acquire) {
                self.is_in_use.store(true, Release);
                self.bytes.fetch_add(bytes, Relaxed);
                layers.open.bytes += bytes;
                layers.open.bulk += bulk;
                ops.into_iter().for_each(|(column, op)| layers.open.columns[column as usize].apply(op));
                return Ok(());
            }
        }
        let mut encoder = Encoder::new(database, bytes);
        ops.iter().for_each(|(column, op)| encoder.apply(*column, op));
        encoder.write()
    }

    /// Makes a writer that has filled the queue wait until it has room again.
    pub fn enforce_limit(&self, database: &Database) -> Result<(), StoreError> {
        let is_over = || self.bytes() > database.queue_limit.load(Relaxed);
        if !is_over() {
            return Ok(());
        }
        let _draining = self.draining.lock();
        if is_over() { self.write_layer(database) } else { Ok(()) }
    }

    /// Puts every batch that was submitted before the call into the log. It does not sync the log.
    pub fn drain(&self, database: &Database) -> Result<(), StoreError> {
        let _draining = self.draining.lock();
        self.write_layer(database)
    }

    fn write_layer(&self, database: &Database) -> Result<(), StoreError> {
        // After a failure the sealed layer stays where it is, so that reads go on seeing it.
        database.check_failure()?;
        if !self.is_in_use.load(Acquire) {
            self.bulk_since_sync.store(0, Relaxed);
            return Ok(());
        }
        let layer = {
            let mut layers = self.layers.write();
            let layer = Arc::new(std::mem::take(&mut layers.open));
            layers.sealed.insert(layer).clone()
        };
        database.charge_queue(self.bytes());
        let mut file = match database.extents.get() {
            Some(extents) if layer.bulk >= MIN_FILE => database.mutate(|_| write_file(extents, &layer))?,
            _ => None,
        };
        if let Some((extents, (draft, _))) = database.extents.get().zip(file.as_mut()) {
            stage(database, extents, draft)?;
        }

        let writers = database.writers.read();
        let encoder = encode(database, &layer, file.as_ref());
        let mut layers = self.layers.write();
        encoder.write()?;
        layers.sealed = None;
        self.bytes.fetch_sub(layer.bytes, Relaxed);
        // What came meanwhile has no reason to wait unless it has bulk of its own.
        if layers.open.bulk == 0 {
            encode(database, &layers.open, None).write()?;
            layers.open = Layer::default();
            self.bytes.store(0, Relaxed);
            self.is_in_use.store(false, Release);
        }
        self.bulk_since_sync.store(layers.open.bulk, Relaxed);
        drop((layers, writers));
        database.charge_queue(self.bytes());
        database.reach(Step::PointersLogged);
        Ok(())
    }
}

/// The bytes of an entry that belong in an extent.
fn extent_of<'a>(key: &[u8], value: Option<&'a Value>) -> Option<&'a Bytes> {
    let Base::Inline(bytes) = &value?.base else { return None };
    (bytes.len() >= MIN_EXTENT && owner_of(key).is_some()).then_some(bytes)
}

/// Writes a layer's extents into one file. The pointers are in the order of their keys.
fn write_file(extents: &Extents, layer: &Layer) -> Result<Option<(Draft, Vec<Pointer>)>, String> {
    let entries = layer.columns[Column::Data as usize].entries.iter();
    let mut blocks =
        entries.filter_map(|(key, value)| Some((key, extent_of(key, value.as_ref())?))).peekable();
    if blocks.peek().is_none() {
        return Ok(None);
    }
    let mut draft = extents.begin(Stream::Fresh)?;
    let pointers = blocks.map(|(key, bytes)| draft.add(key, bytes.clone())).collect::<Result<_, _>>()?;
    draft.finish()?;
    Ok(Some((draft, pointers)))
}

fn encode<'a>(database: &'a Database, layer: &Layer, file: Option<&(Draft, Vec<Pointer>)>) -> Encoder<'a> {
    let mut encoder = Encoder::new(database, layer.bytes - file.map_or(0, |_| layer.bulk));
    let mut pointers = file.into_iter().flat_map(|(_, pointers)| pointers);
    file.iter().for_each(|(draft, _)| put_rows(draft, &mut encoder));
    for (column, changes) in Column::ALL.into_iter().zip(&layer.columns) {
        changes.ranges.iter().for_each(|range| encoder.delete_range(column, range));
        for (key, value) in &changes.entries {
            let is_extent = column == Column::Data && extent_of(key, value.as_ref()).is_some();
            match (value, if is_extent { pointers.next() } else { None }) {
                (Some(value), Some(pointer)) => {
                    let value = Value { base: Base::Extent(*pointer), patches: value.patches.clone() };
                    encoder.set(column, key, Some(&value));
                }
                _ => encoder.set(column, key, value.as_ref()),
            }
        }
    }
    encoder
}
