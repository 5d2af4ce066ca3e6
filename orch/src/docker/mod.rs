//! The containers of one Docker engine as a [`Platform`]. It finds a cluster's containers by their labels, and
//! touches no others.

mod container;
mod engine;
mod transport;

use std::collections::BTreeMap;

use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use uuid::Uuid;

use self::container::{Container, FSID_LABEL, NEXT, OSD_LABEL, PROJECT_LABEL};
use self::engine::Engine;
use crate::{Deployed, Platform};

const MAX_OSDS: usize = 256;

pub struct Docker {
    engine: Engine,
    fsid: Uuid,
    project: String,
    /// The image that OSDs should run. With `None`, each should run whichever image has its image's name now.
    image: Option<String>,
}

/// Refuses text that cannot be the name of an image.
pub fn image_name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/:@".contains(&byte));
    let is_name = is_plain && text.len() <= 255 && text.starts_with(|c: char| c.is_ascii_alphanumeric());
    is_name.then(|| text.to_owned()).ok_or_else(|| "write it as NAME:TAG".to_owned())
}

impl Docker {
    /// Fails unless the engine has OSDs of this cluster.
    pub async fn find(fsid: Uuid) -> Result<Self, Error> {
        let unnamed = Self { engine: Engine::connect().await?, fsid, project: String::new(), image: None };
        let project = unnamed.newest().await?.label(PROJECT_LABEL).to_owned();
        Ok(Self { project, ..unnamed })
    }

    /// Sets the image that OSDs should run. Fails unless the engine has it.
    pub async fn with_image(self, image: Option<String>) -> Result<Self, Error> {
        if let Some(image) = &image {
            self.engine.image_id(image).await?;
        }
        Ok(Self { image, ..self })
    }

    /// The containers of one OSD, or of all.
    async fn list(&self, osd: Option<OsdId>) -> Result<Vec<Container>, Error> {
        let which = osd.map(|osd| format!("={}", osd.0)).unwrap_or_default();
        self.engine
            .containers(vec![format!("{FSID_LABEL}={}", self.fsid), format!("{OSD_LABEL}{which}")])
            .await
    }

    async fn newest(&self) -> Result<Container, Error> {
        let newest = self.list(None).await?.into_iter().max_by(|a, b| a.created.cmp(&b.created));
        newest.ok_or_else(|| Error::new(Errno::ENOENT, format!("Docker has no OSD of cluster {}", self.fsid)))
    }

    /// Returns an OSD's one container. If a restart was cut short, this first removes the replacement that it made
    /// or, if the old container is already gone, gives the replacement its name.
    async fn sole_container(&self, osd: OsdId) -> Result<Container, Error> {
        let (mut next, mut old): (Vec<_>, Vec<_>) =
            self.list(Some(osd)).await?.into_iter().partition(|container| container.name.ends_with(NEXT));
        match (old.pop(), next.pop()) {
            (Some(old), None) => Ok(old),
            (Some(old), Some(next)) => self.engine.remove(&next.name).await.map(|()| old),
            (None, Some(mut next)) => {
                let name = next.name.trim_end_matches(NEXT).to_owned();
                self.engine.rename(&next.name, &name).await?;
                next.name = name;
                Ok(next)
            }
            (None, None) => Err(Error::new(Errno::ENOENT, format!("Docker has no container of {osd}"))),
        }
    }

    fn image_for<'a>(&'a self, container: &'a Container) -> &'a str {
        self.image.as_deref().unwrap_or(container.image_name())
    }
}

impl Platform for Docker {
    fn max_osds(&self) -> usize {
        MAX_OSDS
    }

    async fn osds(&self) -> Result<BTreeMap<OsdId, Deployed>, Error> {
        let (containers, mut images, mut osds) = (self.list(None).await?, BTreeMap::new(), BTreeMap::new());
        for container in &containers {
            let Some(osd) = container.osd() else { continue };
            let name = self.image_for(container);
            if !images.contains_key(name) {
                // If no image has that name any more, the OSD stays on the image that it has.
                images.insert(name, self.engine.image_id(name).await.ok());
            }
            let is_outdated = images[name].as_ref().is_some_and(|wanted| *wanted != container.image_id);
            if !container.name.ends_with(NEXT) || !osds.contains_key(&osd) {
                osds.insert(osd, Deployed { is_running: container.is_running, is_outdated });
            }
        }
        Ok(osds)
    }

    async fn create(&self, osd: OsdId, host: &str, keyring: &str) -> Result<(), Error> {
        if self.list(Some(osd)).await?.is_empty() {
            let new = self.newest().await?.sibling(osd, host);
            let (volume, image) = (new.volume().unwrap_or_default(), self.image_for(&new));
            self.engine.create_volume(volume, new.cluster_labels()).await?;
            self.engine.store_keyring(volume, image, keyring).await?;
            self.engine.create(&new.name, new.creation(image)).await?;
        }
        self.start(osd).await
    }

    async fn start(&self, osd: OsdId) -> Result<(), Error> {
        self.engine.start(&self.sole_container(osd).await?.name).await
    }

    async fn stop(&self, osd: OsdId) -> Result<(), Error> {
        self.engine.stop(&self.sole_container(osd).await?.name).await
    }

    async fn restart(&self, osd: OsdId) -> Result<(), Error> {
        let old = self.sole_container(osd).await?;
        let (name, image) = (&old.name, self.image_for(&old));
        if self.engine.image_id(image).await.ok().is_none_or(|wanted| wanted == old.image_id) {
            return self.engine.restart(name).await;
        }
        // The replacement is made first, so that the OSD has a container at every moment, and keeps running if the
        // replacement cannot be made.
        let next = format!("{name}{NEXT}");
        self.engine.create(&next, old.creation(image)).await?;
        self.engine.stop(name).await?;
        self.engine.remove(name).await?;
        self.engine.rename(&next, name).await?;
        self.engine.start(name).await
    }

    async fn remove(&self, osd: OsdId) -> Result<(), Error> {
        let container = self.sole_container(osd).await?;
        self.engine.remove(&container.name).await?;
        match container.volume() {
            Some(volume) => self.engine.remove_volume(volume).await,
            None => Ok(()),
        }
    }

    fn log_of(&self, osd: OsdId) -> String {
        format!("`docker logs {}-osd-{}`", self.project, osd.0)
    }
}
