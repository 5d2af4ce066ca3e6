//! What one `rbd` command works with: a connection made on first use, and a progress bar.

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use spirula_client::{Cluster, Pool};
use spirula_rbd::{Image, Images};
use tokio::sync::OnceCell;

use super::spec::{Named, Parts, Spec};
use crate::context::Context;

pub struct Session<'a> {
    pub context: &'a Context,
    pub parts: Parts,
    pub bar: ProgressBar,
    cluster: OnceCell<Cluster>,
}

impl<'a> Session<'a> {
    pub fn new(context: &'a Context, parts: Parts, shows_progress: bool) -> Self {
        let style = ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes}, {elapsed}");
        // It is drawn from its first report on, and only on a terminal.
        let bar = match style {
            Ok(style) if shows_progress => ProgressBar::no_length().with_style(style),
            _ => ProgressBar::hidden(),
        };
        Self { context, parts, bar: bar.with_finish(ProgressFinish::AndClear), cluster: OnceCell::new() }
    }

    pub fn spec(&self, named: &Named) -> Result<Spec> {
        self.parts.resolve(named.spec.as_deref())
    }

    pub async fn pool(&self, name: &str) -> Result<Pool> {
        Ok(self.cluster.get_or_try_init(|| self.context.connect()).await?.pool(name).await?)
    }

    pub async fn images(&self, pool: &str) -> Result<Images> {
        let bar = self.bar.downgrade();
        Ok(Images::new(self.pool(pool).await?).with_progress(move |done, total| {
            if let Some(bar) = bar.upgrade() {
                bar.set_length(total.unwrap_or(done));
                bar.set_position(done);
            }
        }))
    }

    /// Closes the image however the work ends, so that the next writer need not break its lock.
    pub async fn with_image(
        &self,
        spec: &Spec,
        snapshot: Option<&str>,
        work: impl AsyncFnOnce(&Image) -> spirula_client::Result<()>,
    ) -> Result<()> {
        let image = self.images(&spec.pool).await?.open(&spec.image, snapshot).await?;
        let outcome = work(&image).await;
        image.close().await;
        Ok(outcome?)
    }
}
