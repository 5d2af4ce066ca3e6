//! The `ceph.conf` files that Ceph's installers write, as a client reads them.

use std::fs;

use spirula_config::options::global::{KEYRING, MON_HOST};
use spirula_config::options::osd::OSD_DATA;
use spirula_config::{Config, Error, Name, is_ceph_only};
use tempfile::TempDir;

const PROXMOX: &str = "\
[global]
\tauth_client_required = cephx
\tcluster_network = 127.0.1.0/24
\tfsid = 5f0e2a52-7c1b-4d0a-9a55-0c6f3b1d8e21
\tmon_allow_pool_delete = true
\tmon_host = 127.0.0.1 127.0.0.2
\tms_bind_ipv6 = false
\tosd_pool_default_min_size = 2
\tosd_pool_default_pg_num = 0
\tpublic_network = 127.0.0.0/24

[client]
\tkeyring = priv/$cluster.$name.keyring
\trbd cache = true

[client.crash]
\tkeyring = /etc/pve/ceph/$cluster.$name.keyring

[mds]
\tkeyring = /var/lib/ceph/mds/ceph-$id/keyring

[mds.pve1]
\thost = pve1

[osd]
\tosd_recovery_max_active = 0
\tosd_max_backfills = 1
\tosd_max_backfills = 2

[mon.pve1]
\tpublic_addr = 127.0.0.1
";

fn load_as(name: &str, file: &str, text: &str) -> Result<(Config, TempDir), Error> {
    let (config, dir) = (Config::new(name.parse().unwrap()), tempfile::tempdir().unwrap());
    fs::write(dir.path().join(file), text).unwrap();
    config.read_file(Some(&dir.path().join(file))).map(|()| (config, dir))
}

fn load(text: &str) -> (Config, TempDir) {
    load_as("client.admin", "ceph.conf", text).unwrap()
}

#[test]
fn every_form_of_mon_host_gives_its_addresses() {
    for (value, wanted) in [
        ("[v2:127.0.0.1:1/0,v1:127.0.0.1:2/0]", "127.0.0.1:1 127.0.0.1:2"),
        ("[v1:a:2/0, v2:a:1/0] [v2:b:1,v1:b:2],[v2:c:1]", "a:1 a:2 b:1 b:2 c:1"),
        ("v2:127.0.0.1:1", "127.0.0.1:1"),
        ("v2:a v1:b any:c:1/7", "a:3300 b:6789 c:1"),
        ("127.0.0.1", "127.0.0.1:3300 127.0.0.1:6789"),
        ("v2:1, any:2", "v2:1 any:2"),
        ("::1 v2:[::1] [::1]:1/0", "[::1]:3300 [::1]:6789 [::1]:3300 [::1]:1"),
        ("[v2:[::1]:1/0,v1:[::1]:2/0]", "[::1]:1 [::1]:2"),
        ("a:1;b:2;c:3", "a:1 b:2 c:3"),
        ("a:1; b:2; c:3; # three", "a:1 b:2 c:3"),
        ("a;b # two; c:3", "a:3300 a:6789 b:3300 b:6789"),
        ("[v2:a:1/0,v1:a:2/0];[v2:b:1/0,v1:b:2/0]", "a:1 a:2 b:1 b:2"),
        ("\"a:1;b:2\" ; c:3", "a:1 b:2"),
        ("a:1 ; b:2", "a:1"),
        ("a:1; retired", "a:1"),
        ("a:1; was: b:2", "a:1"),
        // What is malformed is kept whole, so that the refusal can quote it.
        ("a:port 3300 [] v3:a:1 [v2:a:1,b", "a:port 3300 [] v3:a:1 [v2:a:1,b"),
    ] {
        assert_eq!(load(&format!("mon_host = {value}")).0.monitor_addresses().join(" "), wanted, "{value}");
    }
}

#[test]
fn a_monitor_with_several_addresses_counts_once() {
    let config = Config::new(Name::client("admin"));
    config.set("mon_host", "[v1:a:2/0,v2:a:1/0];b c:1").unwrap();
    assert_eq!(config.get(&MON_HOST), ["a:1", "b:3300", "c:1"]);
}

#[test]
fn the_monitors_sections_stand_in_for_mon_host() {
    let sections = "[mon.b]\nmon addr = b:2\n[mon.a]\nhost = a\nmon_addr = [v2:a:1/0,v1:a:2/0]\n";
    assert_eq!(load(sections).0.monitor_addresses(), ["b:2", "a:1", "a:2"]);
    assert_eq!(
        load(&format!("mon_host =\nmon_initial_members = a, b\n{sections}")).0.get(&MON_HOST),
        ["a:1", "b:2"]
    );
    assert_eq!(load(&format!("mon_host = c:3\n{sections}")).0.monitor_addresses(), ["c:3"]);
}

#[test]
fn a_client_passes_over_what_is_for_ceph_or_for_daemons() {
    let (config, _dir) = load(PROXMOX);
    assert_eq!(config.take_warnings(), [""; 0]);
    assert_eq!(config.get(&MON_HOST), ["127.0.0.1:3300", "127.0.0.2:3300"]);
    assert!(matches!(load_as("osd.0", "ceph.conf", PROXMOX), Err(Error::Line { line: 9, .. })));
}

#[test]
fn a_client_still_reports_mistakes_in_its_own_options() {
    let warnings = load("client_mount_timout = 9\nmon_host_override = a:1\n[clinet]").0.take_warnings();
    assert_eq!(warnings.len(), 3, "{warnings:?}");
    let refusal = load_as("client.admin", "ceph.conf", "[client]\ntls = alwys");
    assert!(matches!(refusal, Err(Error::Line { line: 2, .. })));
    assert!(is_ceph_only("Client OC size") && !is_ceph_only("mon_host") && !is_ceph_only("no_such_option"));
}

#[test]
fn cluster_in_the_path_of_a_key_is_the_name_under_which_it_exists() {
    let (config, dir) = load_as("client.admin", "site.conf", "keyring = ${cluster}.$name.keyring").unwrap();
    let keyring = |cluster: &str| dir.path().join(format!("{cluster}.client.admin.keyring"));
    assert_eq!(config.get(&KEYRING), keyring("site"));
    config.name_cluster("given");
    for cluster in ["ceph", "site", "spirula", "given"] {
        fs::write(keyring(cluster), "").unwrap();
        assert_eq!(config.get(&KEYRING), keyring(cluster));
    }
}

#[test]
fn cluster_in_a_data_folder_does_not_follow_the_files_name() {
    let (config, dir) = load_as("osd.3", "ceph.conf", "osd_data = $cluster-$id").unwrap();
    assert_eq!(config.get(&OSD_DATA), dir.path().join("spirula-3"));
}

#[test]
fn a_client_with_no_keyring_set_finds_one_beside_the_file() {
    let (config, dir) = load_as("client.beside", "ceph.conf", "").unwrap();
    assert_eq!(config.get_text("keyring").unwrap(), "/etc/spirula/client.beside.keyring");
    for name in ["keyring", "ceph.keyring", "ceph.client.beside.keyring"] {
        fs::write(dir.path().join(name), "").unwrap();
        assert_eq!(config.get(&KEYRING), dir.path().join(name));
    }
    config.set("keyring", "/absent").unwrap();
    assert_eq!(config.get_text("keyring").unwrap(), "/absent");
}
