//! The privileges that a file loses when it is written.

use spirula_client::Op;
use spirula_fs_class::inode::{self, XattrChange};

use crate::{Attributes, Time};

pub(crate) const CAPABILITY_XATTR: &[u8] = b"security.capability";

/// What a write revokes. The ops go in the request that records the write, because another mount may have set the
/// privileges at any time before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Revoke {
    #[default]
    Nothing,
    Capability,
    CapabilityAndSetIds,
}

impl Revoke {
    pub fn ops(self, time: Time) -> impl Iterator<Item = Op> {
        let capability = XattrChange { name: CAPABILITY_XATTR.into(), value: None, exists: None, time };
        let set_ids = Attributes { drop_privileges: true, ..Attributes::default() };
        let capability = (self >= Self::Capability).then(|| inode::CHANGE_XATTR.op(&capability));
        let set_ids = (self >= Self::CapabilityAndSetIds).then(|| inode::SET_ATTRIBUTES.op(&(set_ids, time)));
        capability.into_iter().chain(set_ids)
    }
}
