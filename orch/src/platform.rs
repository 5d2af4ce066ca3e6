//! What runs a cluster's OSDs. A platform only acts: what is safe to do is decided before it is asked.

use std::collections::BTreeMap;

use spirula_ops::Error;
use spirula_osdmap::OsdId;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Deployed {
    pub is_running: bool,
    /// Whether a restart would put it on another program or image.
    pub is_outdated: bool,
}

/// Each action may be repeated, and one that was cut short is finished by the next. A caller that needs the map to
/// show the result must wait for that itself.
pub trait Platform {
    fn max_osds(&self) -> usize;

    /// Every OSD that the platform runs, or could start.
    fn osds(&self) -> impl Future<Output = Result<BTreeMap<OsdId, Deployed>, Error>>;

    /// Makes an OSD with an empty store and this text as its keyring, which will join `host`, and starts it.
    fn create(&self, osd: OsdId, host: &str, keyring: &str) -> impl Future<Output = Result<(), Error>>;

    fn start(&self, osd: OsdId) -> impl Future<Output = Result<(), Error>>;

    /// Stops an OSD cleanly, and returns once it has exited. The platform does not restart it by itself.
    fn stop(&self, osd: OsdId) -> impl Future<Output = Result<(), Error>>;

    /// Stops an OSD, and starts it on the wanted program or image.
    fn restart(&self, osd: OsdId) -> impl Future<Output = Result<(), Error>>;

    /// Deletes a stopped OSD, and its store.
    fn remove(&self, osd: OsdId) -> impl Future<Output = Result<(), Error>>;

    /// Where an operator finds an OSD's log: a file's path, or a command to run.
    fn log_of(&self, osd: OsdId) -> String;
}
