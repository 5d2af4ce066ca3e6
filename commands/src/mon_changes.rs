//! The commands that change what the monitors keep. Their handlers are in `mon/state/src/commands`, except that
//! `mon/src/members.rs` changes who the monitors are.

use spirula_osdmap::{Flag, Level, OsdId, Weight};

use crate::{Deferred, OneOrMore, PoolRef, Text, UpTo};

/// A value of `config-key`.
type KeyValue = UpTo<{ 1 << 20 }>;

commands! {
    /// A command that changes Raft's members, and not the state machine.
    pub enum MemberChange, answered by Monitor {
        /// Gives a vote to a running monitor whose data folder was empty
        MonAdd: Admin, "mon add <name> <addr>" { name: String, addr: String }
        /// Removes a monitor
        MonRm: Admin, "mon rm <name>" | "mon remove" { name: String }
    }
}

commands! {
    /// A command that the monitors apply once, however often its request is sent.
    pub enum MonChange, answered by Monitor {
        /// Makes a standby take over
        MgrFail: Write, "mgr fail [who]" { who: Option<String> }

        /// Sets an option for global, a type such as osd, or a name such as osd.3
        ConfigSet: Admin, "config set <who> <name> <value>" { who: String, name: String, value: String }
        /// Unsets an option
        ConfigRm: Admin, "config rm <who> <name>" { who: String, name: String }
        /// Stores a value
        ConfigKeySet: Admin, "config-key set <key> <val>" { key: String, val: Option<KeyValue> }
        /// Stores `val` if the key holds `expect`. With no `expect` the key must be absent, and no `val` removes it
        ConfigKeyCas: AdminOrManager, "config-key cas <key> [expect] [val]", unlisted {
            key: String,
            expect: Option<KeyValue>,
            val: Option<KeyValue>,
        }
        /// Removes a value
        ConfigKeyRm: Admin, "config-key rm <key>" { key: String }

        /// Shows a name's keyring, and first makes its key if it has none
        AuthGetOrCreate: Admin, "auth get-or-create <entity> [caps]...", unlisted { entity: String, caps: Vec<String> }
        /// The same, but shows only the key
        AuthGetOrCreateKey: Admin, "auth get-or-create-key <entity> [caps]...", unlisted {
            entity: String,
            caps: Vec<String>,
        }
        /// Replaces all of a name's capabilities
        AuthCaps: Admin, "auth caps <entity> <caps>...", unlisted { entity: String, caps: Vec<String> }
        /// Sets qos_iops_limit or qos_bps_limit for all clients that use a key; 0 is no limit
        AuthSetQos: Admin, "auth set-qos <entity> <var> <val>", unlisted { entity: String, var: String, val: String }
        /// Gives a name a new key, and shows its keyring
        AuthRotate: Admin, "auth rotate <entity> --keep-old", unlisted { entity: String, keep_old: bool }
        /// Ends the key that `auth rotate --keep-old` kept
        AuthDropOld: Admin, "auth drop-old <entity>", unlisted { entity: String }
        /// Removes a name and its key
        AuthRm: Admin, "auth rm <entity>" | "auth del", unlisted { entity: String }

        /// Marks OSDs down; one that is alive boots again
        OsdDown: Write, "osd down <ids>..." { ids: OneOrMore }
        /// Moves all data off OSDs
        OsdOut: Write, "osd out <ids>..." { ids: OneOrMore }
        /// Lets OSDs hold data again
        OsdIn: Write, "osd in <ids>..." { ids: OneOrMore }
        /// Sets the fraction of its share that an OSD takes, from 0 to 1
        OsdReweight: Write, "osd reweight <id> <weight>" { id: Text<OsdId>, weight: Text<f64> }
        /// Gives up the writes that only a dead OSD has, so that PGs stop waiting for it
        OsdLost: Admin, "osd lost <id> --yes-i-really-mean-it" { id: Text<OsdId>, yes_i_really_mean_it: Deferred<bool> }
        /// Removes a stopped OSD from the map
        OsdPurge: Admin, "osd purge <id> --yes-i-really-mean-it --force" {
            id: Text<OsdId>,
            yes_i_really_mean_it: Deferred<bool>,
            force: Deferred<bool>,
        }
        /// Ends an upgrade: allows the formats of a release, given by number or as latest, and shuts older daemons out
        OsdRequireOsdRelease: Admin, "osd require-osd-release <release> --yes-i-really-mean-it" {
            release: String,
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Sets noout, nodown, noup, nobackfill, norecover, noscrub or nodeep-scrub
        OsdSet: Write, "osd set <key>" { key: Text<Flag> }
        /// Clears such a flag
        OsdUnset: Write, "osd unset <key>" { key: Text<Flag> }
        /// Sets how full an OSD may get, from 0 to 1, before health warns
        OsdSetNearfullRatio: Write, "osd set-nearfull-ratio <ratio>" { ratio: Text<f64> }
        /// Sets how full it may get before it refuses backfills
        OsdSetBackfillfullRatio: Write, "osd set-backfillfull-ratio <ratio>" { ratio: Text<f64> }
        /// Sets how full it may get before writes fail
        OsdSetFullRatio: Write, "osd set-full-ratio <ratio>" { ratio: Text<f64> }
        /// Sets comma-separated flags on OSDs or buckets
        OsdSetGroup: Write, "osd set-group <flags> <who>..." { flags: String, who: OneOrMore }
        /// Clears them
        OsdUnsetGroup: Write, "osd unset-group <flags> <who>..." { flags: String, who: OneOrMore }

        /// Adds a host, rack or zone, at a place such as zone=east
        OsdCrushAddBucket: Write, "osd crush add-bucket <name> <type> [args]..." {
            name: String,
            r#type: Text<Level>,
            args: Deferred<Vec<String>>,
        }
        /// Moves a bucket or an OSD to a place such as rack=r1
        OsdCrushMove: Write, "osd crush move <name> <args>..." { name: String, args: Vec<String> }
        /// Sets an OSD's share of the data, by custom its size in TiB
        OsdCrushReweight: Write, "osd crush reweight <name> <weight>" { name: String, weight: Text<Weight> }
        /// Removes an empty bucket
        OsdCrushRm: Write, "osd crush rm <name>" | "osd crush remove" { name: String }

        /// Fences client.N, for so many seconds
        OsdBlocklistAdd: Serve, "osd blocklist add <addr> [expire]" { addr: String, expire: Option<Text<f64>> }
        /// Lets a client back in
        OsdBlocklistRm: Write, "osd blocklist rm <addr>" { addr: String }
        /// Ceph's form of `osd blocklist add` and `rm`. With `add`, it needs no more rights than that command
        OsdBlocklist: Write, "osd blocklist <blocklistop> <addr> [expire]", unlisted {
            blocklistop: String,
            addr: Deferred<String>,
            expire: Deferred<Option<Text<f64>>>,
        }
        /// Lets every client back in
        OsdBlocklistClear: Write, "osd blocklist clear" {}

        /// Defines a profile, such as k=4 m=2 crush-failure-domain=host
        OsdProfileSet: Write, "osd erasure-code-profile set <name> [profile]... --force --yes-i-really-mean-it" {
            name: String,
            profile: Vec<String>,
            force: Deferred<bool>,
            /// Ceph asks for it, so scripts give it. It has no effect.
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Removes a profile that no pool uses
        OsdProfileRm: Write, "osd erasure-code-profile rm <name>" { name: String }

        /// Creates a pool; the layout is `[PGS [PGS]] erasure [PROFILE]` or `[PGS [PGS]] replicated`
        OsdPoolCreate: Write,
            "osd pool create <pool> [layout]... --append-only --size= --crush-failure-domain= --yes-i-really-mean-it"
        {
            pool: String,
            /// `spirula` fills this field and the next three from the words of the layout.
            pg_num: Option<Text<u32>>,
            pgp_num: Option<Text<u32>>,
            pool_type: Option<String>,
            erasure_code_profile: Option<String>,
            append_only: bool,
            size: Option<Text<u8>>,
            crush_failure_domain: Option<Text<Level>>,
            /// Ceph asks for it, so scripts give it. It has no effect.
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Changes a setting, such as min_size, nodelete, qos_iops_limit, qos_bps_limit, recovery_priority or supports_omap
        OsdPoolSet: Write, "osd pool set <pool> <var> <val> --yes-i-really-mean-it" {
            var: String,
            val: String,
            pool: PoolRef,
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Sets max_bytes or max_objects; 0 is no limit
        OsdPoolSetQuota: Write, "osd pool set-quota <pool> <field> <val>" { pool: PoolRef, field: String, val: String }
        /// Renames a pool
        OsdPoolRename: Admin, "osd pool rename <srcpool> <destpool>" { srcpool: String, destpool: String }
        /// Deletes a pool and all its data; give its name twice
        OsdPoolRm: Admin, "osd pool rm <pool> [pool2] --yes-i-really-really-mean-it" {
            pool: String,
            pool2: Deferred<Option<String>>,
            yes_i_really_really_mean_it: Deferred<bool>,
        }
        // Unlike an alias, this has a subcommand and a line in the reference. Keep its rule the same as above.
        /// The same as `osd pool rm`
        OsdPoolDelete: Admin, "osd pool delete <pool> [pool2] --yes-i-really-really-mean-it" {
            pool: String,
            pool2: Deferred<Option<String>>,
            yes_i_really_really_mean_it: Deferred<bool>,
        }

        /// Takes a snapshot of a pool
        OsdPoolMksnap: Write, "osd pool mksnap <pool> <snap>" { pool: PoolRef, snap: String }
        /// Removes one
        OsdPoolRmsnap: Write, "osd pool rmsnap <pool> <snap>" { pool: PoolRef, snap: String }
        /// Takes the id of a new self-managed snapshot
        OsdPoolSelfmanagedSnapCreate: WriteOrPoolUser, "osd pool selfmanaged-snap create <pool> [label]", unlisted {
            pool: PoolRef,
            /// It need not be unique. It lets a program find an id that it took and then failed to record.
            label: Deferred<Option<UpTo<255>>>,
        }
        /// Removes a self-managed snapshot
        OsdPoolSelfmanagedSnapRm: WriteOrPoolUser, "osd pool selfmanaged-snap rm <pool> <snapid>", unlisted {
            pool: PoolRef,
            snapid: Deferred<Text<u64>>,
        }

        /// Tags a pool
        OsdPoolApplicationEnable: Write, "osd pool application enable <pool> <app> --yes-i-really-mean-it" {
            pool: PoolRef,
            app: String,
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Removes a tag
        OsdPoolApplicationDisable: Write, "osd pool application disable <pool> <app> --yes-i-really-mean-it" {
            pool: PoolRef,
            app: String,
            yes_i_really_mean_it: Deferred<bool>,
        }
        /// Stores a value under a pool's tag
        OsdPoolApplicationSet: Write, "osd pool application set <pool> <app> <key> <value>", unlisted {
            key: String,
            value: UpTo<255>,
            pool: PoolRef,
            app: String,
        }
        /// Removes such a value
        OsdPoolApplicationRm: Write, "osd pool application rm <pool> <app> <key>", unlisted {
            key: String,
            pool: PoolRef,
            app: String,
        }
    }
}

impl OsdPoolRm {
    /// The command with the name given twice and the flag set, so that the monitors ask for nothing more.
    pub fn confirmed(name: &str) -> Self {
        let pool = name.to_owned();
        Self { pool2: Some(pool.clone()).into(), pool, yes_i_really_really_mean_it: true.into() }
    }
}
