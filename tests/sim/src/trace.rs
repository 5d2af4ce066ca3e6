//! Short forms of requests, replies and model states, for traces and failure reports.

use std::fmt::{self, Debug, Display, Formatter};

use spirula_ops::{ObjectRequest, Reply};
use spirula_osdmap::{OsdId, OsdMap};
use spirula_pg::PeerMessage;

use crate::model::{Body, Object};

const MAX_ITEM: usize = 500;

pub struct Short<'a, T>(pub &'a T);

fn clipped(item: &impl Debug) -> String {
    let mut text = format!("{item:?}");
    if text.len() > MAX_ITEM {
        text.truncate(text.floor_char_boundary(MAX_ITEM));
        text.push('…');
    }
    text
}

impl Display for Short<'_, ObjectRequest> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let request = self.0;
        write!(f, "{}", request.object)?;
        if let Some(snap) = request.at_snap {
            write!(f, "@{snap}")?;
        }
        if request.snap_context.seq.0 > 0 {
            write!(f, " under {}{:?}", request.snap_context.seq, request.snap_context.snaps)?;
        }
        for step in &request.steps {
            write!(f, " | {}{}", clipped(&step.op), if step.may_fail { "?" } else { "" })?;
        }
        Ok(())
    }
}

impl Display for Short<'_, Reply> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "v{}", self.0.version)?;
        self.0.outputs.iter().try_for_each(|output| write!(f, " | {}", clipped(output)))?;
        self.0.error.iter().try_for_each(|error| write!(f, " | errno {} {error}", error.errno.0))
    }
}

impl Display for Short<'_, Body> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Body { data, xattrs, omap, omap_header, mtime } = self.0;
        let text = clipped(&bytes::Bytes::copy_from_slice(data));
        write!(f, "{} bytes {text}, xattrs {xattrs:?}, omap {omap:?}, ", data.len())?;
        write!(f, "header {omap_header:?}, mtime {mtime}")
    }
}

impl Display for Short<'_, Object> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Object { head, clones, seq, watchers } = self.0;
        match head {
            Some(body) => write!(f, "{}", Short(&**body))?,
            None => write!(f, "no head")?,
        }
        write!(f, ", seq {seq}, watchers {watchers:?}")?;
        clones.iter().try_for_each(|clone| {
            write!(f, "\n  clone {} for {:?}: {}", clone.id, clone.snaps, Short(&*clone.body))
        })
    }
}

impl Display for Short<'_, OsdMap> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let map = self.0;
        let set = |set: &[Option<OsdId>]| {
            set.iter()
                .map(|osd| osd.map_or("-".into(), |osd| osd.0.to_string()))
                .collect::<Vec<_>>()
                .join(",")
        };
        write!(f, "epoch {}:", map.epoch)?;
        for (id, osd) in &map.osds {
            let state = if osd.up { "up" } else { ["down", "stopped"][usize::from(osd.stopped)] };
            write!(f, " {}:{state}{}/thru{}", id.0, if osd.is_in() { "" } else { "/out" }, osd.up_thru)?;
        }
        for (pg, mapping) in
            map.pools.values().flat_map(|pool| pool.pgs()).filter_map(|pg| Some((pg, map.mapping(pg)?)))
        {
            write!(f, "; {pg} up {} acting {}", set(&mapping.up), set(&mapping.acting))?;
        }
        Ok(())
    }
}

impl Display for Short<'_, PeerMessage> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "{}{}", self.0.kind(), clipped(self.0).trim_start_matches("PeerMessage"))
    }
}
