//! What one `rbd` command works with: a connection made on first use, and a progress bar.

use std::cell::RefCell;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use spirula_client::{Cluster, Errno, Error, Pool};
use spirula_rbd::{Image, Images};
use tokio::sync::OnceCell;

use super::signals::Signals;
use super::spec::{Named, Parts, Spec};
use crate::context::Context;

pub struct Session<'a> {
    pub context: &'a Context,
    pub parts: Parts,
    bar: ProgressBar,
    cluster: OnceCell<Cluster>,
    /// Every handle through which the command may have opened an image.
    used: RefCell<Vec<Images>>,
}

impl<'a> Session<'a> {
    pub fn new(context: &'a Context, parts: Parts, shows_progress: bool) -> Self {
        let style = ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes}, {elapsed}");
        // The bar is drawn from its first report on, and only on a terminal.
        let bar = match style {
            Ok(style) if shows_progress => ProgressBar::no_length().with_style(style),
            _ => ProgressBar::hidden(),
        };
        let (cluster, used) = Default::default();
        Self { context, parts, bar: bar.with_finish(ProgressFinish::AndClear), cluster, used }
    }

    pub fn spec(&self, named: &Named) -> Result<Spec> {
        self.parts.resolve(named.spec.as_deref())
    }

    pub async fn pool(&self, name: &str) -> Result<Pool> {
        Ok(self.cluster.get_or_try_init(|| self.context.connect()).await?.pool(name).await?)
    }

    pub async fn images(&self, pool: &str) -> Result<Images> {
        let bar = self.bar.downgrade();
        let images = Images::new(self.pool(pool).await?)?.with_progress(move |done, total| {
            if let Some(bar) = bar.upgrade() {
                bar.set_length(total.unwrap_or(done));
                bar.set_position(done);
            }
        });
        self.used.borrow_mut().push(images.clone());
        Ok(images)
    }

    /// Stops the command at a signal, and releases its locks, so that the next writer need not break them.
    pub async fn until_interrupted(&self, command: impl Future<Output = Result<()>>) -> Result<()> {
        let mut signals = Signals::watch()?;
        tokio::select! {
            outcome = command => return outcome,
            () = signals.next() => {}
        }
        self.bar.finish_and_clear();
        note!("Stopping after the writes in flight; interrupt again to stop at once");
        let used = self.used.take();
        tokio::select! {
            _ = futures::future::join_all(used.iter().map(Images::until_closed)) => {}
            () = signals.next() => {}
        }
        Err(Error::new(Errno::ECANCELED, "the command was interrupted; run it again to finish it").into())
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
