//! What each command of the monitors and the manager needs. One that is not listed needs `allow *`.

use serde_json::Value;
use spirula_config::Role;
use spirula_ops::{Errno, Error};

use crate::{Access, Rights, Service};

#[rustfmt::skip]
const READING: &[&str] = &[
    "config dump", "config get", "df", "fsid", "health", "mgr dump", "mgr services", "mgr stat", "mon dump",
    "mon stat", "node budgets", "osd blocklist ls", "osd df", "osd dump", "osd erasure-code-profile get",
    "osd erasure-code-profile ls", "osd find", "osd ls", "osd lspools", "osd map", "osd ok-to-stop",
    "osd pool application get", "osd pool get", "osd pool get-quota", "osd pool ls", "osd safe-to-destroy", "osd stat", "osd tree",
    "pg dump", "pg ls", "pg ls-by-osd", "pg ls-by-pool", "pg ls-by-primary", "pg map", "pg stat",
    "quorum_status", "status", "version", "versions",
];

/// None of these gives up an OSD's or a pool's data, or changes who may do what, as renaming a pool would.
#[rustfmt::skip]
const WRITING: &[&str] = &[
    "mgr fail", "node cordon", "node evict", "node uncordon", "osd blocklist", "osd blocklist add",
    "osd blocklist clear", "osd blocklist rm", "osd claim", "osd crush add-bucket", "osd crush move",
    "osd crush remove", "osd crush reweight", "osd crush rm", "osd down", "osd erasure-code-profile rm",
    "osd erasure-code-profile set", "osd in", "osd out", "osd pool application disable",
    "osd pool application enable", "osd pool application rm", "osd pool application set", "osd pool create",
    "osd pool mksnap", "osd pool rmsnap", "osd pool selfmanaged-snap create", "osd pool selfmanaged-snap rm",
    "osd pool set", "osd pool set-quota", "osd reweight", "osd set", "osd set-backfillfull-ratio",
    "osd set-full-ratio", "osd set-group", "osd set-nearfull-ratio", "osd unset", "osd unset-group",
];

fn needs(command: &Value) -> Access {
    match command["prefix"].as_str().unwrap_or_default() {
        "osd blocklist add" => Access::SERVE,
        "osd blocklist" if command["blocklistop"] == "add" => Access::SERVE,
        prefix if READING.contains(&prefix) => Access::READ,
        prefix if WRITING.contains(&prefix) => Access::WRITE,
        prefix if prefix.starts_with("service ") => Access::SERVE,
        _ => Access::ALL,
    }
}

impl Rights {
    /// `pool` is the name of the pool that the command is about, if there is one.
    pub fn check_mon_command(&self, command: &Value, pool: Option<&str>) -> Result<(), Error> {
        match command["prefix"].as_str().unwrap_or_default() {
            "osd pool selfmanaged-snap create" | "osd pool selfmanaged-snap rm"
                if pool.is_some_and(|pool| self.osd.may_change_snapshots(pool)) =>
            {
                Ok(())
            }
            // The record of drains is kept there.
            "config-key get" | "config-key cas" if self.name.role == Role::Mgr => Ok(()),
            _ => self.check(Service::Mon, self.mon, command),
        }
    }

    pub fn check_mgr_command(&self, command: &Value) -> Result<(), Error> {
        self.check(Service::Mgr, self.mgr, command)
    }

    fn check(&self, service: Service, held: Access, command: &Value) -> Result<(), Error> {
        let needed = needs(command);
        if held.covers(needed) {
            return Ok(());
        }
        let prefix: String = command["prefix"].as_str().unwrap_or_default().chars().take(80).collect();
        Err(self.refusal(Errno::EACCES, &format!("run {prefix:?}"), service, needed | Access::READ))
    }
}
