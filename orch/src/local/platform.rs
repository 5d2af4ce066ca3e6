//! The launcher's processes as a [`Platform`].

use std::collections::BTreeMap;
use std::fs;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use spirula_config::{Name, Role};
use spirula_ops::Error;
use spirula_osdmap::OsdId;

use super::conf::Conf;
use super::process::{Process, program};
use super::startup::osd_id;
use super::{LocalCluster, keys, plan};
use crate::error::At;
use crate::{Deployed, Platform};

/// The wanted program is the `spirula-osd` that the launcher would start now.
pub struct Processes(pub LocalCluster);

fn name(osd: OsdId) -> Name {
    Name::new(Role::Osd, osd.0)
}

/// Linux lets nobody write to a running program, so a new build is always another file.
fn identity(program: &Path) -> std::io::Result<(u64, u64)> {
    fs::metadata(program).map(|file| (file.dev(), file.ino()))
}

impl Platform for Processes {
    fn max_osds(&self) -> usize {
        plan::MAX_OSDS as usize
    }

    async fn osds(&self) -> Result<BTreeMap<OsdId, Deployed>, Error> {
        let LocalCluster { folder, binaries, .. } = &self.0;
        let program = program(binaries, Role::Osd)?;
        let wanted = identity(&program).map_err(|cause| crate::Error::NoProgram { program, cause })?;
        let describe = |name: &Name| {
            let process = Process::find(folder, name);
            let running =
                process.as_ref().and_then(|it| identity(format!("/proc/{}/exe", it.pid).as_ref()).ok());
            let is_outdated = running.is_some_and(|running| running != wanted);
            (osd_id(name), Deployed { is_running: process.is_some(), is_outdated })
        };
        Ok(Conf::read(folder)?.daemons_of(Role::Osd).iter().map(describe).collect())
    }

    async fn create(&self, osd: OsdId, host: &str, keyring: &str) -> Result<(), Error> {
        let lock = self.0.folder.lock().await?;
        let mut conf = Conf::read(&self.0.folder)?;
        keys::save(&self.0.folder.keyring(conf.add_osd(osd.0, host)?), keyring)?;
        conf.save()?;
        drop(lock);
        self.start(osd).await
    }

    async fn start(&self, osd: OsdId) -> Result<(), Error> {
        Ok(self.0.start(&osd.to_string()).await?)
    }

    async fn stop(&self, osd: OsdId) -> Result<(), Error> {
        Ok(self.0.stop(&osd.to_string()).await?)
    }

    async fn restart(&self, osd: OsdId) -> Result<(), Error> {
        self.stop(osd).await?;
        self.start(osd).await
    }

    async fn remove(&self, osd: OsdId) -> Result<(), Error> {
        let (folder, name) = (&self.0.folder, name(osd));
        let _lock = folder.lock().await?;
        let mut conf = Conf::read(folder)?;
        conf.remove(&name)?;
        conf.save()?;
        let _ = fs::remove_file(folder.run_file(&name, "birth"));
        let _ = fs::remove_file(folder.keyring(&name));
        match fs::remove_dir_all(folder.data(&name)) {
            // A data folder that is a mount point gets emptied, but cannot itself be removed.
            Err(cause) if matches!(cause.kind(), ErrorKind::NotFound | ErrorKind::ResourceBusy) => Ok(()),
            outcome => Ok(outcome.at(&folder.data(&name))?),
        }
    }

    fn log_of(&self, osd: OsdId) -> String {
        self.0.folder.log_file(&name(osd)).display().to_string()
    }
}
