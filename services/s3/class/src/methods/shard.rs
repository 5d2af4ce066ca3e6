//! An index shard as a method sees it: its header, who may use it, and its counts.

use spirula_cls::{Errno, Error, Object, Registry, Wire};
use spirula_ops::limits::MAX_OBJECT_SIZE;

use super::{check_format, keys};
use crate::index::{self, MAX_KEY, Target};
use crate::records::{Details, Identity, Sequence, Settings, ShardHeader};
use crate::{FORMAT, Refusal};

pub(super) fn register(registry: &mut Registry) {
    registry
        .writer(index::CREATE_SHARD, create)
        .writer(index::CONFIGURE, configure)
        .writer(index::COUNT_INLINE, |object, ()| Shard::load(object)?.count_inline())
        .reader(index::HEADER, |object, ()| Ok(Shard::load(object)?.header));
}

pub(super) struct Shard<'call, 'host> {
    pub object: &'call mut Object<'host>,
    pub header: ShardHeader,
}

impl<'call, 'host> Shard<'call, 'host> {
    /// Loads a shard, also of a bucket that is closed or deleted, since its blobs still have readers and collectors.
    pub fn load(object: &'call mut Object<'host>) -> Result<Self, Error> {
        let header = ShardHeader::decode(object.omap_header()?)?;
        check_format(header.format)?;
        Ok(Self { object, header })
    }

    pub fn open(object: &'call mut Object<'host>) -> Result<Self, Error> {
        let shard = Self::load(object)?;
        if shard.header.settings.closed { Err(Refusal::Closed.into()) } else { Ok(shard) }
    }

    /// Opens a shard for a request that only the bucket's owner may make.
    pub fn as_owner(object: &'call mut Object<'host>, target: &Target) -> Result<Self, Error> {
        let shard = Self::open(object)?;
        if !shard.is_owner(&target.caller) {
            return Err(Refusal::AccessDenied.into());
        }
        if !(1..=MAX_KEY).contains(&target.key.len()) {
            return Err(Error::new(Errno::EINVAL, format!("a key takes 1 to {MAX_KEY} bytes")));
        }
        Ok(shard)
    }

    pub fn is_owner(&self, caller: &Option<String>) -> bool {
        caller.as_ref() == Some(&self.header.identity.owner)
    }

    pub fn may_list(&self, caller: &Option<String>) -> bool {
        self.header.settings.public || self.is_owner(caller)
    }

    /// The next sequence number. It is at least the present time, so that a version id from a deleted bucket names
    /// nothing in a new one of the same name.
    pub fn next_sequence(&mut self) -> Sequence {
        self.header.last_sequence = (self.header.last_sequence + 1).max(self.object.now().0);
        self.header.last_sequence
    }

    pub fn details(&mut self, sequence: Sequence) -> Result<Details, Error> {
        let details = self.object.omap_get_as(keys::details(sequence))?;
        details.ok_or_else(|| Error::new(Errno::EIO, "an entry of the bucket's index has lost its details"))
    }

    pub fn has_room_inline(&self, bytes: u64) -> bool {
        self.header.inline_bytes + bytes <= self.header.identity.inline_budget.min(MAX_OBJECT_SIZE)
    }

    /// Sets the shard's size to the bytes of its inline bodies, as a hole with no data. A pool's usage and quota count
    /// objects' sizes and not their omap, so they would miss those bodies otherwise.
    pub fn count_inline(&mut self) -> Result<(), Error> {
        let size = self.header.inline_bytes.min(MAX_OBJECT_SIZE);
        if self.object.stat()?.size != size {
            // The object is emptied first, so that the OSD has no partial stripe to encode again.
            self.object.truncate(0)?;
            self.object.truncate(size)?;
        }
        Ok(())
    }

    /// Stores the header. This never makes the shard longer, which a full pool would refuse even for a delete.
    pub fn save(mut self) -> Result<(), Error> {
        if self.object.stat()?.size > self.header.inline_bytes {
            self.count_inline()?;
        }
        self.object.set_omap_header(self.header.encode())
    }
}

/// Creates a shard. No other method does, so a late request cannot bring back a shard of a deleted bucket.
fn create(object: &mut Object, identity: Identity) -> Result<(), Error> {
    object.create(true)?;
    let (last_sequence, used, reserved, delete_markers, inline_bytes) = Default::default();
    let (format, settings) = (FORMAT, Settings::INITIAL);
    let header = ShardHeader {
        format,
        identity,
        settings,
        last_sequence,
        used,
        reserved,
        delete_markers,
        inline_bytes,
    };
    Shard { object, header }.save()
}

fn configure(object: &mut Object, settings: Settings) -> Result<bool, Error> {
    let mut shard = Shard::load(object)?;
    let empty = shard.header.is_empty();
    if settings.revision > shard.header.settings.revision {
        shard.header.settings = settings;
        shard.save()?;
    }
    Ok(empty)
}
