//! Notices that a daemon's name has moved to another address of its machine, as a container's can.

use std::net::{IpAddr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::time::Duration;

use rustix::process::{Signal, getpid, kill_process};

const LOOK_EVERY: Duration = Duration::from_secs(1);

fn is_ours(ip: IpAddr) -> bool {
    UdpSocket::bind((ip, 0)).is_ok()
}

fn resolve(address: &str) -> Option<IpAddr> {
    address.to_socket_addrs().ok()?.map(|address| address.ip()).find(|ip| is_ours(*ip))
}

/// Stops the daemon cleanly when its name moves to another address, so that its supervisor starts it on the new one.
/// Otherwise it would listen for ever on an address that is gone. While there is no new address it keeps running, since
/// the old may come back.
pub(crate) fn stop_when_it_moves(address: String) {
    if address.parse::<SocketAddr>().is_ok() {
        return;
    }
    let Some(old) = resolve(&address) else { return };
    let watch = move || {
        loop {
            std::thread::sleep(LOOK_EVERY);
            if !is_ours(old)
                && let Some(new) = resolve(&address).filter(|new| *new != old)
            {
                tracing::warn!("{address} has moved from {old} to {new}; stopping, to be started there");
                let _ = kill_process(getpid(), Signal::TERM);
                return;
            }
        }
    };
    if let Err(cause) = std::thread::Builder::new().name("address".into()).spawn(watch) {
        tracing::warn!("a change of address will go unnoticed: {cause}");
    }
}
