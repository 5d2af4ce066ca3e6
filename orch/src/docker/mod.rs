//! Containers of one Docker engine as a [`Platform`]. It knows a cluster's by their labels, and touches no others.

mod container;

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::process::Stdio;
use std::time::Duration;

use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use tokio::io::AsyncWriteExt;
use tokio::process::Command;
use tokio::sync::Mutex;
use uuid::Uuid;

use self::container::{Container, FSID_LABEL, NEXT, OSD_LABEL, PROJECT_LABEL};
use crate::{Deployed, Platform};

const MAX_OSDS: usize = 256;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(120);
/// An OSD gives up on a clean stop after 30 s by itself.
const STOP_SECONDS: &str = "40";

pub struct Docker {
    fsid: Uuid,
    project: String,
    /// `None` leaves each OSD on its own image's name, wherever that leads now.
    image: Option<String>,
    /// A listing fails if a container vanishes during it, so ours are not removed meanwhile.
    listing: Mutex<()>,
}

/// Refuses what Docker could take for a flag, or could not hold.
pub fn image_name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-/:@".contains(&byte));
    let is_name = is_plain && text.len() <= 255 && text.starts_with(|c: char| c.is_ascii_alphanumeric());
    is_name.then(|| text.to_owned()).ok_or_else(|| "write it as NAME:TAG".to_owned())
}

async fn docker(arguments: &[impl AsRef<OsStr>]) -> Result<String, Error> {
    docker_reading(arguments, "").await
}

async fn docker_reading(arguments: &[impl AsRef<OsStr>], input: &str) -> Result<String, Error> {
    let verb = arguments[0].as_ref().display();
    let failed = |why: &str| Error::new(Errno::EIO, format!("`docker {verb}` failed: {}", why.trim()));
    let mut command = Command::new("docker");
    // In a group of its own, Ctrl-C does not cut it short.
    command.args(arguments).stdin(Stdio::piped()).process_group(0).kill_on_drop(true);
    let run = async {
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
        if let Some(mut pipe) = child.stdin.take() {
            // If it has failed already, its own message says why.
            let _ = pipe.write_all(input.as_bytes()).await;
        }
        child.wait_with_output().await
    };
    let output = tokio::time::timeout(COMMAND_TIMEOUT, run).await;
    let output = output.map_err(|_| failed("it hangs"))?.map_err(|cause| failed(&cause.to_string()))?;
    match output.status.success() {
        true => Ok(String::from_utf8_lossy(&output.stdout).trim().to_owned()),
        false => Err(failed(&String::from_utf8_lossy(&output.stderr))),
    }
}

async fn image_id(name: &str) -> Result<String, Error> {
    docker(&["image", "inspect", "--format={{.Id}}", name]).await.map_err(|cause| {
        Error::new(Errno::ENOENT, format!("cannot use the image {name}; build or pull it first ({cause})"))
    })
}

impl Docker {
    /// Fails unless the engine has OSDs of this cluster.
    pub async fn find(fsid: Uuid) -> Result<Self, Error> {
        let unnamed = Self { fsid, project: String::new(), image: None, listing: Mutex::new(()) };
        let project = unnamed.newest().await?.label(PROJECT_LABEL).to_owned();
        Ok(Self { project, ..unnamed })
    }

    /// Fails unless the engine has the image.
    pub async fn wanting(self, image: Option<String>) -> Result<Self, Error> {
        if let Some(image) = &image {
            image_id(image).await?;
        }
        Ok(Self { image, ..self })
    }

    /// The containers of one OSD, or of all.
    async fn list(&self, osd: Option<OsdId>) -> Result<Vec<Container>, Error> {
        let which = osd.map(|osd| format!("={}", osd.0)).unwrap_or_default();
        let filters = [
            format!("--filter=label={FSID_LABEL}={}", self.fsid),
            format!("--filter=label={OSD_LABEL}{which}"),
        ];
        let _turn = self.listing.lock().await;
        let ids = docker(&["ps", "--all", "--quiet", &filters[0], &filters[1]]).await?;
        if ids.is_empty() {
            return Ok(Vec::new());
        }
        let json = docker(&Vec::from_iter(["container", "inspect"].into_iter().chain(ids.lines()))).await?;
        let all: Vec<_> = serde_json::from_str(&json)
            .map_err(|cause| Error::new(Errno::EIO, format!("`docker inspect` makes no sense: {cause}")))?;
        Ok(all.into_iter().map(Container).collect())
    }

    async fn newest(&self) -> Result<Container, Error> {
        let newest = self.list(None).await?.into_iter().max_by(|a, b| a.created().cmp(b.created()));
        newest.ok_or_else(|| Error::new(Errno::ENOENT, format!("Docker has no OSD of cluster {}", self.fsid)))
    }

    /// An OSD's one container. A replacement that was cut short is dropped or, if it is all there is, finished.
    async fn settle(&self, osd: OsdId) -> Result<Container, Error> {
        let (mut next, mut old): (Vec<_>, Vec<_>) =
            self.list(Some(osd)).await?.into_iter().partition(|container| container.name().ends_with(NEXT));
        match (old.pop(), next.pop()) {
            (Some(old), None) => Ok(old),
            (Some(old), Some(next)) => self.delete(next.name()).await.map(|()| old),
            (None, Some(mut next)) => {
                let name = next.name().trim_end_matches(NEXT).to_owned();
                docker(&["rename", next.name(), &name]).await?;
                next.0["Name"] = name.into();
                Ok(next)
            }
            (None, None) => Err(Error::new(Errno::ENOENT, format!("Docker has no container of {osd}"))),
        }
    }

    async fn delete(&self, name: &str) -> Result<(), Error> {
        let _turn = self.listing.lock().await;
        docker(&["rm", name]).await.map(drop)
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
                // A name that leads nowhere any more leaves the OSD on the image that it has.
                images.insert(name, image_id(name).await.ok());
            }
            let is_outdated = images[name].as_ref().is_some_and(|wanted| wanted != container.image_id());
            if !container.name().ends_with(NEXT) || !osds.contains_key(&osd) {
                osds.insert(osd, Deployed { is_running: container.is_running(), is_outdated });
            }
        }
        Ok(osds)
    }

    async fn create(&self, osd: OsdId, host: &str, keyring: &str) -> Result<(), Error> {
        if self.list(Some(osd)).await?.is_empty() {
            let new = self.newest().await?.sibling(osd, host);
            let [project, fsid] =
                [PROJECT_LABEL, FSID_LABEL].map(|key| format!("--label={key}={}", new.label(key)));
            docker(&["volume", "create", &project, &fsid, new.volume().unwrap_or_default()]).await?;
            docker_reading(&new.keyring_delivery(self.image_for(&new)), keyring).await?;
            docker(&new.creation(new.name(), self.image_for(&new))).await?;
        }
        self.start(osd).await
    }

    async fn start(&self, osd: OsdId) -> Result<(), Error> {
        docker(&["start", self.settle(osd).await?.name()]).await.map(drop)
    }

    async fn stop(&self, osd: OsdId) -> Result<(), Error> {
        docker(&["stop", "-t", STOP_SECONDS, self.settle(osd).await?.name()]).await.map(drop)
    }

    async fn restart(&self, osd: OsdId) -> Result<(), Error> {
        let old = self.settle(osd).await?;
        let (name, image) = (old.name(), self.image_for(&old));
        if image_id(image).await.ok().is_none_or(|wanted| wanted == old.image_id()) {
            return docker(&["restart", "-t", STOP_SECONDS, name]).await.map(drop);
        }
        // Made first, so that the OSD has a container at every moment, and is not stopped for one that cannot be.
        let next = format!("{name}{NEXT}");
        docker(&old.creation(&next, image)).await?;
        docker(&["stop", "-t", STOP_SECONDS, name]).await?;
        self.delete(name).await?;
        docker(&["rename", &next, name]).await?;
        docker(&["start", name]).await.map(drop)
    }

    async fn remove(&self, osd: OsdId) -> Result<(), Error> {
        let container = self.settle(osd).await?;
        self.delete(container.name()).await?;
        match container.volume() {
            Some(volume) => docker(&["volume", "rm", volume]).await.map(drop),
            None => Ok(()),
        }
    }

    fn log_of(&self, osd: OsdId) -> String {
        format!("`docker logs {}-osd-{}`", self.project, osd.0)
    }
}
