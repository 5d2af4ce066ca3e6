//! Names that are refused before anything is changed, because the monitors would refuse them halfway.

use spirula_osdmap::OsdId;

/// Options that say which cluster and which daemon this is, so no one value is right for all daemons.
pub const IDENTITY: [&str; 10] = [
    "fsid",
    "mon_host",
    "mon_initial_members",
    "public_addr",
    "host",
    "mon_data",
    "osd_data",
    "key",
    "keyfile",
    "keyring",
];

/// Checks the name of a host, a rack or a zone.
pub fn bucket_name(text: &str) -> Result<String, String> {
    let is_plain = text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte));
    if !is_plain || !(1..=64).contains(&text.len()) {
        return Err("use 1 to 64 letters, digits, dots, dashes and underscores".to_owned());
    }
    if text.parse::<OsdId>().is_ok() || text.starts_with("osd.") {
        return Err("it would be taken for an OSD".to_owned());
    }
    Ok(text.to_owned())
}
