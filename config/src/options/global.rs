//! Options that every daemon and client reads.

use std::path::PathBuf;
use std::time::Duration;

options! {
    /// The cluster's UUID. Monitors refuse a daemon or a client that names another.
    FSID: String = text("fsid", "");
    /// The monitors' addresses, each `HOST:PORT` or in one of Ceph's forms. One that answers is enough.
    MON_HOST: Vec<String> = monitors("mon_host", "");
    /// A monitor's address, in its own section of the file. These make up `mon_host` if the file does not set that.
    MON_ADDR: Vec<String> = monitors("mon_addr", "");
    /// The `HOST:PORT` that a daemon listens on and announces. Port 0 takes any free one.
    PUBLIC_ADDR: String = text("public_addr", "127.0.0.1:0");
    /// The host bucket that an OSD joins when it boots. Empty means the machine's name.
    HOST: String = text("host", "");
    /// The keyring file that holds the key of this daemon or client. Of a list, the first that exists counts.
    KEYRING: PathBuf = path("keyring", "/etc/spirula/$name.keyring");
    /// A file that holds only the key. It beats `keyring`.
    KEYFILE: PathBuf = path("keyfile", "");
    /// The key itself, for programs that keep it elsewhere. It beats `keyfile`.
    KEY: String = secret("key", "");
    /// Whether new connections stay encrypted after their handshake. `auto` means all but those over loopback.
    TLS: String = choice("tls", "auto", &["auto", "always", "never"]);
    /// How long a process's certificate lasts. It makes a new one after half of that.
    TLS_CERTIFICATE_LIFETIME: Duration = seconds("tls_certificate_lifetime", "604800", 2.0, 315_360_000.0);
    /// The connections that a daemon takes from all clients together.
    MAX_CLIENT_CONNECTIONS: u64 = count("max_client_connections", "16384", 1, 1_000_000);
    /// How much a daemon, a gateway, an NBD server or a mount logs, to standard error. `$SPIRULA_LOG` overrides it with a `tracing` filter.
    LOG_LEVEL: String = choice("log_level", "info", &["error", "warn", "info", "debug", "trace"]);
}
