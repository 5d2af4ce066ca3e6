//! `spirula rbd snap`.

use anyhow::{Context as _, Result};
use serde_json::{Value, json};
use spirula_config::format_size;
use spirula_rbd::{SnapState, Snapshot};

use super::session::Session;
use super::spec::{Named, Spec, invalid};
use crate::text::table;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Takes a snapshot, also of an image that is being served
    #[command(alias = "add")]
    Create(Named),
    /// Lists an image's snapshots
    #[command(alias = "list")]
    Ls(Named),
    /// Gives the image a snapshot's size and contents, and fences the guests that have it open
    #[command(alias = "revert")]
    Rollback(Named),
    /// Removes a snapshot that has no clones
    #[command(alias = "remove")]
    Rm(Named),
    /// Removes all of an image's snapshots that are not protected
    Purge(Named),
    /// Keeps a snapshot from being removed; cloning does not need this
    Protect(Named),
    /// Lets a snapshot be removed again
    Unprotect(Named),
    /// Renames a snapshot
    Rename {
        #[arg(value_name = "POOL/IMAGE@OLD")]
        source: String,
        #[arg(value_name = "POOL/IMAGE@NEW")]
        dest: String,
    },
}

pub async fn run(session: &Session<'_>, command: Command) -> Result<()> {
    let spec = &match &command {
        Command::Create(named)
        | Command::Ls(named)
        | Command::Rollback(named)
        | Command::Rm(named)
        | Command::Purge(named)
        | Command::Protect(named)
        | Command::Unprotect(named) => session.spec(named)?,
        Command::Rename { source, .. } => session.parts.resolve(Some(source))?,
    };
    let images = session.images(&spec.pool).await?;
    match command {
        Command::Create(_) => {
            let name = spec.snapshot()?;
            session.with_image(spec, None, async |image| image.create_snapshot(name).await).await?;
        }
        Command::Ls(_) => list(session, &images.info(spec.whole_image()?).await?.header.snapshots)?,
        Command::Rollback(_) => {
            let name = spec.snapshot()?;
            session.with_image(spec, None, async |image| image.rollback(name).await).await?;
        }
        Command::Rm(_) => images.remove_snapshot(&spec.image, spec.snapshot()?).await?,
        Command::Purge(_) => {
            let mut outcome = Ok(());
            for snapshot in images.info(spec.whole_image()?).await?.header.snapshots {
                outcome = outcome.and(images.remove_snapshot(&spec.image, &snapshot.name).await);
            }
            outcome.context("some snapshots are left")?;
        }
        Command::Protect(_) => images.protect_snapshot(&spec.image, spec.snapshot()?, true).await?,
        Command::Unprotect(_) => images.protect_snapshot(&spec.image, spec.snapshot()?, false).await?,
        Command::Rename { dest, .. } => {
            let dest = Spec::parse(&dest, &spec.pool);
            if (&dest.pool, &dest.image) != (&spec.pool, &spec.image) {
                return Err(invalid("both snapshots must be of the same image"));
            }
            images.rename_snapshot(&spec.image, spec.snapshot()?, dest.snapshot()?).await?;
        }
    }
    Ok(())
}

/// Whether a snapshot is protected, as text, because Ceph's `rbd` gives it as text even in JSON.
pub fn protected(snapshot: &Snapshot) -> String {
    (snapshot.state == SnapState::Protected).to_string()
}

fn list(session: &Session<'_>, snapshots: &[Snapshot]) -> Result<()> {
    let describe = |snapshot: &Snapshot| {
        let Snapshot { id, name, size, taken, .. } = snapshot;
        json!({"id": id, "name": name, "size": size, "protected": protected(snapshot), "timestamp": taken.to_iso()})
    };
    let row = |Snapshot { id, name, size, taken, state, .. }: &Snapshot| {
        let state = match state {
            SnapState::Plain => "",
            SnapState::Protected => "yes",
            SnapState::Removing => "(partly removed)",
        };
        [id.to_string(), name.clone(), format_size(*size), state.into(), taken.to_iso()]
    };
    session.context.show(&snapshots.iter().map(describe).collect::<Value>(), |_| match snapshots {
        [] => String::new(),
        _ => table(["SNAPID", "NAME", "SIZE", "PROTECTED", "TIMESTAMP"], snapshots.iter().map(row)),
    })
}
