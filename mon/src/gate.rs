//! Keeps monitors of older releases away from a log that they would misread.

use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};

use spirula_osdmap::Release;

/// The oldest release that can read all that this monitor has stored. Clones share the value.
///
/// It rises when the entry that raises the map's `required_release` is stored, and not only when it is committed: an
/// older monitor would store that very entry without the fields that it does not know.
#[derive(Clone, Default)]
pub(crate) struct Gate(Arc<AtomicU16>);

impl Gate {
    pub fn required(&self) -> Release {
        Release(self.0.load(Ordering::SeqCst))
    }

    pub fn raise(&self, release: Release) {
        self.0.fetch_max(release.0, Ordering::SeqCst);
    }

    /// Checks the release that another monitor has announced, where 0 means release 1. The error completes a sentence
    /// that begins with that monitor's name.
    pub fn admit(&self, announced: u32) -> Result<(), String> {
        let (release, required) = (announced.max(1), self.required());
        if release < required.0.into() {
            return Err(format!(
                "runs release {release}, but the cluster requires release {required}; upgrade it"
            ));
        }
        Ok(())
    }
}
