//! The commands that a monitor answers from what is committed. Their handlers are in `mon/state/src/commands`.

use spirula_osdmap::{OsdId, PgId};

use crate::{Deferred, PoolRef, Text};

commands! {
    /// A command that changes nothing, and so is harmless to repeat.
    pub enum MonQuery, answered by Monitor {
        /// Counts the daemons of each release
        Versions: Read, "versions" {}
        /// Shows the release of the leading monitor
        Version: Read, "version", unlisted {}
        /// Prints the cluster's UUID
        Fsid: Read, "fsid" {}
        /// Shows the monitors, and which are in the quorum
        QuorumStatus: Read, "quorum_status" {}
        /// Lists the monitors
        MonDump: Read, "mon dump" { epoch: Option<Text<u64>> }
        /// Shows the quorum in a line
        MonStat: Read, "mon stat" {}
        /// Shows the active manager and the standbys
        MgrDump: Read, "mgr dump" {}
        /// The same as `mgr dump`
        MgrStat: Read, "mgr stat" {}
        /// Shows the URLs of the status page and the metrics
        MgrServices: Read, "mgr services" {}

        /// Shows an option's central value, or else its default
        ConfigGet: Read, "config get <who> [key]" {
            who: String,
            key: Option<String>,
            /// Another name for `key`.
            name: Option<String>,
        }
        /// Lists what `config set` has set
        ConfigDump: Read, "config dump" {}
        /// Prints a value
        ConfigKeyGet: AdminOrManager, "config-key get <key>" { key: String }
        /// Succeeds if a key has a value
        ConfigKeyExists: Admin, "config-key exists <key>", unlisted { key: String }
        /// Lists the keys
        ConfigKeyLs: Admin, "config-key ls" {}
        /// Shows the keys that start with `key`, and their values
        ConfigKeyDump: Admin, "config-key dump [key]", unlisted { key: Option<String> }

        /// Shows a name's keyring
        AuthGet: Admin, "auth get <entity>", unlisted { entity: String }
        /// Shows only its key
        AuthGetKey: Admin, "auth get-key <entity>" | "auth print-key", unlisted { entity: String }
        /// Shows a key's limits on operations and bytes a second
        AuthGetQos: Admin, "auth get-qos <entity>", unlisted { entity: String }
        /// Lists the names and their capabilities, without the keys
        AuthLs: Admin, "auth ls" | "auth list", unlisted {}

        /// Lists the ids of the OSDs
        OsdLs: Read, "osd ls" { epoch: Option<Text<u32>> }
        /// Counts the OSDs that are up and in
        OsdStat: Read, "osd stat" {}
        /// Shows the OSDs under their hosts, racks and zones
        OsdTree: Read, "osd tree" { epoch: Option<Text<u32>> }
        /// Shows the map
        OsdDump: Read, "osd dump [epoch]" { epoch: Option<Text<u32>> }
        /// Shows where an OSD is
        OsdFind: Read, "osd find <id>" { id: Text<OsdId> }
        /// Shows an object's PG and OSDs
        OsdMapObject: Read, "osd map <pool> <object> [nspace]" { pool: PoolRef, object: String, nspace: Option<String> }
        /// Lists the pools with their ids
        OsdLspools: Read, "osd lspools" {}
        /// Lists the fenced clients
        OsdBlocklistLs: Read, "osd blocklist ls" {}
        /// Shows a PG's OSDs
        PgMap: Read, "pg map <pgid>" { pgid: Text<PgId> }

        /// Shows a profile
        OsdProfileGet: Read, "osd erasure-code-profile get <name>" { name: String }
        /// Lists the profiles
        OsdProfileLs: Read, "osd erasure-code-profile ls" {}
        /// Lists the pools; `ls detail` adds their settings
        OsdPoolLs: Read, "osd pool ls [detail]" { detail: Option<String> }
        /// Shows a setting, or `all`
        OsdPoolGet: Read, "osd pool get <pool> <var>" { pool: PoolRef, var: String }
        /// Shows a pool's quota, and what it holds
        OsdPoolGetQuota: Read, "osd pool get-quota <pool>" { pool: PoolRef }
        /// Shows tags
        OsdPoolApplicationGet: Read, "osd pool application get [pool] [app] [key]" {
            pool: Option<PoolRef>,
            app: Deferred<Option<String>>,
            key: Deferred<Option<String>>,
        }
    }
}
