//! Who may run each command. The table is written out here, apart from the declarations, so that a change to a
//! command's rule has to be made twice.

use serde_json::{Value, json};
use spirula_auth::Rights;
use spirula_commands::{MgrCommand, MonCommand, Spec};
use spirula_ops::{Errno, Error};

use crate::caps::rights;

/// For each of [`holders`], whether it may run the commands.
const TABLE: &[(&str, &str)] = &[
    (
        "nyyyyyy",
        "config dump, config get, df, fsid, health, mgr dump, mgr services, mgr stat, mon dump, mon stat, \
         node budgets, osd blocklist ls, osd df, osd dump, osd erasure-code-profile get, \
         osd erasure-code-profile ls, osd find, osd ls, osd lspools, osd map, osd ok-to-stop, \
         osd pool application get, osd pool get, osd pool get-quota, osd pool ls, osd safe-to-destroy, osd stat, \
         osd tree, pg dump, pg ls, pg ls-by-osd, pg ls-by-pool, pg ls-by-primary, pg map, pg stat, quorum_status, \
         status, version, versions",
    ),
    ("nnyyyny", "osd blocklist add, service beacon, service leave, service from a later release"),
    (
        "nnnyyny",
        "mgr fail, node cordon, node evict, node uncordon, osd blocklist, osd blocklist clear, osd blocklist rm, \
         osd claim, osd crush add-bucket, osd crush move, osd crush remove, osd crush reweight, osd crush rm, \
         osd down, osd erasure-code-profile rm, osd erasure-code-profile set, osd in, osd out, \
         osd pool application disable, osd pool application enable, osd pool application rm, \
         osd pool application set, osd pool create, osd pool mksnap, osd pool rmsnap, \
         osd pool selfmanaged-snap create, osd pool selfmanaged-snap rm, osd pool set, osd pool set-quota, \
         osd reweight, osd set, osd set-backfillfull-ratio, osd set-full-ratio, osd set-group, \
         osd set-nearfull-ratio, osd unset, osd unset-group",
    ),
    ("nnnnyny", "config-key cas, config-key get"),
    (
        "nnnnynn",
        "auth caps, auth del, auth drop-old, auth get, auth get-key, auth get-or-create, auth get-or-create-key, \
         auth get-qos, auth set-qos, \
         auth list, auth ls, auth print-key, auth rm, auth rotate, config help, config ls, config rm, config set, \
         config-key dump, config-key exists, config-key ls, config-key rm, config-key set, mon add, mon remove, \
         mon rm, osd deep-scrub, osd force-create-pg, osd lost, osd pool delete, osd pool rename, osd pool rm, \
         osd purge, osd repair, osd require-osd-release, osd scrub, pg cancel-force-backfill, \
         pg cancel-force-recovery, pg deep-scrub, pg force-backfill, pg force-recovery, pg list-inconsistent-obj, \
         pg list_unfound, pg mark_unfound_lost, pg query, pg repair, pg scrub, tell, \
         from a later release, osd  dump, Status, osd",
    ),
];

fn holders() -> [Rights; 7] {
    [
        rights("client.a", &[]),
        rights("client.a", &[("mon", "allow r")]),
        rights("client.a", &[("mon", "profile rbd"), ("osd", "profile rbd pool=images")]),
        rights("client.a", &[("mon", "allow rw")]),
        rights("client.a", &[("mon", "allow *")]),
        rights("osd.1", &[]),
        rights("mgr.x", &[]),
    ]
}

fn at_monitor(holder: &Rights, command: &Value, pool: Option<&str>) -> Result<(), Error> {
    holder.check_mon_command(&MonCommand::receive(command)?, pool)
}

fn at_manager(holder: &Rights, command: &Value) -> Result<(), Error> {
    holder.check_mgr_command(&MgrCommand::receive(command))
}

fn verdicts(check: impl Fn(&Rights) -> Result<(), Error>) -> String {
    let verdict = |holder| match check(holder).map_err(|refusal| refusal.errno) {
        Ok(()) => 'y',
        Err(Errno::EACCES) => 'n',
        Err(_) => '?',
    };
    holders().iter().map(verdict).collect()
}

/// The commands have no arguments, so most are malformed. That must not show before the caller is admitted.
#[test]
fn each_command_is_allowed_to_those_that_the_table_lists() {
    for (allowed, prefixes) in TABLE {
        for prefix in prefixes.split(", ") {
            let command = json!({"prefix": prefix});
            assert_eq!(verdicts(|holder| at_monitor(holder, &command, None)), *allowed, "{prefix}");
            // Only the monitors make an exception for a manager's key.
            let allowed = if prefix.starts_with("config-key") { "nnnnynn" } else { allowed };
            assert_eq!(verdicts(|holder| at_manager(holder, &command)), allowed, "{prefix}");
        }
    }
}

#[test]
fn the_table_has_every_command() {
    for name in spirula_commands::all().flat_map(Spec::names) {
        let is_listed = TABLE.iter().any(|(_, prefixes)| prefixes.split(", ").any(|prefix| prefix == name));
        assert!(is_listed, "add `{name}` to the row of those who should be able to run it");
    }
}

#[test]
fn a_few_rules_depend_on_the_arguments() {
    let on_pool = |prefix| json!({"prefix": prefix, "pool_id": 1, "snap": "s", "label": []});
    for (command, pool, allowed) in [
        (json!({"prefix": "osd blocklist", "blocklistop": "add"}), None, "nnyyyny"),
        (json!({"prefix": "osd blocklist", "blocklistop": "rm", "addr": 1}), None, "nnnyyny"),
        (json!({"prefix": "osd blocklist", "blocklistop": ["add"], "addr": 1}), None, "nnnyyny"),
        (json!({"prefix": "osd blocklist rm", "blocklistop": "add", "addr": 1}), None, "nnnyyny"),
        (on_pool("osd pool selfmanaged-snap create"), Some("images"), "nnyyyny"),
        (on_pool("osd pool selfmanaged-snap rm"), Some("images"), "nnyyyny"),
        (on_pool("osd pool selfmanaged-snap rm"), Some("data"), "nnnyyny"),
        (on_pool("osd pool rmsnap"), Some("images"), "nnnyyny"),
    ] {
        assert_eq!(verdicts(|holder| at_monitor(holder, &command, pool)), allowed, "{command} in {pool:?}");
    }
}

#[test]
fn capabilities_for_the_manager_replace_those_for_the_monitors() {
    let holder = rights("client.a", &[("mon", "allow rw"), ("mgr", "allow r")]);
    let refusal = at_manager(&holder, &json!({"prefix": "node cordon"})).unwrap_err().message;
    assert!(refusal.contains("may not run \"node cordon\"; that takes mgr 'allow rw'"), "{refusal}");
}

#[test]
fn a_key_for_buckets_or_files_cannot_remove_the_snapshots_of_images() {
    for (namespace, allowed) in
        [("''", true), ("web", true), ("s3", false), ("fs.home", false), ("fs.*", false)]
    {
        let holder = rights("client.a", &[("osd", &format!("allow rwx pool=data namespace={namespace}"))]);
        let command = json!({"prefix": "osd pool selfmanaged-snap rm", "pool": "data"});
        assert_eq!(at_monitor(&holder, &command, Some("data")).is_ok(), allowed, "{namespace}");
    }
}
