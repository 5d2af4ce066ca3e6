//! An image's size, parent and unfinished task, and its object map.

use spirula_cls::{Errno, Error, Object, Registry, Wire};
use spirula_osdmap::SnapId;

use super::{lock, snapshots};
use crate::header::{self, Grant, Header, ImageMetadata, NewImage, Task, Word, check_size};

const META: &str = "meta";
const WORDS: &str = "map_";

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(header::CREATE, create)
        .reader(header::GET, |object, ()| load_header(object))
        .reader(header::ASSERT_GENERATION, assert_generation)
        .writer(header::SET_SIZE, set_size)
        .writer(header::BEGIN_ROLLBACK, begin_rollback)
        .writer(header::BEGIN_REMOVE, begin_remove)
        .writer(header::FINISH_TASK, finish_task)
        .writer(header::DETACH, |object, grant| {
            let meta = load_idle(object, grant)?;
            save(object, ImageMetadata { parent: None, overlap: 0, ..meta })
        })
        .writer(header::MARK, mark)
        .reader(header::MARKED, marked);
}

pub(super) fn load(object: &mut Object) -> Result<ImageMetadata, Error> {
    object.omap_get_as(META)?.ok_or_else(|| Error::new(Errno::ENOENT, "the object is not an image's header"))
}

pub(super) fn load_header(object: &mut Object) -> Result<Header, Error> {
    Ok(Header { meta: load(object)?, snapshots: snapshots::all(object)? })
}

/// Loads the record for a change that needs the lock, and fails if a task is under way.
pub(super) fn load_idle(object: &mut Object, grant: Grant) -> Result<ImageMetadata, Error> {
    lock::check(object, grant)?;
    let meta = load(object)?;
    if meta.task != Task::None {
        return Err(Error::new(Errno::EBUSY, "a resize, rollback or removal of the image has not finished"));
    }
    Ok(meta)
}

pub(super) fn save(object: &mut Object, meta: ImageMetadata) -> Result<(), Error> {
    object.omap_set(META, ImageMetadata { generation: meta.generation.wrapping_add(1), ..meta }.encode())
}

/// Saves a rollback or a shrink, and records it in `reset_at` so that the image's guests are fenced.
fn save_reset(object: &mut Object, meta: ImageMetadata) -> Result<(), Error> {
    save(object, ImageMetadata { reset_at: meta.generation.wrapping_add(1), ..meta })
}

fn create(object: &mut Object, NewImage { size, data_pool, parent }: NewImage) -> Result<(), Error> {
    check_size(size)?;
    object.create(true)?;
    let meta = ImageMetadata {
        generation: 0,
        size,
        data_pool,
        created: object.now(),
        overlap: if parent.is_some() { size } else { 0 },
        parent,
        snap_seq: SnapId(0),
        task: Task::None,
        rollback_to: SnapId(0),
        reset_at: 0,
    };
    save(object, meta)
}

fn assert_generation(object: &mut Object, generation: u64) -> Result<(), Error> {
    if load(object)?.generation != generation {
        return Err(Error::new(Errno::ECANCELED, "the image's header has changed"));
    }
    Ok(())
}

fn set_size(object: &mut Object, (grant, size): (Grant, u64)) -> Result<(), Error> {
    check_size(size)?;
    let meta = load_idle(object, grant)?;
    if size < meta.size {
        return save_reset(
            object,
            ImageMetadata { size, overlap: meta.overlap.min(size), task: Task::Trim, ..meta },
        );
    }
    save(object, ImageMetadata { size, ..meta })
}

fn begin_rollback(object: &mut Object, (grant, snap): (Grant, SnapId)) -> Result<(), Error> {
    let meta = load_idle(object, grant)?;
    let snapshot = snapshots::live(object, snap)?;
    let overlap = if meta.parent.is_some() { snapshot.overlap } else { 0 };
    save_reset(
        object,
        ImageMetadata { size: snapshot.size, overlap, task: Task::Rollback, rollback_to: snap, ..meta },
    )
}

fn begin_remove(object: &mut Object, grant: Grant) -> Result<(), Error> {
    lock::check(object, grant)?;
    let header = load_header(object)?;
    header.check_no_snapshots()?;
    save(object, ImageMetadata { task: Task::Remove, ..header.meta })
}

fn finish_task(object: &mut Object, grant: Grant) -> Result<(), Error> {
    lock::check(object, grant)?;
    match load(object)? {
        ImageMetadata { task: Task::Remove, .. } => object.remove(),
        meta => save(object, ImageMetadata { task: Task::None, ..meta }),
    }
}

fn word_key(index: u64) -> String {
    format!("{WORDS}{index:016x}")
}

fn mark(object: &mut Object, (grant, Word { index, bits }): (Grant, Word)) -> Result<Word, Error> {
    lock::check(object, grant)?;
    let before = object.omap_get_as(word_key(index))?.map_or(0, |word: Word| word.bits);
    let word = Word { index, bits: before | bits };
    if word.bits != before {
        object.omap_set(word_key(index), word.encode())?;
    }
    Ok(word)
}

fn marked(object: &mut Object, (start, end): (u64, u64)) -> Result<(Vec<Word>, bool), Error> {
    let after = start.checked_sub(1).map(word_key).unwrap_or_default();
    let (mut words, more) = super::page::<Word>(object, WORDS, &after, end.saturating_sub(start).max(1))?;
    let more = more && words.last().is_some_and(|last| last.index < end.saturating_sub(1));
    words.retain(|word| word.index < end);
    Ok((words, more))
}
