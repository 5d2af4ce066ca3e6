//! An OSD's container as Docker describes it, and the arguments that make another like it.

use serde_json::Value;
use spirula_osdmap::OsdId;

pub const FSID_LABEL: &str = "spirula.fsid";
pub const OSD_LABEL: &str = "spirula.osd";
pub const PROJECT_LABEL: &str = "spirula.project";
/// Ends the name of a replacement until the container that it replaces is gone.
pub const NEXT: &str = "-next";
const DATA: &str = "/var/lib/spirula";
const PORT: u16 = 6800;

/// One entry of `docker inspect`.
#[derive(Clone)]
pub struct Container(pub Value);

fn text(value: &Value) -> &str {
    value.as_str().unwrap_or_default()
}

fn texts(list: &Value) -> impl Iterator<Item = &str> {
    list.as_array().into_iter().flatten().map(text)
}

impl Container {
    pub fn name(&self) -> &str {
        text(&self.0["Name"]).trim_start_matches('/')
    }

    pub fn label(&self, name: &str) -> &str {
        text(&self.0["Config"]["Labels"][name])
    }

    pub fn osd(&self) -> Option<OsdId> {
        self.label(OSD_LABEL).parse().ok()
    }

    /// One that Docker keeps restarting is not.
    pub fn is_running(&self) -> bool {
        self.0["State"]["Running"] == true && self.0["State"]["Restarting"] != true
    }

    /// As it was named when the container was made. The name may lead to another image by now.
    pub fn image_name(&self) -> &str {
        text(&self.0["Config"]["Image"])
    }

    pub fn image_id(&self) -> &str {
        text(&self.0["Image"])
    }

    pub fn created(&self) -> &str {
        text(&self.0["Created"])
    }

    fn mounts(&self) -> impl Iterator<Item = &Value> {
        self.0["Mounts"].as_array().into_iter().flatten()
    }

    /// The volume that holds the store.
    pub fn volume(&self) -> Option<&str> {
        self.mounts().find(|mount| mount["Destination"] == DATA)?["Name"].as_str()
    }

    /// The description of a new OSD that is set up like this one. It shares none of its mounts, since any of them
    /// might hold the store.
    pub fn sibling(&self, osd: OsdId, host: &str) -> Self {
        let (project, fsid) = (self.label(PROJECT_LABEL), self.label(FSID_LABEL));
        let name = format!("{project}-osd-{}", osd.0);
        let own = [
            ("SPIRULA_HOST", host.to_owned()),
            ("SPIRULA_PUBLIC_ADDR", format!("{name}:{PORT}")),
            ("SPIRULA_OSD_DATA", format!("{DATA}/{osd}")),
        ];
        let is_shared = |entry: &&str| own.iter().all(|(key, _)| entry.split('=').next() != Some(key));
        let shared = texts(&self.0["Config"]["Env"]).filter(is_shared).map(str::to_owned);
        let mut new = self.0.clone();
        let config = &mut new["Config"];
        config["Env"] = shared.chain(own.iter().map(|(key, value)| format!("{key}={value}"))).collect();
        config["Hostname"] = name.as_str().into();
        config["Cmd"] = Value::from_iter(["spirula-osd".to_owned(), format!("--id={}", osd.0)]);
        config["Healthcheck"]["Test"] =
            Value::from_iter(["CMD-SHELL", &format!("spirula -n {osd} tell {osd} status")]);
        config["Labels"] =
            serde_json::json!({PROJECT_LABEL: project, FSID_LABEL: fsid, OSD_LABEL: osd.0.to_string()});
        let volume = format!("{project}_osd-{}", osd.0);
        new["Mounts"] = serde_json::json!([{"Name": volume, "Destination": DATA, "RW": true}]);
        new["Name"] = name.into();
        Self(new)
    }

    /// The arguments of `docker` that copy standard input to the keyring in its volume. The image has no `cat`.
    pub fn keyring_delivery(&self, image: &str) -> Vec<String> {
        let volume = format!("--volume={}:{DATA}", self.volume().unwrap_or_default());
        let script =
            format!(r#"umask 077 && while IFS= read -r line; do echo "$line"; done >{DATA}/keyring"#);
        let run = ["run", "--rm", "--interactive", "--pull=never", "--network=none"];
        run.into_iter().chain([&volume, image, "sh", "-c", &script]).map(str::to_owned).collect()
    }

    /// The arguments of `docker` that make this container again, under a name and from an image.
    pub fn creation(&self, name: &str, image: &str) -> Vec<String> {
        let (config, host) = (&self.0["Config"], &self.0["HostConfig"]);
        let health = &config["Healthcheck"];
        let number =
            |value: &Value, unit| value.as_u64().filter(|it| *it > 0).map(|it| format!("{it}{unit}"));
        let word = |value: &Value| Some(text(value).to_owned()).filter(|word| !word.is_empty());
        let single = [
            ("name", Some(name.to_owned())),
            ("hostname", word(&config["Hostname"])),
            ("user", word(&config["User"])),
            ("network", word(&host["NetworkMode"])),
            ("restart", word(&host["RestartPolicy"]["Name"])),
            ("stop-timeout", number(&config["StopTimeout"], "")),
            ("memory", number(&host["Memory"], "")),
            ("cpus", host["NanoCpus"].as_f64().filter(|it| *it > 0.0).map(|it| (it / 1e9).to_string())),
            ("log-driver", word(&host["LogConfig"]["Type"])),
            (
                "health-cmd",
                Some(Vec::from_iter(texts(&health["Test"]).skip(1)).join(" ")).filter(|it| !it.is_empty()),
            ),
            ("health-interval", number(&health["Interval"], "ns")),
            ("health-timeout", number(&health["Timeout"], "ns")),
            ("health-start-period", number(&health["StartPeriod"], "ns")),
            ("health-retries", number(&health["Retries"], "")),
        ];
        let mut arguments = vec!["create".to_owned(), "--pull=never".to_owned()];
        arguments.extend(single.into_iter().filter_map(|(flag, value)| Some(format!("--{flag}={}", value?))));
        arguments.extend(texts(&config["Env"]).map(|entry| format!("--env={entry}")));
        for (flag, pairs) in [("label", &config["Labels"]), ("log-opt", &host["LogConfig"]["Config"])] {
            let pairs = pairs.as_object().into_iter().flatten();
            arguments.extend(pairs.map(|(key, value)| format!("--{flag}={key}={}", text(value))));
        }
        for mount in self.mounts() {
            let source = mount["Name"].as_str().unwrap_or(text(&mount["Source"]));
            let mode = if mount["RW"] == true { "rw" } else { "ro" };
            arguments.push(format!("--volume={source}:{}:{mode}", text(&mount["Destination"])));
        }
        arguments.extend([image].into_iter().chain(texts(&config["Cmd"])).map(str::to_owned));
        arguments
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn osd_3() -> Container {
        Container(json!({
            "Name": "/lab-osd-3",
            "Config": {
                "Hostname": "lab-osd-3",
                "Env": ["SPIRULA_HOST=host3", "SPIRULA_MON_HOST=lab-mon-a:3300"],
                "Cmd": ["spirula-osd", "--id=3"],
                "Labels": {PROJECT_LABEL: "lab", FSID_LABEL: "f", OSD_LABEL: "3", "com.docker.compose.service": "osd-3"},
            },
            "HostConfig": {"NetworkMode": "lab_cluster", "RestartPolicy": {"Name": "unless-stopped"}, "Memory": 0},
            "Mounts": [{"Name": "lab_osd-3", "Source": "/elsewhere", "Destination": DATA, "RW": true}],
        }))
    }

    #[test]
    fn a_replacement_keeps_the_store_and_stays_part_of_its_compose_project() {
        let line = osd_3().creation("next", "new:2").join(" ");
        assert!(line.contains("--volume=lab_osd-3:/var/lib/spirula:rw"), "{line}");
        assert!(line.contains("--label=com.docker.compose.service=osd-3"), "{line}");
        assert!(line.ends_with("new:2 spirula-osd --id=3") && !line.contains("--memory"), "{line}");
    }

    #[test]
    fn a_new_osd_shares_the_cluster_and_nothing_that_is_its_siblings_own() {
        let new = osd_3().sibling(OsdId(7), "far");
        let line = new.creation(new.name(), "new:2").join(" ");
        assert_eq!((new.osd(), new.volume()), (Some(OsdId(7)), Some("lab_osd-7")));
        assert!(
            line.contains("SPIRULA_HOST=far") && line.contains("SPIRULA_MON_HOST=lab-mon-a:3300"),
            "{line}"
        );
        assert!(!line.contains("osd-3") && !line.contains("host3"), "{line}");
    }
}
