//! The space that an image and each of its snapshots take.

use futures::{StreamExt, TryStreamExt, stream};
use spirula_client::{Errno, Pool, Result};
use spirula_rbd_class::header::{MAX_SIZE, Snapshot};

use crate::Images;
use crate::batch::{LIGHT, except};
use crate::objects::objects_in;

#[derive(Clone, Debug)]
pub struct Usage {
    /// The snapshot, or `None` for the image as it is now.
    pub snapshot: Option<Snapshot>,
    pub provisioned: u64,
    /// The sizes of the objects that changed since the snapshot before. A parent's are not counted.
    pub used: u64,
}

impl Images {
    /// A row for each snapshot, oldest first, and then one for the image.
    pub async fn usage(&self, name: &str) -> Result<Vec<Usage>> {
        let (object, header) = self.header_of(name).await?;
        let data = self.pool.cluster().pool_by_id(header.meta.data_pool).await?;
        let row = |snapshot, provisioned| Usage { snapshot, provisioned, used: 0 };
        let snapshots = header.snapshots.iter().map(|snapshot| row(Some(snapshot.clone()), snapshot.size));
        let mut rows: Vec<_> = snapshots.chain([row(None, header.meta.size)]).collect();

        let objects = object.marked(objects_in(&(0..MAX_SIZE))).await?.into_objects();
        let measure = |number| versions(&data, object.data_name(number), &header.snapshots);
        let mut measured = stream::iter(objects).map(measure).buffer_unordered(LIGHT);
        while let Some(versions) = measured.try_next().await? {
            versions.into_iter().for_each(|(row, size)| rows[row].used += size);
        }
        Ok(rows)
    }
}

/// For each version of an object, the first row that shows it, and its size.
async fn versions(data: &Pool, name: String, snapshots: &[Snapshot]) -> Result<Vec<(usize, u64)>> {
    let mut found = Vec::new();
    let mut first = 0;
    for version in except(Errno::ENOENT, data.list_snaps(&name).await)?.unwrap_or_default() {
        if let Some(id) = version.id {
            let row = snapshots.iter().position(|snapshot| version.snaps.contains(&snapshot.id));
            found.extend(row.map(|row| (row, version.size)));
            first = snapshots.partition_point(|snapshot| snapshot.id <= id);
            continue;
        }
        // Of the snapshots after the last clone, those from before the object was created do not show it.
        let mut last = snapshots.len();
        while first < last {
            let middle = first.midpoint(last);
            match except(Errno::ENOENT, data.at_snap(snapshots[middle].id).stat(&name).await)? {
                Some(_) => last = middle,
                None => first = middle + 1,
            }
        }
        found.push((first, version.size));
    }
    Ok(found)
}
