//! The commands that no daemon answers as they are. Their handlers are in `client/src/admin.rs` and `cli/src/admin`.

use crate::Json;

commands! {
    /// A command that the client library turns into commands to OSDs, which then check the caller's rights.
    pub enum ClientCommand, answered by Client {
        /// Asks osd.N or osd.*: dump_recovery_reservations, status, version, perf dump, compact or
        /// clear_shards_repaired
        Tell: Admin, "tell <target> <args>..." { target: Json<String>, args: Json<Vec<String>> }
        /// Scrubs every PG on an OSD, or on `all`
        OsdScrub: Admin, "osd scrub <who>" { who: Json<String> }
        /// Deep-scrubs them
        OsdDeepScrub: Admin, "osd deep-scrub <who>" { who: Json<String> }
        /// Repairs them
        OsdRepair: Admin, "osd repair <who>" { who: Json<String> }
    }
}

commands! {
    /// A command that `spirula` answers by itself, for anyone. Its rule applies only if a program sends it to a
    /// daemon, which does not know it.
    pub enum CliCommand, answered by Cli {
        /// Lists every option
        ConfigLs: Admin, "config ls" {}
        /// Explains an option
        ConfigHelp: Admin, "config help <key>" { key: Json<String> }
    }
}
