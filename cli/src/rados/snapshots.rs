//! Commands on a pool's snapshots.

use anyhow::{Context as _, Result};
use serde_json::json;
use spirula_client::{CloneInfo, Pool, SnapId};

use super::text::{printable, to_json};
use super::{Word, about};
use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Takes a snapshot of the pool
    Mksnap { snapshot: String },
    /// Removes a snapshot of the pool
    Rmsnap { snapshot: String },
    /// Lists the pool's snapshots
    Lssnap,
    /// Makes an object what it was at a snapshot
    Rollback { object: Word, snapshot: String },
    /// Lists the clones that snapshots keep of an object
    Listsnaps { object: Word },
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        let info = pool.info()?;
        match self {
            Self::Mksnap { snapshot } => {
                let id = pool.create_snap(&snapshot).await?;
                note!(
                    "Warning: `rbd snap create` is refused in this pool until its pool snapshots are removed"
                );
                let done = format!("created pool {} snap {snapshot}", info.name);
                context.show(&json!({"id": id, "name": snapshot}), |_| done)
            }
            Self::Rmsnap { snapshot } => {
                let id = pool.snap_named(&snapshot).await?;
                pool.remove_snap(&snapshot).await?;
                let done = format!("removed pool {} snap {snapshot}", info.name);
                context.show(&json!({"id": id, "name": snapshot}), |_| done)
            }
            Self::Lssnap => {
                let named = || info.snaps.iter().filter(|(_, snap)| !snap.name.is_empty());
                let answer = named()
                    .map(|(id, snap)| json!({"id": id, "name": snap.name, "stamp": snap.taken.to_iso()}));
                let line = |(id, snap): (_, &spirula_client::Snap)| {
                    format!("{id}\t{}\t{}\n", printable(snap.name.as_bytes()), snap.taken.to_iso())
                };
                context.show(&answer.collect(), |_| {
                    format!("{}{} snaps", named().map(line).collect::<String>(), named().count())
                })
            }
            Self::Rollback { object, snapshot } => {
                let id = pool.snap_named(&snapshot).await?;
                pool.rollback(&object, id).await.with_context(|| about(pool, &object))?;
                let done = format!("rolled back {} to snapshot {snapshot}", about(pool, &object));
                context.show(&json!({"id": id, "name": snapshot}), |_| done)
            }
            Self::Listsnaps { object } => {
                let clones = pool.list_snaps(&object).await.with_context(|| about(pool, &object))?;
                let snap = |id: &SnapId| json!({"id": id, "name": info.snaps.get(id).map(|snap| &snap.name)});
                let describe = |clone: &CloneInfo| {
                    let snapshots: Vec<_> = clone.snaps.iter().map(snap).collect();
                    json!({"id": clone.id.map_or(json!("head"), |id| json!(id)), "snapshots": snapshots, "size": clone.size})
                };
                let answer = json!({"name": to_json(&object.0), "clones": clones.iter().map(describe).collect::<Vec<_>>()});
                let rows: String = clones.iter().map(clone_row).collect();
                context.show(&answer, |_| format!("{object}:\ncloneid\tsnaps\tsize\n{rows}"))
            }
        }
    }
}

fn clone_row(clone: &CloneInfo) -> String {
    let snaps: Vec<_> = clone.snaps.iter().map(SnapId::to_string).collect();
    let snaps = if snaps.is_empty() { "-".to_owned() } else { snaps.join(",") };
    format!("{}\t{snaps}\t{}\n", clone.id.map_or_else(|| "head".to_owned(), |id| id.to_string()), clone.size)
}
