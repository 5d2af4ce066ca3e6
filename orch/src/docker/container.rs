//! An OSD's container as Docker describes it, and the request that makes another like it.

use std::collections::HashMap;

use bollard::models::{
    ContainerConfig, ContainerCreateBody, ContainerInspectResponse, HostConfig, MountPoint,
};
use spirula_osdmap::OsdId;

pub const FSID_LABEL: &str = "spirula.fsid";
pub const OSD_LABEL: &str = "spirula.osd";
pub const PROJECT_LABEL: &str = "spirula.project";
/// Ends the name of a replacement until the container that it replaces is gone.
pub const NEXT: &str = "-next";
/// Where a daemon's volume is mounted.
pub const DATA: &str = "/var/lib/spirula";
const PORT: u16 = 6800;

#[derive(Clone, Default)]
pub struct Container {
    pub name: String,
    /// A container that Docker keeps restarting does not count as running.
    pub is_running: bool,
    pub image_id: String,
    /// When it was created, in RFC 3339.
    pub created: String,
    config: ContainerConfig,
    host: HostConfig,
    mounts: Vec<MountPoint>,
}

impl From<ContainerInspectResponse> for Container {
    fn from(inspected: ContainerInspectResponse) -> Self {
        let state = inspected.state.unwrap_or_default();
        Self {
            name: inspected.name.unwrap_or_default().trim_start_matches('/').to_owned(),
            is_running: state.running == Some(true) && state.restarting != Some(true),
            image_id: inspected.image.unwrap_or_default(),
            created: inspected.created.unwrap_or_default(),
            config: inspected.config.unwrap_or_default(),
            host: inspected.host_config.unwrap_or_default(),
            mounts: inspected.mounts.unwrap_or_default(),
        }
    }
}

impl Container {
    pub fn label(&self, name: &str) -> &str {
        self.config.labels.as_ref().and_then(|labels| labels.get(name)).map_or("", String::as_str)
    }

    /// The labels that every container and volume of its cluster has.
    pub fn cluster_labels(&self) -> HashMap<String, String> {
        [PROJECT_LABEL, FSID_LABEL].map(|key| (key.to_owned(), self.label(key).to_owned())).into()
    }

    pub fn osd(&self) -> Option<OsdId> {
        self.label(OSD_LABEL).parse().ok()
    }

    /// The image's name when the container was made. That name may lead to another image by now.
    pub fn image_name(&self) -> &str {
        self.config.image.as_deref().unwrap_or_default()
    }

    /// The volume that holds the store.
    pub fn volume(&self) -> Option<&str> {
        self.mounts.iter().find(|mount| mount.destination.as_deref() == Some(DATA))?.name.as_deref()
    }

    /// The description of a new OSD that is set up like this one. It shares none of this one's mounts, since any of
    /// them might hold the store.
    pub fn sibling(&self, osd: OsdId, host: &str) -> Self {
        let project = self.label(PROJECT_LABEL);
        let name = format!("{project}-osd-{}", osd.0);
        let own = [
            ("SPIRULA_HOST", host.to_owned()),
            ("SPIRULA_PUBLIC_ADDR", format!("{name}:{PORT}")),
            ("SPIRULA_OSD_DATA", format!("{DATA}/{osd}")),
        ];
        let mut config = self.config.clone();
        let env = config.env.get_or_insert_default();
        env.retain(|entry| own.iter().all(|(key, _)| entry.split('=').next() != Some(key)));
        env.extend(own.iter().map(|(key, value)| format!("{key}={value}")));
        config.hostname = Some(name.clone());
        config.cmd = Some(vec!["spirula-osd".to_owned(), format!("--id={}", osd.0)]);
        config.healthcheck.get_or_insert_default().test =
            Some(vec!["CMD-SHELL".to_owned(), format!("spirula -n {osd} tell {osd} status")]);
        config.labels.insert(self.cluster_labels()).insert(OSD_LABEL.to_owned(), osd.0.to_string());
        let volume = MountPoint {
            name: Some(format!("{project}_osd-{}", osd.0)),
            destination: Some(DATA.to_owned()),
            rw: Some(true),
            ..Default::default()
        };
        Self { name, config, host: self.host.clone(), mounts: vec![volume], ..Default::default() }
    }

    /// The request that makes this container again from an image. `docs/operations.md` lists what it keeps.
    pub fn creation(&self, image: &str) -> ContainerCreateBody {
        let (config, host) = (self.config.clone(), self.host.clone());
        let binds = self.mounts.iter().map(|mount| {
            let source = mount.name.as_deref().or(mount.source.as_deref()).unwrap_or_default();
            let mode = if mount.rw == Some(true) { "rw" } else { "ro" };
            format!("{source}:{}:{mode}", mount.destination.as_deref().unwrap_or_default())
        });
        ContainerCreateBody {
            image: Some(image.to_owned()),
            cmd: config.cmd,
            env: config.env,
            hostname: config.hostname,
            user: config.user,
            labels: config.labels,
            healthcheck: config.healthcheck,
            stop_timeout: config.stop_timeout,
            host_config: Some(HostConfig {
                binds: Some(binds.collect()),
                network_mode: host.network_mode,
                restart_policy: host.restart_policy,
                memory: host.memory,
                nano_cpus: host.nano_cpus,
                log_config: host.log_config,
                ..Default::default()
            }),
            ..Default::default()
        }
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn osd_3() -> Container {
        let inspected = json!({
            "Name": "/lab-osd-3",
            "Config": {
                "Hostname": "lab-osd-3",
                "Env": ["SPIRULA_HOST=host3", "SPIRULA_MON_HOST=lab-mon-a:3300"],
                "Cmd": ["spirula-osd", "--id=3"],
                "Labels": {PROJECT_LABEL: "lab", FSID_LABEL: "f", OSD_LABEL: "3", "com.docker.compose.service": "osd-3"},
            },
            "HostConfig": {"NetworkMode": "lab_cluster", "RestartPolicy": {"Name": "unless-stopped"}, "Memory": 0},
            "Mounts": [{"Name": "lab_osd-3", "Source": "/elsewhere", "Destination": DATA, "RW": true}],
        });
        serde_json::from_value::<ContainerInspectResponse>(inspected).unwrap().into()
    }

    #[test]
    fn a_replacement_keeps_the_store_and_stays_part_of_its_compose_project() {
        let request = json!(osd_3().creation("new:2"));
        assert_eq!(request["HostConfig"]["Binds"], json!(["lab_osd-3:/var/lib/spirula:rw"]));
        assert_eq!(request["HostConfig"]["NetworkMode"], "lab_cluster");
        assert_eq!(request["Labels"]["com.docker.compose.service"], "osd-3");
        assert_eq!(request["Image"], "new:2");
        assert_eq!(request["Cmd"], json!(["spirula-osd", "--id=3"]));
    }

    #[test]
    fn a_new_osd_shares_the_cluster_and_nothing_that_is_its_siblings_own() {
        let new = osd_3().sibling(OsdId(7), "far");
        let request = json!(new.creation("new:2")).to_string();
        assert_eq!((&*new.name, new.osd(), new.volume()), ("lab-osd-7", Some(OsdId(7)), Some("lab_osd-7")));
        assert!(
            request.contains("SPIRULA_HOST=far") && request.contains("SPIRULA_MON_HOST=lab-mon-a:3300"),
            "{request}"
        );
        assert!(!request.contains("osd-3") && !request.contains("host3"), "{request}");
    }
}
