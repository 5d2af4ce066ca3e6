//! Which host this OSD tells the monitors that it is on.

use spirula_config::Config;
use spirula_config::options::global::HOST;
use spirula_config::options::osd::OSD_CRUSH_UPDATE_ON_START;

/// What a machine is called before it has been given a name.
const UNNAMED: &str = "localhost";

/// The host's name, and whether the OSD should move there if the tree has it elsewhere.
pub fn host(config: &Config) -> (String, bool) {
    let (configured, updates) = (config.get(&HOST), config.get(&OSD_CRUSH_UPDATE_ON_START));
    if !configured.is_empty() {
        return (configured, updates);
    }
    let name = machine_name();
    let is_in_pod = std::env::var_os("KUBERNETES_SERVICE_HOST").is_some();
    let updates = updates && !is_in_pod && identifies_a_machine(&name);
    (name, updates)
}

/// Without its domain, as Ceph names hosts.
fn machine_name() -> String {
    let name = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default();
    name.trim().split('.').next().filter(|name| !name.is_empty()).unwrap_or(UNNAMED).to_owned()
}

/// Docker and Podman name a container after its id, which changes whenever it is replaced. Following that would
/// put the disks of one machine into different failure domains.
fn identifies_a_machine(name: &str) -> bool {
    let is_container_id = name.len() == 12 && name.bytes().all(|byte| byte.is_ascii_hexdigit());
    name != UNNAMED && !is_container_id
}

#[cfg(test)]
mod tests {
    use spirula_config::{Name, Role};

    use super::*;

    #[test]
    fn the_name_of_a_container_or_of_an_unnamed_machine_moves_no_osd() {
        assert!(identifies_a_machine("delta") && identifies_a_machine("storage-0017"));
        assert!(!identifies_a_machine("3f9a0c77b1de") && !identifies_a_machine("localhost"));
    }

    #[test]
    fn a_configured_host_is_followed_unless_the_option_is_off() {
        let config = Config::new(Name::new(Role::Osd, 0));
        config.set("host", "3f9a0c77b1de").unwrap();
        assert_eq!(host(&config), ("3f9a0c77b1de".to_owned(), true));
        config.set("osd_crush_update_on_start", "false").unwrap();
        assert!(!host(&config).1);
    }
}
