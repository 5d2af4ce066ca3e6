//! `spirula orch`: makes the cluster match a spec, and restarts its OSDs with no outage.

pub mod node;
mod site;

use std::path::PathBuf;

use anyhow::Result;
use clap::Subcommand;
use serde_json::json;
use spirula_orch::rollout::Goal;
use spirula_orch::{Parallelism, Spec, image_name};

use self::site::Waits;
use crate::context::Context;

#[derive(clap::Args)]
pub struct Args {
    /// Prints the plan, and changes nothing
    #[arg(long, global = true)]
    dry_run: bool,
    #[command(flatten)]
    waits: Waits,
    #[command(subcommand)]
    verb: Verb,
}

#[derive(Subcommand)]
enum Verb {
    /// Adds the OSDs that a spec asks for, then updates those that have something to change
    Apply {
        /// The spec, in YAML; - is standard input
        #[arg(short, long, value_name = "FILE")]
        in_file: PathBuf,
    },
    /// Restarts every OSD, in batches that are safe to stop
    Restart {
        #[arg(value_parser = ["osd"])]
        service: String,
        /// The most OSDs to restart at once [default: the last spec's, or 15%]
        #[arg(long, value_name = "N|P%")]
        max: Option<Parallelism>,
        /// Under Docker, the image to move them to
        #[arg(long, value_parser = image_name)]
        image: Option<String>,
    },
}

pub async fn run(context: &Context, args: Args) -> Result<()> {
    let (image, goal) = match args.verb {
        Verb::Apply { in_file } => {
            let spec = Spec::read(if in_file.as_os_str() == "-" { "/dev/stdin".as_ref() } else { &in_file })?;
            (spec.image.clone(), Goal::Apply(spec))
        }
        Verb::Restart { max, image, .. } => (image, Goal::Restart(max)),
    };
    let orchestrator = site::find(context, image, &args.waits).await?;
    orchestrator.platform.require()?;
    if args.dry_run {
        let plan = orchestrator.plan(&goal).await?;
        let mut lines = Vec::from_iter(plan.steps().iter().map(|step| format!("Would {step}")));
        lines.extend((lines.is_empty() && plan.refusal.is_none()).then(|| "Nothing to change".to_owned()));
        lines.extend(plan.notes.iter().map(|note| format!("Note: {note}")));
        context.show(&json!(plan), |_| lines.join("\n"))?;
        return Ok(plan.refusal.map_or(Ok(()), Err)?);
    }
    let outcome = orchestrator.roll_out(&goal).await?;
    drop(orchestrator);
    context.show(&json!(outcome), |_| {
        let restarted: usize = outcome.batches.iter().map(|batch| batch.len()).sum();
        let (created, purged, batches) = (outcome.created.len(), outcome.purged.len(), outcome.batches.len());
        format!(
            "Done. OSDs created: {created}, purged: {purged}, restarted: {restarted}, in {batches} batches"
        )
    })
}
