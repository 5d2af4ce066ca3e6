//! Reads and changes an inode's attributes and xattrs.

use bytes::Bytes;
use spirula_fs_class::growth;
use spirula_fs_class::inode::{self, XATTR_PREFIX, XattrChange, object_name, xattr_key};

use crate::backoff::retry_while_busy;
use crate::data::CAPABILITY_XATTR;
use crate::errno::EXDEV;
use crate::objects::still_there;
use crate::{Attributes, Errno, Error, FileSystem, IfFull, Ino, Inode, Result, now};

/// The namespaces that xattrs may have. `system.` is left out, since an ACL that is stored and not enforced would
/// mislead.
const XATTR_NAMESPACES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];

fn check_namespace(name: &[u8]) -> Result<()> {
    if XATTR_NAMESPACES.iter().any(|prefix| name.starts_with(prefix)) {
        return Ok(());
    }
    Err(Error::new(Errno::EOPNOTSUPP, "an xattr's name starts with user., trusted. or security."))
}

impl FileSystem {
    /// The inode, with the effect of this mount's writes, whether or not they are stored yet.
    pub async fn attributes(&self, ino: Ino) -> Result<Inode> {
        still_there(self.0.in_use.pin(ino).refresh(self, ino).await)
    }

    pub async fn set_attributes(&self, ino: Ino, wanted: Attributes) -> Result<Inode> {
        let file = self.0.in_use.pin(ino);
        // Pending writes are stored first, since one that was stored later would set the times again.
        file.drain(self, ino).await?;
        let set = |wanted: Attributes| self.change(ino, inode::SET_ATTRIBUTES, &(wanted, now()), IfFull::Try);
        let change = retry_while_busy(|| async {
            let size = match (set(wanted.clone()).await, wanted.size) {
                (Err(error), Some(size)) if error.errno == EXDEV => size,
                (outcome, _) => return outcome,
            };
            // A reservation must end first. Its bytes could arrive after the truncation, and those of a dead mount
            // would show once the file grew.
            self.end_abandoned_reservation(ino).await?;
            let unreserved = self.0.objects.0.allows_reservations().then(|| growth::EXPECT.op(&(None, None)));
            self.0.intents.cut(self, ino, size, unreserved).await?;
            set(Attributes { size: None, ..wanted.clone() }).await
        });
        still_there(if wanted.size.is_some() {
            file.resize(change).await
        } else {
            file.observe(change).await
        })
    }

    pub async fn xattr(&self, ino: Ino, name: &[u8]) -> Result<Bytes> {
        check_namespace(name)?;
        let value = if self.0.cache.inode(ino).is_some_and(|inode| inode.xattrs == 0) {
            None
        } else {
            self.0.in_use.pin(ino).ensure_object(self, ino).await?;
            still_there(self.0.objects.value(ino, xattr_key(name)).await)?
        };
        value.ok_or_else(|| Error::new(Errno::ENODATA, "there is no such xattr"))
    }

    pub async fn xattr_names(&self, ino: Ino) -> Result<Vec<Bytes>> {
        self.0.in_use.pin(ino).ensure_object(self, ino).await?;
        let entries = still_there(self.0.objects.entries(&object_name(ino, 0), XATTR_PREFIX).await)?;
        Ok(entries.into_iter().map(|(key, _)| key.slice(XATTR_PREFIX.len()..)).collect())
    }

    /// `exists` says whether the xattr must exist already, or must not.
    pub async fn set_xattr(&self, ino: Ino, name: &[u8], value: &[u8], exists: Option<bool>) -> Result<()> {
        self.change_xattr(ino, name, Some(Bytes::copy_from_slice(value)), exists).await
    }

    pub async fn remove_xattr(&self, ino: Ino, name: &[u8]) -> Result<()> {
        self.change_xattr(ino, name, None, Some(true)).await
    }

    async fn change_xattr(
        &self,
        ino: Ino,
        name: &[u8],
        value: Option<Bytes>,
        exists: Option<bool>,
    ) -> Result<()> {
        check_namespace(name)?;
        let file = self.0.in_use.pin(ino);
        if name == CAPABILITY_XATTR {
            // Pending writes are stored first, since one that was stored later would remove the capability.
            file.drain(self, ino).await?;
        }
        file.ensure_object(self, ino).await?;
        let if_full = if value.is_some() { IfFull::Fail } else { IfFull::Try };
        let change = XattrChange { name: Bytes::copy_from_slice(name), value, exists, time: now() };
        still_there(self.change(ino, inode::CHANGE_XATTR, &change, if_full).await)
    }
}
