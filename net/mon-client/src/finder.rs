//! Finds the leading monitor, by asking all at once so that a frozen one delays nothing.

use std::collections::BTreeMap;
use std::pin::pin;
use std::time::Duration;

use futures::StreamExt;
use futures::future::maybe_done;
use futures::stream::FuturesUnordered;
use parking_lot::Mutex;
use spirula_net::timeout::{wait, within};
use spirula_net::{self as net, Channel, Net};
use spirula_ops::{Errno, Error};
use spirula_proto::pb::mon::monitor_client::MonitorClient;
use spirula_proto::pb::mon::{Empty, Standing};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::Status;

use super::SILENCE;

pub(super) type Stub = MonitorClient<Channel>;

const MAX_ADDRESSES: usize = 32;
const LONGEST_PAUSE: Duration = Duration::from_millis(200);
/// A connection is kept for this long after it was made or last answered. Otherwise a monitor that pauses once would
/// get a new handshake from every daemon, and have the time to finish none of them.
const KEEP_SILENT_CONNECTION: Duration = Duration::from_secs(10);

pub(super) struct Finder {
    net: Net,
    configured: Vec<String>,
    known: Mutex<Known>,
}

#[derive(Default)]
struct Known {
    /// From the last leader's list, which outlives the configuration's when monitors are replaced.
    learned: Vec<String>,
    /// With the time when each was made or last answered.
    stubs: BTreeMap<String, (Stub, Instant)>,
    leader: Option<String>,
}

/// What was last heard from an address.
enum Heard {
    Nothing(String),
    Stranger(String),
    NotLeading,
}

impl Finder {
    pub(super) fn new(net: Net, configured: Vec<String>) -> Result<Self, Error> {
        if !(1..=MAX_ADDRESSES).contains(&configured.len()) {
            let message =
                format!("set mon_host to the monitors' addresses, from 1 to {MAX_ADDRESSES} of them");
            return Err(Error::new(Errno::EINVAL, message));
        }
        for address in &configured {
            net::check_address(address)
                .map_err(|bad| Error::new(Errno::EINVAL, format!("mon_host: {bad}")))?;
        }
        Ok(Self { net, configured, known: Mutex::default() })
    }

    pub(super) fn net(&self) -> &Net {
        &self.net
    }

    pub(super) fn learn(&self, monitors: impl IntoIterator<Item = String>) {
        let known = &mut *self.known.lock();
        known.learned = monitors.into_iter().take(MAX_ADDRESSES).collect();
        known.stubs.retain(|address, _| known.learned.contains(address) || self.configured.contains(address));
    }

    pub(super) fn note_answer(&self, address: &str) {
        if let Some((_, since)) = self.known.lock().stubs.get_mut(address) {
            *since = Instant::now();
        }
    }

    /// Drops the connection too, if it has long been silent: it may lead to where the monitor's name no longer points.
    pub(super) fn distrust(&self, address: &str) {
        let mut known = self.known.lock();
        known.leader.take_if(|leader| leader == address);
        known.stubs.retain(|other, (_, since)| other != address || since.elapsed() < KEEP_SILENT_CONNECTION);
    }

    pub(super) async fn leader(&self, began: Instant, patience: Duration) -> Result<(String, Stub), Error> {
        let last = self.known.lock().leader.clone();
        let address = match last {
            Some(address) => address,
            None => self.search(began, patience).await?,
        };
        let stub = self.stub(&address).map_err(|bad| Error::new(Errno::EINVAL, bad.message()))?;
        Ok((address, stub))
    }

    fn stub(&self, address: &str) -> Result<Stub, Status> {
        let mut known = self.known.lock();
        if let Some((stub, _)) = known.stubs.get(address) {
            return Ok(stub.clone());
        }
        let channel =
            self.net.to_monitor(address).map_err(|bad| Status::invalid_argument(bad.to_string()))?;
        let stub = spirula_proto::sized!(MonitorClient::new(channel));
        known.stubs.insert(address.to_owned(), (stub.clone(), Instant::now()));
        Ok(stub)
    }

    async fn probe(&self, address: String, pause: Duration) -> (String, Result<Standing, Status>) {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let asking = async { Ok(self.stub(&address)?.probe(Empty {}).await?.into_inner()) };
        let standing = within(SILENCE, asking).await.unwrap_or_else(|| {
            self.distrust(&address);
            Err(Status::unavailable("no answer"))
        });
        if standing.is_ok() {
            self.note_answer(&address);
        }
        (address, standing)
    }

    async fn search(&self, began: Instant, patience: Duration) -> Result<String, Error> {
        let mut heard = BTreeMap::new();
        let mut probes = FuturesUnordered::new();
        let mut named = [self.configured.clone(), self.known.lock().learned.clone()].concat();
        // However late it is, those that are there get the time to answer once.
        let mut shortest_wait = pin!(maybe_done(wait(patience.min(SILENCE / 2))));
        loop {
            for address in named.drain(..) {
                if !heard.contains_key(&address) && heard.len() < 2 * MAX_ADDRESSES {
                    heard.insert(address.clone(), Heard::Nothing("no answer".to_owned()));
                    probes.push(self.probe(address, Duration::ZERO));
                }
            }
            let electing = heard.values().any(|heard| matches!(heard, Heard::NotLeading));
            let deadline = began + if electing { patience * 2 } else { patience };
            let too_late = async {
                shortest_wait.as_mut().await;
                sleep_until(deadline).await;
            };
            let next = tokio::select! {
                biased;
                next = probes.next() => next,
                () = too_late => None,
            };
            let Some((address, standing)) = next else { return Err(give_up(&heard, electing)) };
            let news = match standing {
                Ok(standing) if standing.leading => {
                    self.learn(standing.monitors);
                    self.known.lock().leader = Some(address.clone());
                    return Ok(address);
                }
                Ok(standing) => {
                    named = standing.monitors;
                    Heard::NotLeading
                }
                Err(status) if net::is_stranger(&status) => Heard::Stranger(net::describe(&status)),
                Err(status) => {
                    Heard::Nothing(net::denial(&status).map_or_else(|| Ok(net::describe(&status)), Err)?)
                }
            };
            if !matches!(news, Heard::Stranger(_)) {
                let pause = (began.elapsed() / 4).clamp(LONGEST_PAUSE / 10, LONGEST_PAUSE);
                probes.push(self.probe(address.clone(), pause));
            }
            heard.insert(address, news);
        }
    }
}

fn give_up(heard: &BTreeMap<String, Heard>, electing: bool) -> Error {
    let line = |(address, heard): (&String, &Heard)| match heard {
        Heard::Nothing(why) | Heard::Stranger(why) => format!("{address}: {why}"),
        Heard::NotLeading => format!("{address}: running, but not leading"),
    };
    let details = heard.iter().map(line).collect::<Vec<_>>().join("; ");
    if heard.values().all(|heard| matches!(heard, Heard::Stranger(_))) {
        Error::new(Errno::EPERM, format!("cannot use the monitor at {details}"))
    } else if electing {
        let cure = "more than half of them must run and reach each other";
        Error::new(Errno::ETIMEDOUT, format!("the monitors have no quorum ({details}); {cure}"))
    } else {
        let cure = "check that the cluster is running and that mon_host is right";
        Error::new(Errno::ETIMEDOUT, format!("cannot reach any monitor ({details}); {cure}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_old_connection_outlasts_a_pause_but_not_a_long_silence() {
        const ADDRESS: &str = "127.0.0.1:1";
        let finder = Finder::new(Net::acquainted(["osd.0"])[0].clone(), vec![ADDRESS.into()]).unwrap();
        finder.stub(ADDRESS).unwrap();
        for has_answered in [true, false] {
            finder.known.lock().stubs.get_mut(ADDRESS).unwrap().1 -= KEEP_SILENT_CONNECTION;
            if has_answered {
                finder.note_answer(ADDRESS);
            }
            finder.distrust(ADDRESS);
            assert_eq!(finder.known.lock().stubs.contains_key(ADDRESS), has_answered);
        }
    }
}
