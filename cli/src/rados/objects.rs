//! Commands on whole objects.

use std::path::Path;

use anyhow::{Context as _, Result};
use serde_json::json;
use spirula_client::{Bytes, Pool};
use spirula_config::parse_size;

use super::text::{Sink, to_json};
use super::transfer::read_whole;
use super::{Word, about, invalid};
use crate::context::Context;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Creates an empty object, which must not exist
    Create { object: Word },
    /// Cuts an object to a size, or extends it with zeros
    Truncate {
        object: Word,
        #[arg(value_parser = parse_size)]
        size: u64,
    },
    /// Removes objects
    Rm {
        #[arg(required = true)]
        objects: Vec<Word>,
    },
    /// Shows an object's size and time of last change
    #[command(alias = "stat2")]
    Stat { object: Word },
    /// Copies an object with its xattrs and omap
    Cp(Copy),
    /// Runs a class method on an object, and prints its output
    Exec {
        object: Word,
        class: String,
        method: String,
        /// The method's input, or `-` for standard input
        input: Option<Word>,
    },
}

#[derive(clap::Args)]
pub struct Copy {
    object: Word,
    /// [default: the same name]
    target: Option<Word>,
    /// [default: the same pool]
    #[arg(long, value_name = "POOL")]
    target_pool: Option<String>,
    /// [default: the same namespace]
    #[arg(long, value_name = "NAMESPACE")]
    target_nspace: Option<Word>,
    #[arg(long, value_name = "KEY")]
    target_locator: Option<Word>,
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        match self {
            Self::Create { object } => pool.create(&object, true).await.with_context(|| about(pool, &object)),
            Self::Truncate { object, size } => {
                pool.truncate(&object, size).await.with_context(|| about(pool, &object))
            }
            Self::Rm { objects } => remove(pool, &objects).await,
            Self::Stat { object } => {
                let stat = pool.stat(&object).await.with_context(|| about(pool, &object))?;
                let mtime = stat.mtime.to_iso();
                let answer = json!({"name": to_json(&object.0), "size": stat.size, "mtime": mtime});
                context
                    .show(&answer, |_| format!("{} mtime {mtime}, size {}", about(pool, &object), stat.size))
            }
            Self::Cp(copy) => copy.run(pool).await,
            Self::Exec { object, class, method, input } => {
                let input = match input.map(Bytes::from).unwrap_or_default() {
                    dash if dash == "-" => read_whole(Path::new("-"))?,
                    input => input,
                };
                let output = pool.call(&object, &class, &method, input).await;
                Sink::stdout().value(context, &output.with_context(|| about(pool, &object))?)
            }
        }
    }
}

/// Removes objects, and goes on to the next after a failure, as `rm` does.
async fn remove(pool: &Pool, objects: &[Word]) -> Result<()> {
    let removals: Vec<_> = objects.iter().map(|object| (object, pool.remove(object))).collect();
    let mut outcome = Ok(());
    for (object, removal) in removals {
        if let Err(error) = removal.await.with_context(|| about(pool, object))
            && let Err(earlier) = std::mem::replace(&mut outcome, Err(error))
        {
            note!("Error: {earlier:#}");
        }
    }
    outcome
}

impl Copy {
    async fn run(self, source: &Pool) -> Result<()> {
        let mut pool = match &self.target_pool {
            Some(name) => source.cluster().pool(name).await?,
            None => source.at_snap(None),
        };
        pool.namespace = self.target_nspace.map_or_else(|| source.namespace.clone(), Bytes::from);
        pool.locator = self.target_locator.unwrap_or_default().0;
        let target = self.target.as_ref().unwrap_or(&self.object);
        let place = |pool: &Pool| (pool.id(), pool.namespace.clone(), pool.locator.clone(), pool.read_snap);
        if place(&pool) == place(source) && target.0 == self.object.0 {
            return Err(invalid("an object cannot be copied onto itself; name a target or a --target-pool"));
        }
        let copied = pool.copy_from(target, source, &self.object).await;
        copied.with_context(|| {
            format!("cannot copy {} to {}", about(source, &self.object), about(&pool, target))
        })
    }
}
