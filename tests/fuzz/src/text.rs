//! What people write: configuration, keyring and spec files, and capabilities.

use std::path::Path;

use spirula_auth::{Access, Caps, Key, Keyring, Service};
use spirula_config::{Config, File, Name, decode_text, quote};
use spirula_orch::Spec;

pub fn files(input: &[u8]) -> bool {
    let path = Path::new("file");
    let Ok(text) = decode_text(path, input) else { return false };
    let file = File::parse(path, &text);
    // What was read is a value that can be set, and that a file gives back.
    for entry in file.iter().flat_map(|file| &file.entries) {
        Config::new(Name::client("admin"))
            .set(entry.spec.name, &entry.value)
            .expect("a value that was read is valid");
        let again = File::parse(path, &format!("{} = {}", entry.spec.name, quote(&entry.value)));
        assert_eq!(again.expect("a quoted value is read").entries[0].value, entry.value);
    }
    [file.is_ok(), Keyring::parse(path, &text).is_ok(), Spec::parse(&text).is_ok()].contains(&true)
}

pub fn file_seeds() -> Vec<Vec<u8>> {
    let conf = "[global]\r\nmon host = a:1, \\\n b:2 ; two\ntls = 'Always'\n[osd.3]\n\tosd-memory-target=4GiB # big\n\
                osd_heartbeat_grace = 2.5s\nosd_scrub_auto_repair = yes\nosd_max_backfils = 2\nhost = \"a\\\"b\"\n";
    let keyring =
        format!("[client.web]\n\tkey = {}\n\tcaps osd = \"allow r\"\n", Key::for_new_cluster().reveal());
    let spec = "hosts:\n  - {name: host0, zone: x, osds: 2}\nconfig: {osd_max_backfills: 2}\nupdatePolicy:\n  \
                skipUpgradeChecks: false\n  osds: {maxInParallelPerCluster: 15%}\n\
                disruptionManagement: {osdMaintenanceTimeout: 30}   # minutes\n";
    let wide = format!("\u{feff}{conf}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![conf.into(), wide, keyring.into(), spec.into()]
}

pub fn caps(input: &[u8]) -> bool {
    let Ok(text) = str::from_utf8(input) else { return false };
    let parsed = [Service::Mon, Service::Mgr, Service::Osd].map(|service| Caps::parse(service, text));
    for caps in parsed.iter().flatten() {
        // Rights only narrow from a pool to a namespace's listing, and from there to the whole cluster.
        let nested: [Access; 4] = [
            caps.somewhere_in("data"),
            caps.at("data", Some(b"web"), Some(b"log.1")),
            caps.at("data", Some(b"web"), None),
            caps.everywhere(),
        ];
        assert!(nested.is_sorted_by(|wider, narrower| wider.covers(*narrower)));
    }
    parsed.iter().any(Result::is_ok)
}

pub fn cap_seeds() -> Vec<Vec<u8>> {
    let texts = [
        "allow *",
        "profile rbd pool=data, profile rbd-read-only pool=\"a b\"",
        "allow r pool=data, allow rwx pool=data namespace=web*, allow rw object_prefix log.",
        "allow class-read namespace=''",
    ];
    texts.map(Vec::from).into()
}
