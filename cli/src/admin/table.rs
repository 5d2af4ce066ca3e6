//! Every command that is one request to the cluster. Arguments have the names that Ceph's JSON gives them.

use serde_json::Value;

use crate::text;

/// In `usage`, `<a>` is required, `[a]` optional, `...` repeats, `--a` is a switch and `--a=` takes a value.
#[derive(Debug)]
pub struct Entry {
    pub usage: &'static str,
    pub help: &'static str,
    /// Renders the answer for people.
    pub text: fn(&Value) -> String,
}

const fn query(usage: &'static str, help: &'static str, text: fn(&Value) -> String) -> Entry {
    Entry { usage, help, text }
}

/// The cluster's own sentence says what a change did.
const fn change(usage: &'static str, help: &'static str) -> Entry {
    Entry { usage, help, text: |_| String::new() }
}

/// The help of the words that only lead to others.
pub const GROUPS: &[(&str, &str)] = &[
    ("application", "Tags that say what uses a pool"),
    ("blocklist", "Fences clients"),
    ("config", "Options on a running cluster"),
    ("config-key", "A small durable store in the monitors"),
    ("crush", "The tree of failure domains"),
    ("erasure-code-profile", "The layouts that erasure-coded pools are made from"),
    ("mgr", "Managers"),
    ("mon", "Monitors"),
    ("osd", "OSDs, the placement tree and pools"),
    ("pg", "Placement groups"),
    ("pool", "Pools"),
];

#[rustfmt::skip]
pub const COMMANDS: &[Entry] = &[
    query("status", "Shows health, daemons, data and traffic", text::status),
    query("health [detail]", "Shows what is wrong; `health detail` adds each cause and cure", text::health),
    query("df [detail]", "Shows the space of the cluster and of each pool", text::df),
    query("versions", "Counts the daemons of each release", text::json),
    query("fsid", "Prints the cluster's UUID", |answer| text::plain(&answer["fsid"])),
    query("quorum_status", "Shows the monitors, and which are in the quorum", text::json),
    query("tell <target> <args>...", "Asks osd.N or osd.*: dump_recovery_reservations, status, version, perf dump, compact or clear_shards_repaired", text::json),

    query("mon dump", "Lists the monitors", text::monitors),
    query("mon stat", "Shows the quorum in a line", text::quorum),
    change("mon add <name> <addr>", "Gives a vote to a running monitor whose data folder was empty"),
    change("mon rm <name>", "Removes a monitor"),
    query("mgr dump", "Shows the active manager and the standbys", text::json),
    query("mgr stat", "The same as `mgr dump`", text::json),
    query("mgr services", "Shows the URLs of the status page and the metrics", text::json),
    change("mgr fail [who]", "Makes a standby take over"),

    change("config set <who> <name> <value>", "Sets an option for global, a type such as osd, or a name such as osd.3"),
    query("config get <who> [key]", "Shows an option's central value, or else its default", text::plain),
    change("config rm <who> <name>", "Unsets an option"),
    query("config dump", "Lists what `config set` has set", text::settings),
    query("config ls", "Lists every option", text::plain),
    query("config help <key>", "Explains an option", text::plain),
    change("config-key set <key> <val>", "Stores a value"),
    query("config-key get <key>", "Prints a value", text::plain),
    change("config-key rm <key>", "Removes a value"),
    query("config-key ls", "Lists the keys", text::plain),

    query("osd ls", "Lists the ids of the OSDs", text::plain),
    query("osd stat", "Counts the OSDs that are up and in", text::osd_counts),
    query("osd tree", "Shows the OSDs under their hosts, racks and zones", text::osd_tree),
    query("osd df", "Shows the space of each OSD", text::osd_df),
    query("osd dump [epoch]", "Shows the map", text::osd_dump),
    query("osd find <id>", "Shows where an OSD is", text::json),
    query("osd map <pool> <object> [nspace]", "Shows an object's PG and OSDs", text::mapping),
    query("osd lspools", "Lists the pools with their ids", text::numbered_pools),
    query("osd ok-to-stop <ids>... --max=", "Says whether every PG would go on serving without these OSDs; `--max` adds neighbours that can stop too", text::json),
    query("osd safe-to-destroy <ids>...", "Says whether OSDs hold nothing that is needed", |_| "Safe to destroy: no PG needs anything that is stored there".to_owned()),
    change("osd down <ids>...", "Marks OSDs down; one that is alive boots again"),
    change("osd out <ids>...", "Moves all data off OSDs"),
    change("osd in <ids>...", "Lets OSDs hold data again"),
    change("osd reweight <id> <weight>", "Sets the fraction of its share that an OSD takes, from 0 to 1"),
    change("osd lost <id> --yes-i-really-mean-it", "Gives up the writes that only a dead OSD has, so that PGs stop waiting for it"),
    change("osd force-create-pg <pgid> --yes-i-really-mean-it", "Starts an incomplete PG again, and gives up the objects that cannot be rebuilt"),
    change("osd purge <id> --yes-i-really-mean-it --force", "Removes a stopped OSD from the map"),
    change("osd require-osd-release <release> --yes-i-really-mean-it", "Ends an upgrade: allows the formats of a release, given by number or as latest, and shuts older daemons out"),
    change("osd set <key>", "Sets noout, nodown, noup, nobackfill, norecover, noscrub or nodeep-scrub"),
    change("osd unset <key>", "Clears such a flag"),
    change("osd set-nearfull-ratio <ratio>", "Sets how full an OSD may get, from 0 to 1, before health warns"),
    change("osd set-backfillfull-ratio <ratio>", "Sets how full it may get before it refuses backfills"),
    change("osd set-full-ratio <ratio>", "Sets how full it may get before writes fail"),
    change("osd set-group <flags> <who>...", "Sets comma-separated flags on OSDs or buckets"),
    change("osd unset-group <flags> <who>...", "Clears them"),
    change("osd crush add-bucket <name> <type> [args]...", "Adds a host, rack or zone, at a place such as zone=east"),
    change("osd crush move <name> <args>...", "Moves a bucket or an OSD to a place such as rack=r1"),
    change("osd crush reweight <name> <weight>", "Sets an OSD's share of the data, by custom its size in TiB"),
    change("osd crush rm <name>", "Removes an empty bucket"),
    query("osd blocklist ls", "Lists the fenced clients", text::blocklist),
    change("osd blocklist add <addr> [expire]", "Fences client.N, for so many seconds"),
    change("osd blocklist rm <addr>", "Lets a client back in"),
    change("osd blocklist clear", "Lets every client back in"),

    change("osd erasure-code-profile set <name> [profile]... --force --yes-i-really-mean-it", "Defines a profile, such as k=4 m=2 crush-failure-domain=host"),
    query("osd erasure-code-profile get <name>", "Shows a profile", text::profile),
    query("osd erasure-code-profile ls", "Lists the profiles", text::plain),
    change("osd erasure-code-profile rm <name>", "Removes a profile that no pool uses"),
    change("osd pool create <pool> [layout]... --append-only --size= --crush-failure-domain= --yes-i-really-mean-it", "Creates a pool; the layout is `[PGS [PGS]] erasure [PROFILE]` or `[PGS [PGS]] replicated`"),
    query("osd pool ls [detail]", "Lists the pools; `ls detail` adds their settings", text::pools),
    query("osd pool get <pool> <var>", "Shows a setting, or `all`", text::pool_settings),
    change("osd pool set <pool> <var> <val> --yes-i-really-mean-it", "Changes a setting, such as min_size, nodelete, recovery_priority or supports_omap"),
    query("osd pool get-quota <pool>", "Shows a pool's quota, and what it holds", text::plain),
    change("osd pool set-quota <pool> <field> <val>", "Sets max_bytes or max_objects; 0 is no limit"),
    change("osd pool rename <srcpool> <destpool>", "Renames a pool"),
    change("osd pool rm <pool> [pool2] --yes-i-really-really-mean-it", "Deletes a pool and all its data; give its name twice"),
    change("osd pool delete <pool> [pool2] --yes-i-really-really-mean-it", "The same as `osd pool rm`"),
    change("osd pool mksnap <pool> <snap>", "Takes a snapshot of a pool"),
    change("osd pool rmsnap <pool> <snap>", "Removes one"),
    change("osd pool application enable <pool> <app> --yes-i-really-mean-it", "Tags a pool"),
    change("osd pool application disable <pool> <app> --yes-i-really-mean-it", "Removes a tag"),
    query("osd pool application get [pool] [app] [key]", "Shows tags", text::json),

    query("pg stat", "Counts the PGs in each state", text::pg_stat),
    query("pg ls [states]...", "Lists the PGs, or those of a pool's id, or those in any of some states", text::pgs),
    query("pg ls-by-pool <poolstr> [states]...", "Lists a pool's PGs", text::pgs),
    query("pg ls-by-osd <osd> [states]...", "Lists an OSD's PGs", text::pgs),
    query("pg ls-by-primary <osd> [states]...", "Lists the PGs that an OSD leads", text::pgs),
    query("pg dump [dumpcontents]...", "Shows the statistics of every PG", text::pgs),
    query("pg map <pgid>", "Shows a PG's OSDs", text::mapping),
    query("pg [pgid] query", "Says what a PG is doing or waiting for", text::json),
    query("pg [pgid] list_unfound", "Names the objects that cannot be rebuilt", text::json),
    change("pg [pgid] mark_unfound_lost <mulcmd>", "With `delete`, gives up the objects that cannot be rebuilt"),
    change("pg force-recovery <pgid>...", "Recovers these PGs first"),
    change("pg force-backfill <pgid>...", "Backfills these PGs first"),
    change("pg cancel-force-recovery <pgid>...", "Undoes `force-recovery`"),
    change("pg cancel-force-backfill <pgid>...", "Undoes `force-backfill`"),
    change("pg scrub <pgid>", "Compares the records and xattrs on a PG's shards"),
    change("pg deep-scrub <pgid>", "Also compares omaps, and checks parity against data"),
    change("pg repair <pgid> --distrust=", "Deep-scrubs and repairs; `--distrust` names the OSD that loses a tie"),
    change("osd scrub <who>", "Scrubs every PG on an OSD, or on `all`"),
    change("osd deep-scrub <who>", "Deep-scrubs them"),
    change("osd repair <who>", "Repairs them"),
];
