//! Finds the platform that runs a given cluster, and passes each action on to it.

use std::collections::BTreeMap;
use std::path::Path;
use std::time::Duration;

use spirula_config::options::global::FSID;
use spirula_config::{Config, Name};
use spirula_ops::{Errno, Error};
use spirula_osdmap::OsdId;
use uuid::Uuid;

use crate::{Deployed, Docker, LocalCluster, Platform, Processes};

pub enum AnyPlatform {
    Local(Processes),
    Docker(Docker),
    /// Something else runs every OSD. Each action fails with this error, which says where we looked.
    Elsewhere(Error),
}

impl AnyPlatform {
    /// Picks the local launcher if `conf` is the file that it wrote for this cluster, and otherwise Docker.
    pub async fn find(
        fsid: Uuid,
        conf: Option<&Path>,
        binaries: &Path,
        image: Option<String>,
        boot_timeout: Duration,
    ) -> Result<Self, Error> {
        let conf = conf.and_then(|conf| conf.canonicalize().ok());
        let local = conf.as_deref().and_then(Path::parent).map(|dir| LocalCluster::new(binaries, dir));
        match local.transpose()?.filter(|cluster| is_cluster(cluster, fsid)) {
            Some(_) if image.is_some() => {
                Err(Error::new(Errno::EINVAL, "this cluster runs as local processes; leave the image out"))
            }
            Some(cluster) => Ok(Self::Local(Processes(cluster.with_timeout(boot_timeout)))),
            None => match Docker::find(fsid).await {
                Ok(docker) => Ok(Self::Docker(docker.with_image(image).await?)),
                Err(cause) => {
                    let why = format!("the configuration file is not a local cluster's, and {cause}");
                    let message =
                        format!("cannot find what runs the OSDs: {why}; name the cluster's own file with -c");
                    Ok(Self::Elsewhere(Error::new(Errno::EOPNOTSUPP, message)))
                }
            },
        }
    }

    /// Fails if no platform was found, so that no OSD can be started or stopped.
    pub fn require(&self) -> Result<(), Error> {
        match self {
            Self::Elsewhere(why) => Err(why.clone()),
            Self::Local(_) | Self::Docker(_) => Ok(()),
        }
    }
}

fn is_cluster(cluster: &LocalCluster, fsid: Uuid) -> bool {
    let config = Config::new(Name::client("admin"));
    cluster.exists()
        && config.read_file(Some(&cluster.conf_file())).is_ok()
        && config.get(&FSID) == fsid.to_string()
}

macro_rules! delegate {
    ($($action:ident($($argument:ident: $type:ty),*);)*) => {$(
        async fn $action(&self, $($argument: $type),*) -> Result<(), Error> {
            match self {
                Self::Local(processes) => processes.$action($($argument),*).await,
                Self::Docker(docker) => docker.$action($($argument),*).await,
                Self::Elsewhere(why) => Err(why.clone()),
            }
        }
    )*};
}

impl Platform for AnyPlatform {
    fn max_osds(&self) -> usize {
        match self {
            Self::Local(processes) => processes.max_osds(),
            Self::Docker(docker) => docker.max_osds(),
            Self::Elsewhere(_) => 0,
        }
    }

    async fn osds(&self) -> Result<BTreeMap<OsdId, Deployed>, Error> {
        match self {
            Self::Local(processes) => processes.osds().await,
            Self::Docker(docker) => docker.osds().await,
            Self::Elsewhere(_) => Ok(BTreeMap::new()),
        }
    }

    delegate! {
        create(osd: OsdId, host: &str, keyring: &str);
        start(osd: OsdId);
        stop(osd: OsdId);
        restart(osd: OsdId);
        remove(osd: OsdId);
    }

    fn log_of(&self, osd: OsdId) -> String {
        match self {
            Self::Local(processes) => processes.log_of(osd),
            Self::Docker(docker) => docker.log_of(osd),
            Self::Elsewhere(_) => "its log".to_owned(),
        }
    }
}
