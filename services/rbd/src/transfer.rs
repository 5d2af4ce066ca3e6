//! Importing and exporting raw images. Zeros are neither stored nor, in a file, written.

use std::fmt::Display;
use std::fs::{self, File};
use std::io::{self, Read, Seek, Write};
use std::os::unix::fs::{FileExt, OpenOptionsExt};
use std::path::Path;
use std::sync::Arc;

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rustix::fs::{OFlags, SeekFrom};
use spirula_client::{Errno, Error, Pool, Result};
use spirula_rbd_class::header::{MAX_SIZE, OBJECT_SIZE};
use tokio::sync::mpsc;
use tokio::task::{JoinHandle, spawn_blocking};

use crate::batch::HEAVY;
use crate::header_object::HeaderObject;
use crate::read::{Extents, bytes_in};
use crate::write::zeros;
use crate::{Image, Images};

/// The smallest run of zeros that an import leaves as a hole.
const GRAIN: usize = 4096;

pub(crate) fn io_error(what: impl Display, error: &io::Error) -> Error {
    Error::new(error.raw_os_error().map_or(Errno::EIO, Errno), format!("{what}: {error}"))
}

async fn joined<T>(thread: JoinHandle<io::Result<T>>, what: &str) -> Result<T> {
    thread.await.map_err(io::Error::other).flatten().map_err(|error| io_error(what, &error))
}

impl Images {
    /// Creates an image from a file, a device or a pipe, read from where it stands to its end.
    pub async fn import(&self, name: &str, source: File, data_pool: Option<&Pool>) -> Result<()> {
        let populate = async |header: &HeaderObject| {
            let image =
                Image::open(header.clone(), None, None, Arc::new(|_, _| ()), &self.watcher_tasks).await?;
            let outcome = self.fill(&image, source).await;
            image.close().await;
            outcome
        };
        // The image starts at the largest size and is shrunk afterwards, since a pipe's size is known only at its end.
        self.build(name, MAX_SIZE, data_pool, None, populate).await
    }

    async fn fill(&self, image: &Image, source: File) -> Result<()> {
        let is_whole_file =
            |found: &fs::Metadata| found.is_file() && (&source).stream_position().is_ok_and(|at| at == 0);
        let total = source.metadata().ok().filter(is_whole_file).map(|found| found.len());
        let (sender, mut objects) = mpsc::channel(1);
        let reader = spawn_blocking(move || read_objects(source, total.is_some(), &sender));
        let (mut writes, mut outcome) = (stream::FuturesUnordered::new(), Ok(()));
        loop {
            tokio::select! {
                Some((object, extents)) = objects.recv(), if outcome.is_ok() && writes.len() < HEAVY => {
                    (self.progress)(object * OBJECT_SIZE, total);
                    writes.push(image.write_extents(object, extents));
                }
                Some(written) = writes.next() => outcome = outcome.and(written),
                else => break,
            }
        }
        outcome?;
        image.resize(joined(reader, "cannot read the source").await?, true).await
    }
}

/// Sends each object that is not all zeros, and returns the size.
fn read_objects(
    mut source: File,
    skips_holes: bool,
    objects: &mpsc::Sender<(u64, Extents)>,
) -> io::Result<u64> {
    let mut object = 0;
    loop {
        if skips_holes {
            let next_data = match rustix::fs::seek(&source, SeekFrom::Data(object * OBJECT_SIZE)) {
                Err(rustix::io::Errno::NXIO) => source.metadata()?.len(),
                // A file system that cannot tell has no holes to skip.
                found => found.unwrap_or(0),
            };
            object = object.max(next_data / OBJECT_SIZE);
            source.seek(io::SeekFrom::Start(object * OBJECT_SIZE))?;
        }
        let mut data = Vec::with_capacity(OBJECT_SIZE as usize);
        let length = (&mut source).take(OBJECT_SIZE).read_to_end(&mut data)? as u64;
        let extents = without_zeros(data.into());
        let is_unwanted = !extents.is_empty() && objects.blocking_send((object, extents)).is_err();
        if length < OBJECT_SIZE || is_unwanted {
            return Ok(object * OBJECT_SIZE + length);
        }
        object += 1;
    }
}

fn without_zeros(data: Bytes) -> Extents {
    let mut extents = Vec::new();
    let mut start = None;
    for offset in (0..data.len()).step_by(GRAIN).chain([data.len()]) {
        let block = &data[offset..data.len().min(offset + GRAIN)];
        if *block != *zeros(block.len() as u64) {
            start.get_or_insert(offset);
        } else if let Some(start) = start.take() {
            extents.push((start as u64, data.slice(start..offset)));
        }
    }
    extents
}

impl Image {
    /// Writes every byte in order.
    pub async fn export_to_stream(&self, mut out: impl Write + Send + 'static) -> Result<()> {
        let mut position = 0;
        self.export(move |offset, data| {
            while position < offset {
                let gap = zeros(offset - position);
                out.write_all(&gap)?;
                position += gap.len() as u64;
            }
            position += data.len() as u64;
            out.write_all(data).and_then(|()| out.flush())
        })
        .await
    }

    /// Creates a sparse file, which gets its name only when it is whole and on disk. Until then it is
    /// `PATH.partial-export`, which the next export to that path reuses.
    pub async fn export_to_file(&self, path: &Path) -> Result<()> {
        let failed = |error| io_error(format_args!("cannot write {}", path.display()), &error);
        let check_free = || match path.symlink_metadata() {
            Ok(_) => Err(Error::new(
                Errno::EEXIST,
                format!("{} exists; remove it, or export elsewhere", path.display()),
            )),
            Err(_) => Ok(()),
        };
        check_free()?;
        let mut partial = path.as_os_str().to_owned();
        partial.push(".partial-export");
        let no_links = OFlags::NOFOLLOW.bits() as i32;
        let file =
            File::options().write(true).create(true).truncate(false).custom_flags(no_links).open(&partial);
        let file = Arc::new(file.map_err(failed)?);
        if matches!(file.try_lock(), Err(fs::TryLockError::WouldBlock)) {
            return Err(Error::new(Errno::EBUSY, format!("another export is writing {}", path.display())));
        }
        let out = file.clone();
        let writing = async {
            check_free()?;
            file.set_len(0).map_err(failed)?;
            self.export(move |offset, data| match data {
                [] => out.set_len(offset).and_then(|()| out.sync_all()),
                _ => out.write_all_at(data, offset),
            })
            .await?;
            check_free()?;
            fs::rename(&partial, path).map_err(failed)
        };
        writing.await.inspect_err(|_| drop(fs::remove_file(&partial)))?;
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
        File::open(folder).and_then(|folder| folder.sync_all()).map_err(failed)
    }

    /// Calls `sink` with each part that is not zeros, in order, and last with the image's size and no data.
    async fn export(
        &self,
        mut sink: impl FnMut(u64, &[u8]) -> io::Result<()> + Send + 'static,
    ) -> Result<()> {
        let (sender, mut parts) = mpsc::channel::<(u64, Extents)>(1);
        let writer = spawn_blocking(move || {
            while let Some((base, extents)) = parts.blocking_recv() {
                extents.iter().try_for_each(|(offset, data)| sink(base + offset, data))?;
            }
            Ok(())
        });
        let size = self.size();
        let objects = self
            .reading(size, |view, is_locked| async move { view.populated(&(0..size), is_locked).await })
            .await?;
        let (mut done, total) = (0, objects.count() * OBJECT_SIZE);
        let read = |object| async move {
            let extents = self.reading(size, |view, is_locked| async move {
                view.range(0, size)?;
                view.extents(0, object, is_locked).await
            });
            extents.await.map(|extents| (object * OBJECT_SIZE, extents))
        };
        // A snapshot that was removed meanwhile must fail the export, whatever the OSDs answered.
        let end = self.reading(size, |view, is_locked| async move {
            view.confirm_all(is_locked).await.map(|()| (size, vec![(0, Bytes::new())]))
        });
        let mut all = std::pin::pin!(
            stream::iter(objects.into_objects()).map(read).buffered(HEAVY).chain(stream::once(end))
        );
        while let Some(part) = all.try_next().await? {
            self.qos.admit(bytes_in(&part.1)).await;
            if sender.send(part).await.is_err() {
                break;
            }
            done = total.min(done + OBJECT_SIZE);
            (self.progress)(done, Some(total));
        }
        drop(sender);
        joined(writer, "cannot write the export").await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_blocks_with_data_are_kept() {
        let mut data = vec![0; 5 * GRAIN + 10];
        for offset in [GRAIN, 3 * GRAIN - 1, 5 * GRAIN + 9] {
            data[offset] = 1;
        }
        let kept: Vec<_> =
            without_zeros(data.into()).iter().map(|(at, part)| (*at as usize, part.len())).collect();
        assert_eq!(kept, [(GRAIN, 2 * GRAIN), (5 * GRAIN, 10)]);
    }
}
