//! The calls that we make to a Docker engine, each with a deadline and an error that names it.

use std::collections::HashMap;
use std::time::Duration;

use bollard::models::{ContainerCreateBody, HostConfig, VolumeCreateRequest};
use bollard::query_parameters::{
    AttachContainerOptions, CreateContainerOptions, InspectImageOptions, ListContainersOptions,
    RemoveVolumeOptions, RenameContainerOptions, RestartContainerOptions, StopContainerOptions,
};
use futures::TryStreamExt;
use spirula_ops::{Errno, Error};
use tokio::io::AsyncWriteExt;
use tokio::sync::Mutex;

use super::container::{Container, DATA};
use super::transport;

const CALL_TIMEOUT: Duration = Duration::from_secs(120);
/// How long Docker waits before it kills a container. An OSD gives up on a clean stop after 30 s by itself.
const STOP_SECONDS: i32 = 40;
/// What the container that stores a keyring prints once it has done so.
const STORED: &str = "stored";

pub struct Engine {
    client: bollard::Docker,
    /// A listing fails if a container vanishes during it, so ours are not removed meanwhile.
    listing: Mutex<()>,
}

fn failed(what: &str, why: &str) -> Error {
    Error::new(Errno::EIO, format!("Docker failed to {what}: {}", why.trim()))
}

async fn call<T>(
    what: &str,
    request: impl Future<Output = Result<T, bollard::errors::Error>>,
) -> Result<T, Error> {
    let answer = tokio::time::timeout(CALL_TIMEOUT, request).await.map_err(|_| failed(what, "it hangs"))?;
    answer.map_err(|error| {
        // For a socket that cannot be opened, only the innermost error says why.
        let causes = std::iter::successors(std::error::Error::source(&error), |cause| cause.source());
        failed(what, &causes.last().map_or(error.to_string(), |cause| format!("{error}: {cause}")))
    })
}

impl Engine {
    pub async fn connect() -> Result<Self, Error> {
        let connecting = transport::connect(CALL_TIMEOUT.as_secs());
        Ok(Self { client: call("answer", connecting).await?, listing: Mutex::new(()) })
    }

    pub async fn image_id(&self, name: &str) -> Result<String, Error> {
        let image = call("find it", self.client.inspect_image(name, None::<InspectImageOptions>))
            .await
            .map_err(|cause| {
                Error::new(
                    Errno::ENOENT,
                    format!("cannot use the image {name}; build or pull it first ({cause})"),
                )
            })?;
        Ok(image.id.unwrap_or_default())
    }

    /// The containers, running or not, that have all these labels. Each is written `KEY` or `KEY=VALUE`.
    pub async fn containers(&self, labels: Vec<String>) -> Result<Vec<Container>, Error> {
        let filters = Some(HashMap::from([("label".to_owned(), labels)]));
        let options = ListContainersOptions { all: true, filters, ..Default::default() };
        let _listing = self.listing.lock().await;
        let mut containers = Vec::new();
        for listed in call("list containers", self.client.list_containers(Some(options))).await? {
            let id = listed.id.unwrap_or_default();
            containers
                .push(call(&format!("inspect {id}"), self.client.inspect_container(&id, None)).await?.into());
        }
        Ok(containers)
    }

    /// It never pulls the image.
    pub async fn create(&self, name: &str, body: ContainerCreateBody) -> Result<(), Error> {
        let options = CreateContainerOptions { name: Some(name.to_owned()), ..Default::default() };
        call(&format!("create {name}"), self.client.create_container(Some(options), body)).await.map(drop)
    }

    pub async fn start(&self, name: &str) -> Result<(), Error> {
        call(&format!("start {name}"), self.client.start_container(name, None)).await.map(drop)
    }

    pub async fn stop(&self, name: &str) -> Result<(), Error> {
        let options = StopContainerOptions { t: Some(STOP_SECONDS), signal: None };
        call(&format!("stop {name}"), self.client.stop_container(name, Some(options))).await.map(drop)
    }

    pub async fn restart(&self, name: &str) -> Result<(), Error> {
        let options = RestartContainerOptions { t: Some(STOP_SECONDS), signal: None };
        call(&format!("restart {name}"), self.client.restart_container(name, Some(options))).await
    }

    pub async fn rename(&self, old: &str, new: &str) -> Result<(), Error> {
        let options = RenameContainerOptions { name: new.to_owned() };
        call(&format!("rename {old}"), self.client.rename_container(old, options)).await
    }

    /// Fails if the container is running. Its volume stays.
    pub async fn remove(&self, name: &str) -> Result<(), Error> {
        let _listing = self.listing.lock().await;
        call(&format!("remove {name}"), self.client.remove_container(name, None)).await
    }

    /// Does nothing if the volume exists.
    pub async fn create_volume(&self, name: &str, labels: HashMap<String, String>) -> Result<(), Error> {
        let volume =
            VolumeCreateRequest { name: Some(name.to_owned()), labels: Some(labels), ..Default::default() };
        call(&format!("create the volume {name}"), self.client.create_volume(volume)).await.map(drop)
    }

    pub async fn remove_volume(&self, name: &str) -> Result<(), Error> {
        let request = self.client.remove_volume(name, None::<RemoveVolumeOptions>);
        call(&format!("remove the volume {name}"), request).await
    }

    /// Writes a keyring into a volume, through a shell in a container that removes itself. The text goes to the
    /// shell's standard input, so that the key is in no command line and in no container's description.
    pub async fn store_keyring(&self, volume: &str, image: &str, keyring: &str) -> Result<(), Error> {
        // The image has no `cat`.
        let copy = r#"while IFS= read -r line; do echo "$line"; done"#;
        let script = format!("umask 077 && {copy} >{DATA}/keyring && echo {STORED}");
        let body = ContainerCreateBody {
            image: Some(image.to_owned()),
            cmd: Some(vec!["sh".to_owned(), "-c".to_owned(), script]),
            open_stdin: Some(true),
            stdin_once: Some(true),
            host_config: Some(HostConfig {
                binds: Some(vec![format!("{volume}:{DATA}")]),
                network_mode: Some("none".to_owned()),
                auto_remove: Some(true),
                ..Default::default()
            }),
            ..Default::default()
        };
        let run = async {
            let id = self.client.create_container(None, body).await?.id;
            let streams = AttachContainerOptions {
                stream: true,
                stdin: true,
                stdout: true,
                stderr: true,
                ..Default::default()
            };
            let mut shell = self.client.attach_container(&id, Some(streams)).await?;
            self.client.start_container(&id, None).await?;
            // These fail if the shell has already exited, and then its own message says why.
            let _ = shell.input.write_all(keyring.as_bytes()).await;
            let _ = shell.input.shutdown().await;
            shell.output.map_ok(|piece| piece.to_string()).try_collect::<String>().await
        };
        let what = format!("store a keyring in the volume {volume}");
        match call(&what, run).await?.trim() {
            STORED => Ok(()),
            other => Err(failed(&what, &format!("the shell printed {other:?}"))),
        }
    }
}
