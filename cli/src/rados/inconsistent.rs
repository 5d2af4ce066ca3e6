//! Lists what scrubs have found and not repaired. The answers are JSON, as Ceph's are.

use anyhow::Result;
use serde_json::Value;
use spirula_client::Cluster;
use spirula_commands::{PgFilter, PgListInconsistentObj, PgLsByPool, parse_pg};
use spirula_ops::PgState;

use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Lists the PGs of a pool that have inconsistent objects
    ListInconsistentPg {
        #[arg(value_name = "POOL")]
        of: String,
    },
    /// Shows the inconsistent objects of a PG, and what is wrong on each shard
    ListInconsistentObj { pgid: String },
}

impl Command {
    pub async fn run(self, context: &Context, cluster: &Cluster) -> Result<()> {
        let answer = match self {
            Self::ListInconsistentPg { of } => {
                let filter = PgFilter {
                    pool: of.into(),
                    states: vec![PgState::Inconsistent].into(),
                    ..PgFilter::default()
                };
                let pgs = cluster.command(&PgLsByPool { filter }.to_json()).await?.data;
                let pgs = pgs["pg_stats"].as_array().into_iter().flatten();
                pgs.map(|pg| pg["pgid"].clone()).collect::<Value>()
            }
            Self::ListInconsistentObj { pgid } => {
                cluster
                    .command(&PgListInconsistentObj { pgid: parse_pg(&pgid.into())? }.to_json())
                    .await?
                    .data
            }
        };
        context.show(&answer, crate::text::json)
    }
}
