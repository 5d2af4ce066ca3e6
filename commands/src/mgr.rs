//! The commands that the manager answers. Their handlers are in `view` and `mgr/state`.

use serde_json::Value;
use spirula_ops::{Error, PgState};
use spirula_osdmap::OsdId;

use crate::Json;
use crate::arguments::{Argument, Source};

commands! {
    /// A command that is answered from the maps and the OSDs' statistics, and changes nothing.
    pub enum MgrQuery, answered by Manager {
        /// Shows health, daemons, data and traffic
        Status: Read, "status" {}
        /// Shows what is wrong; `health detail` adds each cause and cure
        Health: Read, "health [detail]" { detail: Json<String> }
        /// Shows the space of the cluster and of each pool
        Df: Read, "df [detail]" {
            /// It has no effect, since the answer always has the details.
            detail: Json<String>,
        }
        /// Shows the space of each OSD
        OsdDf: Read, "osd df" {}
        /// Says whether every PG would go on serving without these OSDs; `--max` adds neighbours that can stop too
        OsdOkToStop: Read, "osd ok-to-stop <ids>... --max=" {
            ids: Json<Vec<OsdId>>,
            max: Json<usize>,
            /// Asks for the report even if the answer is no. The error is then in its field `refusal`.
            explain: Json<bool>,
        }
        /// Says whether OSDs hold nothing that is needed
        OsdSafeToDestroy: Read, "osd safe-to-destroy <ids>..." {
            ids: Json<Vec<OsdId>>,
            /// As in `osd ok-to-stop`.
            explain: Json<bool>,
        }
        /// Counts the PGs in each state
        PgStat: Read, "pg stat" {}
        /// Lists the PGs, or those of a pool's id, or those in any of some states
        PgLs: Read, "pg ls [states]..." { filter: PgFilter }
        /// Lists a pool's PGs
        PgLsByPool: Read, "pg ls-by-pool <poolstr> [states]..." { filter: PgFilter }
        /// Lists an OSD's PGs
        PgLsByOsd: Read, "pg ls-by-osd <osd> [states]..." { filter: PgFilter }
        /// Lists the PGs that an OSD leads
        PgLsByPrimary: Read, "pg ls-by-primary <osd> [states]..." { filter: PgFilter }
        /// Shows the statistics of every PG
        PgDump: Read, "pg dump [dumpcontents]..." { dumpcontents: Json<Vec<String>> }
    }
}

commands! {
    /// A command about the record of drains and updates. Each may be repeated.
    pub enum DisruptionRequest, answered by Manager {
        /// Shows the disruption budgets
        NodeBudgets: Read, "node budgets", unlisted {}
        /// Marks a host as due for maintenance: it gets no new OSD and no update, and nothing stops yet
        NodeCordon: Write, "node cordon <host>", unlisted { host: Json<String> }
        /// Lifts a host's cordon
        NodeUncordon: Write, "node uncordon <host>", unlisted { host: Json<String> }
        /// Asks for permission to stop all the OSDs of a cordoned host; `--cordon` cordons it first
        NodeEvict: Write, "node evict <host> --cordon", unlisted { host: Json<String>, cordon: Json<bool> }
        /// Asks for permission to stop up to `--max` of these OSDs, as the next batch of an update
        OsdClaim: Write, "osd claim <ids>... --max=", unlisted { ids: Json<Vec<OsdId>>, max: Json<usize> }
    }
}

commands! {
    /// What a gateway tells the manager about itself, for `status` to show.
    pub enum ServiceReport, answered by Manager {
        /// Says that the caller runs a gateway
        ServiceBeacon: Serve, "service beacon <service> <pool> <url>", unlisted {
            service: Json<String>,
            pool: Json<String>,
            url: Json<String>,
        }
        /// Says that the caller's gateway is stopping
        ServiceLeave: Serve, "service leave <service>", unlisted { service: Json<String> }
    }
}

/// Which PGs to list. Every form of `pg ls` takes all of these keys.
#[derive(Clone, Debug, Default)]
pub struct PgFilter {
    /// A pool's name or id, as `poolstr` or `pool`.
    pub pool: Json<String>,
    pub osd: Json<OsdId>,
    /// A PG is listed if it is in any of them.
    pub states: Json<Vec<PgState>>,
}

impl Argument for PgFilter {
    fn read(_: &str, source: &Source) -> Result<Self, Error> {
        let pool = source.read(if String::is_given("poolstr", source) { "poolstr" } else { "pool" })?;
        Ok(Self { pool, osd: source.read("osd")?, states: source.read("states")? })
    }

    fn write(&self, _: &str, command: &mut Value) {
        self.pool.write("poolstr", command);
        self.osd.write("osd", command);
        self.states.write("states", command);
    }
}
