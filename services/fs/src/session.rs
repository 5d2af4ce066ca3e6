//! A mount's membership: joining, renewing, watching the others, and taking inode numbers.

use std::collections::BTreeMap;
use std::ops::Range;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use spirula_fs_class::FORMAT;
use spirula_fs_class::journal::{self, Mount};

use crate::objects::Objects;
use crate::{Errno, Error, Ino, MountId, Result, Settings};

pub(crate) const HEARTBEAT: Duration = Duration::from_millis(500);
/// How many of our heartbeats an overdue mount gets to renew before it is evicted. After an outage of the cluster every
/// mount is overdue, though none has died.
pub(crate) const HEARTBEATS_OF_GRACE: u32 = 6;
const INOS_AT_A_TIME: u32 = 4096;

pub(crate) struct Session {
    objects: Objects,
    /// The journal's count of joins when this mount joined, or `None` if there were other mounts already.
    joined_alone_as: Option<u64>,
    timeout: Duration,
    renewed: Mutex<Instant>,
    /// The overdue mounts, each with the number of heartbeats in a row that have found it so.
    overdue: Mutex<BTreeMap<MountId, (Mount, u32)>>,
    inos: tokio::sync::Mutex<Range<u64>>,
}

pub(crate) struct Sharing {
    pub asked: Instant,
    pub alone: bool,
    pub ever_shared: bool,
}

impl Session {
    pub async fn join(objects: Objects, Settings { place, timeout }: Settings) -> Result<Self> {
        let renewed = Instant::now().into();
        let (head, others) = objects.journal(journal::JOIN, &(FORMAT, place, timeout)).await?;
        Ok(Self {
            objects,
            joined_alone_as: (!others).then_some(head.joins),
            timeout,
            renewed,
            overdue: Mutex::default(),
            inos: (0..0).into(),
        })
    }

    pub fn joined_others(&self) -> bool {
        self.joined_alone_as.is_none()
    }

    /// Whether this mount has not renewed for so long that others may have fenced it without its knowing.
    pub fn has_lapsed(&self) -> bool {
        self.renewed.lock().elapsed() > self.timeout
    }

    pub async fn heartbeat(&self) -> Result<Sharing> {
        let (me, asked) = (self.objects.0.id(), Instant::now());
        if asked.saturating_duration_since(*self.renewed.lock()) >= self.timeout / 8 {
            self.objects.journal(journal::RENEW, &()).await?;
            *self.renewed.lock() = asked;
        }
        let status = self.objects.journal(journal::STATUS, &()).await?;
        let mut overdue = self.overdue.lock();
        let before = std::mem::take(&mut *overdue);
        for mount in status.mounts.iter().filter(|mount| mount.id != me && status.is_overdue(mount)) {
            let earlier = before.get(&mount.id).filter(|(seen, _)| seen.renewed == mount.renewed);
            overdue.insert(mount.id, (mount.clone(), earlier.map_or(0, |(_, count)| *count) + 1));
        }
        let alone = matches!(&status.mounts[..], [only] if only.id == me);
        Ok(Sharing { asked, alone, ever_shared: self.joined_alone_as != Some(status.head.joins) })
    }

    /// The mounts whose grace has run out.
    pub fn take_silent(&self) -> Vec<Mount> {
        let mut overdue = self.overdue.lock();
        overdue
            .extract_if(.., |_, (_, count)| *count > HEARTBEATS_OF_GRACE)
            .map(|(_, (mount, _))| mount)
            .collect()
    }

    /// Fences a mount and adopts its intents. Fencing comes first, so that a mount which is gone from the journal can
    /// never write again.
    pub async fn evict(&self, mount: MountId) -> Result<()> {
        if mount == self.objects.0.id() {
            return Err(Error::new(Errno::EINVAL, "a mount cannot evict itself"));
        }
        self.objects.0.fence(mount).await?;
        self.objects.journal(journal::ADOPT, &mount).await
    }

    pub async fn leave(&self) -> Result<()> {
        self.objects.journal(journal::LEAVE, &()).await
    }

    pub async fn mounts(&self) -> Result<Vec<MountId>> {
        Ok(self.objects.journal(journal::STATUS, &()).await?.mounts.iter().map(|mount| mount.id).collect())
    }

    pub async fn new_ino(&self) -> Result<Ino> {
        let mut inos = self.inos.lock().await;
        loop {
            if let Some(number) = inos.next() {
                return Ok(Ino(number));
            }
            let Ino(first) = self.objects.journal(journal::ALLOCATE, &INOS_AT_A_TIME).await?;
            *inos = first..first.saturating_add(INOS_AT_A_TIME.into());
        }
    }
}
