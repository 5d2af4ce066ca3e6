//! `spirula node`: takes hosts away for maintenance.

use std::collections::BTreeSet;

use anyhow::Result;
use clap::Subcommand;
use serde_json::{Value, json};
use spirula_client::internal::Admin;
use spirula_commands::{NodeBudgets, NodeCordon};

use super::site::{self, Waits};
use crate::context::Context;
use crate::text;

#[derive(Subcommand)]
pub enum Command {
    #[command(about = NodeCordon::SPEC.help)]
    Cordon { host: String },
    /// Cordons a host, waits until its budget allows and stopping is safe, and stops its OSDs
    Drain {
        host: String,
        /// Only wait for permission, and let the caller stop the OSDs, within two minutes
        #[arg(long)]
        no_stop: bool,
        #[command(flatten)]
        waits: Waits,
    },
    /// Lifts the cordon, and starts the host's OSDs again
    Uncordon { host: String },
    /// Shows the disruption budgets; with -f yaml or json, as Kubernetes PodDisruptionBudgets
    Budgets,
}

pub async fn run(context: &Context, command: Command) -> Result<()> {
    let ask = async |command: Value| {
        anyhow::Ok(Admin::from_config(&context.config()?)?.command(&command).await?.data)
    };
    let (host, state, osds, what) = match command {
        Command::Budgets => {
            return context.show(&ask(NodeBudgets {}.to_json()).await?, text::budgets);
        }
        Command::Cordon { host } => {
            ask(NodeCordon { host: host.as_str().into() }.to_json()).await?;
            (host, "cordoned", BTreeSet::new(), "")
        }
        Command::Drain { host, no_stop: true, waits } => {
            let osds = site::find(context, None, &waits).await?.evict(&host).await?;
            (host, "cordoned", osds, "you may now stop")
        }
        Command::Drain { host, waits, .. } => {
            let osds = site::find(context, None, &waits).await?.drain(&host).await?;
            (host, "drained", osds, "stopped")
        }
        Command::Uncordon { host } => {
            let osds = site::find(context, None, &Waits::default()).await?.uncordon(&host).await?;
            (host, "uncordoned", osds, "started")
        }
    };
    context.show(&json!({"host": host, "state": state, "osds": osds}), |_| match osds.is_empty() {
        true => format!("{host} is {state}"),
        false => format!(
            "{host} is {state}; {what} {}",
            Vec::from_iter(osds.iter().map(ToString::to_string)).join(", ")
        ),
    })
}
