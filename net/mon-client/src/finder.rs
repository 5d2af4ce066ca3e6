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
use spirula_proto::pb::mon::{Empty, Standing as ProbeReply};
use tokio::time::{Instant, sleep, sleep_until};
use tonic::Status;

use super::ANSWER_TIMEOUT;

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
    /// The addresses that the last leader listed. Unlike the configured ones, they follow replaced monitors.
    learned: Vec<String>,
    /// The connection to each address, with the time when it was made or last answered.
    stubs: BTreeMap<String, (Stub, Instant)>,
    leader: Option<String>,
}

/// What came of the last probe of an address.
enum ProbeOutcome {
    Unreachable(String),
    Incompatible(String),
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

    /// Stops taking this address for the leader's. A connection that has long been silent is dropped too, because the
    /// monitor's host name may resolve to another machine by now.
    pub(super) fn note_failure(&self, address: &str) {
        let mut known = self.known.lock();
        known.leader.take_if(|leader| leader == address);
        known.stubs.retain(|other, (_, since)| other != address || since.elapsed() < KEEP_SILENT_CONNECTION);
    }

    pub(super) async fn leader(&self, began: Instant, timeout: Duration) -> Result<(String, Stub), Error> {
        let last = self.known.lock().leader.clone();
        let address = match last {
            Some(address) => address,
            None => self.search(began, timeout).await?,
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

    async fn probe(&self, address: String, pause: Duration) -> (String, Result<ProbeReply, Status>) {
        if !pause.is_zero() {
            sleep(pause).await;
        }
        let asking = async { Ok(self.stub(&address)?.probe(Empty {}).await?.into_inner()) };
        let reply = within(ANSWER_TIMEOUT, asking).await.unwrap_or_else(|| {
            self.note_failure(&address);
            Err(Status::unavailable("no answer"))
        });
        if reply.is_ok() {
            self.note_answer(&address);
        }
        (address, reply)
    }

    async fn search(&self, began: Instant, timeout: Duration) -> Result<String, Error> {
        let mut outcomes = BTreeMap::new();
        let mut probes = FuturesUnordered::new();
        let mut named = [self.configured.clone(), self.known.lock().learned.clone()].concat();
        // Even if the deadline has already passed, monitors that are running get the time to answer once.
        let mut shortest_wait = pin!(maybe_done(wait(timeout.min(ANSWER_TIMEOUT / 2))));
        loop {
            for address in named.drain(..) {
                if !outcomes.contains_key(&address) && outcomes.len() < 2 * MAX_ADDRESSES {
                    outcomes.insert(address.clone(), ProbeOutcome::Unreachable("no answer".to_owned()));
                    probes.push(self.probe(address, Duration::ZERO));
                }
            }
            let electing = outcomes.values().any(|outcome| matches!(outcome, ProbeOutcome::NotLeading));
            let deadline = began + if electing { timeout * 2 } else { timeout };
            let too_late = async {
                shortest_wait.as_mut().await;
                sleep_until(deadline).await;
            };
            let next = tokio::select! {
                biased;
                next = probes.next() => next,
                () = too_late => None,
            };
            let Some((address, reply)) = next else { return Err(give_up(&outcomes, electing)) };
            let outcome = match reply {
                Ok(reply) if reply.leading => {
                    self.learn(reply.monitors);
                    self.known.lock().leader = Some(address.clone());
                    return Ok(address);
                }
                Ok(reply) => {
                    named = reply.monitors;
                    ProbeOutcome::NotLeading
                }
                Err(status) if net::is_incompatible(&status) => {
                    ProbeOutcome::Incompatible(net::describe(&status))
                }
                Err(status) => ProbeOutcome::Unreachable(
                    net::denial(&status).map_or_else(|| Ok(net::describe(&status)), Err)?,
                ),
            };
            if !matches!(outcome, ProbeOutcome::Incompatible(_)) {
                let pause = (began.elapsed() / 4).clamp(LONGEST_PAUSE / 10, LONGEST_PAUSE);
                probes.push(self.probe(address.clone(), pause));
            }
            outcomes.insert(address, outcome);
        }
    }
}

fn give_up(outcomes: &BTreeMap<String, ProbeOutcome>, electing: bool) -> Error {
    let line = |(address, outcome): (&String, &ProbeOutcome)| match outcome {
        ProbeOutcome::Unreachable(why) | ProbeOutcome::Incompatible(why) => format!("{address}: {why}"),
        ProbeOutcome::NotLeading => format!("{address}: running, but not leading"),
    };
    let details = outcomes.iter().map(line).collect::<Vec<_>>().join("; ");
    if outcomes.values().all(|outcome| matches!(outcome, ProbeOutcome::Incompatible(_))) {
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
        let finder = Finder::new(Net::for_tests(["osd.0"])[0].clone(), vec![ADDRESS.into()]).unwrap();
        finder.stub(ADDRESS).unwrap();
        for has_answered in [true, false] {
            finder.known.lock().stubs.get_mut(ADDRESS).unwrap().1 -= KEEP_SILENT_CONNECTION;
            if has_answered {
                finder.note_answer(ADDRESS);
            }
            finder.note_failure(ADDRESS);
            assert_eq!(finder.known.lock().stubs.contains_key(ADDRESS), has_answered);
        }
    }
}
