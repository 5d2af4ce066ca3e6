//! Options of clients.

use std::time::Duration;

options! {
    /// How long a client tries to reach the monitors before it gives up.
    CLIENT_MOUNT_TIMEOUT: Duration = seconds("client_mount_timeout", "5", 0.1, 86_400.0);
}
