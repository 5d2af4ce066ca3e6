//! Keeps each OSD under the host that its disk is in.

use spirula_ops::Error;
use spirula_ops::mon::Boot;
use spirula_osdmap::{Level, OsdId};
use tracing::{info, warn};

use crate::commands::{check_name, ensure_bucket};
use crate::draft::Draft;

/// Adds the OSD's host to the tree if it is new. It goes under `parent` unless the OSD names a rack or a zone.
pub(crate) fn ensure_host(draft: &mut Draft, boot: &Boot, parent: Option<&str>) -> Result<(), Error> {
    check_name("host", &boot.host)?;
    let mut named = None;
    if !draft.map.tree.buckets.contains_key(&boot.host) {
        for (level, name) in [(Level::Zone, &boot.zone), (Level::Rack, &boot.rack)] {
            if let Some(name) = name {
                ensure_bucket(draft, name, level, named)?;
                named = Some(name.as_str());
            }
        }
    }
    // This call also refuses a host name that belongs to a rack or a zone.
    ensure_bucket(draft, &boot.host, Level::Host, named.or(parent))
}

/// Moves a known OSD to the host that it boots on. The caller has checked that it is in the map.
pub(crate) fn update_on_boot(draft: &mut Draft, boot: &Boot) -> Result<(), Error> {
    let (id, old) = (boot.osd, draft.map.osds[&boot.osd].host.clone());
    if draft.records.overridden_hosts.get(&id) == Some(&boot.host) {
        return Ok(());
    }
    if boot.host != old {
        if !boot.update_location {
            warn!("{id} runs on {:?}, but stays under {old}; `spirula osd crush move` moves it", boot.host);
            return Ok(());
        }
        // A new host goes under the old one's parent. A host that was only renamed would otherwise leave its rack, and
        // pools that place by rack would stop using it.
        let parent = draft.map.tree.buckets.get(&old).and_then(|bucket| bucket.parent.clone());
        ensure_host(draft, boot, parent.as_deref())?;
        draft.osd_mut(id).host.clone_from(&boot.host);
        info!("{id} boots on {}, so it moves there from {old}", boot.host);
    }
    forget_override(draft, id);
    Ok(())
}

/// Moves an OSD for an operator. It stays there for as long as it boots on the host that it is on today.
pub(crate) fn override_host(draft: &mut Draft, id: OsdId, host: &str) {
    let old = std::mem::replace(&mut draft.osd_mut(id).host, host.to_owned());
    if draft.records_mut().overridden_hosts.entry(id).or_insert(old) == host {
        forget_override(draft, id);
    }
}

pub(crate) fn forget_override(draft: &mut Draft, id: OsdId) {
    draft.records_mut().overridden_hosts.remove(&id);
}
