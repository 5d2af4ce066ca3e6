//! All that a name may do, worked out once for each connection.

use std::collections::BTreeMap;

use spirula_config::{Name, Role};
use spirula_ops::{Errno, Error};

use crate::{Access, Caps, Service};

/// Capabilities as they were written, by `mon`, `mgr` and `osd`.
pub type CapTexts = BTreeMap<String, String>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rights {
    pub name: Name,
    pub mon: Access,
    pub mgr: Access,
    pub osd: Caps,
}

impl Rights {
    /// Capabilities that this release cannot parse allow nothing. A later release may have stored such a text.
    pub fn new(name: Name, texts: &CapTexts) -> Self {
        let caps = |service: Service| {
            let text = texts.get(&service.to_string())?;
            Some(Caps::parse(service, text).unwrap_or_else(|_| Caps::none(service)))
        };
        let (by_role, osd) = match name.role {
            Role::Mon => (Access::ALL, Some(Caps::allowing(Service::Osd, Access::ALL))),
            Role::Mgr => (Access::READ | Access::WRITE | Access::SERVE, caps(Service::Osd)),
            Role::Osd => (Access::READ, caps(Service::Osd)),
            Role::Client => (Access::NONE, caps(Service::Osd)),
        };
        let mon = by_role | caps(Service::Mon).map_or(Access::NONE, |caps| caps.everywhere());
        // Ceph's monitors answer `status` and `df`, so a key with no mgr capabilities uses its mon ones there.
        let mgr = caps(Service::Mgr).map_or(mon, |caps| by_role | caps.everywhere());
        Self { name, mon, mgr, osd: osd.unwrap_or_else(|| Caps::none(Service::Osd)) }
    }

    /// The error for a request that is not allowed. `what` completes the sentence "NAME may not".
    pub fn refusal(&self, errno: Errno, what: &str, service: Service, needed: Access) -> Error {
        let name = &self.name;
        let cure = format!("that takes {service} 'allow {needed}', which `spirula auth caps` can give");
        Error::new(errno, format!("permission denied: {name} may not {what}; {cure}"))
    }
}
