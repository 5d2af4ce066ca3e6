//! An operator's commands to one OSD, in Ceph's JSON form.

use std::sync::Arc;

use serde::Deserialize;
use serde_json::{Value, json};
use spirula_ops::{Errno, Error, PgQuery};
use spirula_osdmap::{Epoch, OsdId, PgId};
use spirula_pg::{Command, Now, Scrub, Share, Worker};
use spirula_proto::pb::osd::admin_server::Admin;
use spirula_proto::pb::osd::{Answer, CommandRequest};
use spirula_store::Store;
use tokio::sync::{Semaphore, oneshot};
use tonic::{Request, Response, Status};

use crate::osd::Osd;
use crate::router::Input;
use crate::serving::{CurrentRun, Serving};

const MAX_COMMAND_BYTES: usize = 4096;
/// A hole in an up or acting set, as Ceph prints it.
const NO_OSD: u32 = i32::MAX as u32;
const COMMANDS: &str = "status, version, perf dump, compact, dump_recovery_reservations, \
    clear_shards_repaired, and for a PG: query, scrub, deep-scrub, repair, list-inconsistent-obj, \
    force-recovery, force-backfill, cancel-force-recovery, cancel-force-backfill, list_unfound, \
    mark_unfound_lost delete";

/// Commands in progress. It bounds what queues before a stuck worker.
static TURNS: Semaphore = Semaphore::const_new(64);

#[derive(Debug, PartialEq, Eq)]
enum Order {
    Status,
    Version,
    Counters,
    Compact,
    Reservations,
    ClearRepairs,
    Findings(PgId),
    Query(PgId),
    Unfound(PgId),
    Pg(PgId, Command),
}

impl Order {
    fn parse(json: &str) -> Result<Self, Error> {
        #[derive(Deserialize)]
        struct Fields {
            prefix: String,
            pgid: Option<String>,
            mulcmd: Option<String>,
            distrust: Option<String>,
            #[serde(default)]
            yes_i_really_mean_it: bool,
        }
        let invalid = |why: String| Error::new(Errno::EINVAL, why);
        if json.len() > MAX_COMMAND_BYTES {
            return Err(Error::new(Errno::E2BIG, format!("a command has at most {MAX_COMMAND_BYTES} bytes")));
        }
        let Fields { prefix, pgid, mulcmd, distrust, yes_i_really_mean_it } =
            serde_json::from_str(json).map_err(|error| invalid(format!("malformed command: {error}")))?;
        let pg = || {
            let pg = pgid.as_deref().and_then(|pgid| pgid.parse().ok());
            pg.ok_or_else(|| invalid(format!("{prefix} needs a pgid, such as 1.2f")))
        };
        Ok(match prefix.strip_prefix("pg ").unwrap_or(&prefix) {
            "status" => Self::Status,
            "version" => Self::Version,
            "perf dump" => Self::Counters,
            "compact" => Self::Compact,
            "dump_recovery_reservations" => Self::Reservations,
            "clear_shards_repaired" => Self::ClearRepairs,
            "query" => Self::Query(pg()?),
            "list-inconsistent-obj" => Self::Findings(pg()?),
            "list_unfound" => Self::Unfound(pg()?),
            "osd force-create-pg" if yes_i_really_mean_it => Self::Pg(pg()?, Command::ForceCreate),
            "osd force-create-pg" => {
                let message = format!(
                    "this gives up for good the objects of pg {} that cannot be rebuilt; to go on, add --yes-i-really-mean-it",
                    pg()?
                );
                return Err(Error::new(Errno::EPERM, message));
            }
            "scrub" => Self::Pg(pg()?, Command::Scrub(Scrub::default())),
            "deep-scrub" => Self::Pg(pg()?, Command::Scrub(Scrub::DEEP)),
            "repair" => {
                let distrust = distrust.map(|osd| osd.parse::<OsdId>()).transpose();
                let distrust = distrust.map_err(|bad| invalid(bad.to_string()))?;
                Self::Pg(pg()?, Command::Scrub(Scrub { distrust, ..Scrub::REPAIR }))
            }
            "force-recovery" => Self::Pg(pg()?, Command::ForceRecovery(true)),
            "cancel-force-recovery" => Self::Pg(pg()?, Command::ForceRecovery(false)),
            "force-backfill" => Self::Pg(pg()?, Command::ForceBackfill(true)),
            "cancel-force-backfill" => Self::Pg(pg()?, Command::ForceBackfill(false)),
            "mark_unfound_lost" if mulcmd.as_deref() == Some("delete") => {
                Self::Pg(pg()?, Command::DeleteUnfound)
            }
            "mark_unfound_lost" => {
                return Err(Error::new(
                    Errno::EOPNOTSUPP,
                    "unfound objects can only be given up with `delete`",
                ));
            }
            _ => return Err(invalid(format!("an OSD has no command {prefix:?}; it has {COMMANDS}"))),
        })
    }
}

pub struct AdminService {
    pub osd: Arc<Osd>,
    pub current: CurrentRun,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn command(&self, request: Request<CommandRequest>) -> Result<Response<Answer>, Status> {
        let (errno, message, data) = match self.obey(request.into_inner()).await {
            Ok((data, message)) => (0, message, data),
            Err(error) => (error.errno.0, error.message, Value::Null),
        };
        Ok(Response::new(Answer { errno, message, json: data.to_string() }))
    }
}

impl AdminService {
    /// Returns what there is to show, and a sentence.
    async fn obey(&self, request: CommandRequest) -> Result<(Value, String), Error> {
        let osd = &*self.osd;
        let order = Order::parse(&request.json)?;
        let later = |status: Status| Error::new(Errno::EAGAIN, status.message());
        osd.confirm(request.osd).map_err(later)?;
        let _turn =
            TURNS.try_acquire().map_err(|_| Error::new(Errno::EAGAIN, "too many commands are running"))?;
        let serving = self.current.at(Epoch(request.epoch)).await.map_err(later)?;
        let data = match order {
            Order::Status => status(osd, &serving),
            Order::Version => {
                json!({"version": env!("CARGO_PKG_VERSION"), "release": osd.settings().release})
            }
            Order::Counters => counters(&serving).await?,
            Order::Reservations => json!(ask(&serving, Input::DumpReservations).await?),
            Order::Query(pg) => describe(ask_primary(&serving, pg, move |worker, _| worker.query(pg)).await?),
            Order::Unfound(pg) => {
                list_unfound(ask_primary(&serving, pg, move |worker, _| worker.query(pg)).await?)
            }
            Order::Findings(pg) => crate::inconsistent::to_json(
                ask_primary(&serving, pg, move |worker, _| worker.query(pg)).await?,
            ),
            Order::ClearRepairs => {
                clear_repairs(osd, &serving).await?;
                return Ok((Value::Null, format!("cleared the count of repairs on {}", osd.id)));
            }
            Order::Pg(pg, command) => {
                let obey = move |worker: &mut Worker, now| Some(worker.command(now, pg, command));
                return Ok((Value::Null, ask_primary(&serving, pg, obey).await??));
            }
            Order::Compact => {
                let store = osd.store.clone();
                let compacted =
                    tokio::task::spawn_blocking(move || store.compact()).await.map_err(|_| stopped())?;
                compacted.map_err(|error| Error::new(Errno::EIO, error.to_string()))?;
                return Ok((Value::Null, format!("compacted the store of {}", osd.id)));
            }
        };
        Ok((data, String::new()))
    }
}

async fn clear_repairs(osd: &Osd, serving: &Serving) -> Result<(), Error> {
    let failed = |error: spirula_store::StoreError| Error::new(Errno::EIO, error.to_string());
    for worker in 0..serving.state.worker_count() {
        ask_worker(serving, worker, |worker, _| worker.clear_repairs()).await?.map_err(failed)?;
    }
    let store = osd.store.clone();
    tokio::task::spawn_blocking(move || store.sync()).await.map_err(|_| stopped())?.map_err(failed)
}

fn stopped() -> Error {
    Error::new(Errno::EAGAIN, "the OSD stopped serving; try again")
}

async fn ask<T>(serving: &Serving, question: impl FnOnce(oneshot::Sender<T>) -> Input) -> Result<T, Error> {
    let (answer, answered) = oneshot::channel();
    serving.send(question(answer));
    answered.await.map_err(|_| stopped())
}

async fn ask_worker<T: Send + 'static>(
    serving: &Serving,
    worker: usize,
    question: impl FnOnce(&mut Worker, Now) -> T + Send + 'static,
) -> Result<T, Error> {
    let input = |answer: oneshot::Sender<T>| Input::Call {
        worker,
        call: Box::new(move |worker, now| drop(answer.send(question(worker, now)))),
    };
    ask(serving, input).await
}

async fn ask_primary<T: Send + 'static>(
    serving: &Serving,
    pg: PgId,
    question: impl FnOnce(&mut Worker, Now) -> Option<T> + Send + 'static,
) -> Result<T, Error> {
    let me = serving.state.run.osd;
    let not_primary = || Error::new(Errno::EAGAIN, format!("{me} is not the primary of PG {pg}"));
    let mapping = serving.state.map().mapping(pg);
    let mapping =
        mapping.ok_or_else(|| Error::new(Errno::ENOENT, format!("there is no PG {pg}; see `pg ls`")))?;
    if mapping.primary.is_none_or(|primary| primary.osd != me) {
        return Err(not_primary());
    }
    let worker = Share::worker_of(pg, serving.state.worker_count());
    ask_worker(serving, worker, question).await?.ok_or_else(not_primary)
}

fn status(osd: &Osd, serving: &Serving) -> Value {
    let map = serving.state.map();
    let shards = serving.state.worker_stats.merged().shards.len();
    json!({
        "cluster_fsid": map.fsid,
        "osd_fsid": map.osd(osd.id).map(|me| me.uuid),
        "whoami": osd.id,
        "state": "active",
        "up_from": serving.state.run.up_from,
        "newest_map": map.epoch,
        "num_pgs": shards,
        "workers": serving.state.worker_count(),
    })
}

/// How often each rare path has run since the boot, over all workers.
async fn counters(serving: &Serving) -> Result<Value, Error> {
    let mut totals = std::collections::BTreeMap::<_, u64>::new();
    for worker in 0..serving.state.worker_count() {
        for (name, count) in ask_worker(serving, worker, |worker, _| worker.counters().clone()).await? {
            *totals.entry(name).or_default() += count;
        }
    }
    Ok(json!({"pg": totals}))
}

fn list_unfound(PgQuery { stats, unfound, .. }: PgQuery) -> Value {
    json!({
        "num_unfound": stats.unfound,
        "objects": Vec::from_iter(unfound.iter().map(|name| json!({"oid": {"oid": name}}))),
        "more": stats.unfound > unfound.len() as u64,
    })
}

fn describe(PgQuery { stats, explanation, peers, unfound, .. }: PgQuery) -> Value {
    let ids = |set: &[Option<OsdId>]| Vec::from_iter(set.iter().map(|osd| osd.map_or(NO_OSD, |osd| osd.0)));
    let words = stats.state.iter().filter_map(|word| json!(word).as_str().map(str::to_owned));
    let peers = peers.iter().map(|(peer, summary)| json!({"peer": peer.to_string(), "summary": summary}));
    json!({
        "pgid": stats.pg.to_string(),
        "state": Vec::from_iter(words).join("+"),
        "explanation": explanation,
        "epoch": stats.epoch,
        "up": ids(&stats.mapping.up),
        "acting": ids(&stats.mapping.acting),
        "acting_primary": stats.mapping.primary.map(|primary| primary.osd),
        "blocked_by": stats.blocked_by,
        "peer_info": Vec::from_iter(peers),
        "unfound": unfound,
        "info": {
            "same_interval_since": stats.interval_start,
            "last_epoch_started": stats.last_epoch_started,
            "last_epoch_clean": stats.last_epoch_clean,
            "log_size": stats.log_entries,
            "num_objects": stats.usage.map(|usage| usage.objects),
            "num_bytes": stats.usage.map(|usage| usage.bytes),
            "num_objects_degraded": stats.degraded,
            "num_objects_misplaced": stats.misplaced,
            "num_objects_unfound": stats.unfound,
            "num_scrub_errors": stats.scrub.errors,
            "scrub_pending": stats.scrub.is_pending,
            "last_scrub_stamp": stats.scrub.stamp.to_iso(),
            "last_deep_scrub_stamp": stats.scrub.deep_stamp.to_iso(),
        },
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn commands_are_read_as_ceph_spells_them() {
        let pg = "1.2f".parse().unwrap();
        assert_eq!(
            Order::parse(r#"{"prefix": "query", "pgid": "1.2f", "format": "json"}"#),
            Ok(Order::Query(pg))
        );
        let cancel = Order::parse(r#"{"prefix": "pg cancel-force-backfill", "pgid": "1.2f"}"#);
        assert_eq!(cancel, Ok(Order::Pg(pg, Command::ForceBackfill(false))));
    }

    #[test]
    fn a_bad_command_is_refused() {
        let errno = |json: &str| Order::parse(json).unwrap_err().errno;
        assert_eq!(errno("compact"), Errno::EINVAL);
        assert_eq!(errno(r#"{"prefix": "explode"}"#), Errno::EINVAL);
        assert_eq!(errno(r#"{"prefix": "pg query", "pgid": "data"}"#), Errno::EINVAL);
        assert_eq!(
            errno(r#"{"prefix": "mark_unfound_lost", "pgid": "1.0", "mulcmd": "revert"}"#),
            Errno::EOPNOTSUPP
        );
        assert_eq!(errno(&" ".repeat(5000)), Errno::E2BIG);
    }
}
