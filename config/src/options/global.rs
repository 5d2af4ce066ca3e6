//! Options that every daemon and client reads.

options! {
    /// The cluster's UUID. Monitors refuse a daemon or a client that names another.
    FSID: String = text("fsid", "");
    /// The monitors' addresses, each `HOST:PORT`. One that answers is enough.
    MON_HOST: Vec<String> = list("mon_host", "");
    /// The `HOST:PORT` that a daemon listens on and announces. Port 0 takes any free one.
    PUBLIC_ADDR: String = text("public_addr", "127.0.0.1:0");
    /// The host bucket that an OSD joins when it first boots. Empty means the machine's name.
    HOST: String = text("host", "");
    /// How much a daemon logs, to standard error. `$SPIRULA_LOG` overrides it with a `tracing` filter.
    LOG_LEVEL: String = choice("log_level", "info", &["error", "warn", "info", "debug", "trace"]);
}
