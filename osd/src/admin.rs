//! The handlers of an operator's commands to one OSD. `commands/src/osd.rs` declares the commands.

use std::sync::Arc;

use serde_json::{Value, json};
use spirula_commands::{DaemonCommand, OsdCommand, PgCommand};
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

/// Limits the commands in progress, so that they cannot pile up without bound in front of a worker that is stuck.
static PERMITS: Semaphore = Semaphore::const_new(64);

/// What a command asks for, once its arguments have been checked.
#[derive(Debug)]
enum Action {
    Daemon(DaemonCommand),
    /// Query a PG, and show the result in this form.
    Show(PgId, fn(PgQuery) -> Value),
    /// Have a PG do something.
    Run(PgId, Command),
}

impl Action {
    fn parse(json: &str) -> Result<Self, Error> {
        if json.len() > MAX_COMMAND_BYTES {
            return Err(Error::new(Errno::E2BIG, format!("a command has at most {MAX_COMMAND_BYTES} bytes")));
        }
        match OsdCommand::parse(&serde_json::from_str(json).map_err(malformed)?)? {
            OsdCommand::Daemon(command) => Ok(Self::Daemon(command)),
            OsdCommand::Pg(command) => Self::for_pg(command),
        }
    }

    fn for_pg(command: PgCommand) -> Result<Self, Error> {
        Ok(match command {
            PgCommand::PgQuery(args) => Self::Show(args.pgid, describe),
            PgCommand::PgListInconsistentObj(args) => Self::Show(args.pgid, crate::inconsistent::to_json),
            PgCommand::PgListUnfound(args) => Self::Show(args.pgid, list_unfound),
            PgCommand::PgScrub(args) => Self::Run(args.pgid, Command::Scrub(Scrub::default())),
            PgCommand::PgDeepScrub(args) => Self::Run(args.pgid, Command::Scrub(Scrub::DEEP)),
            PgCommand::PgRepair(args) => {
                let distrust = args.distrust.optional().map_err(malformed)?.map(|osd| osd.parse::<OsdId>());
                let distrust =
                    distrust.transpose().map_err(|bad| Error::new(Errno::EINVAL, bad.to_string()))?;
                Self::Run(args.pgid, Command::Scrub(Scrub { distrust, ..Scrub::REPAIR }))
            }
            PgCommand::PgForceRecovery(args) => Self::Run(args.pgid, Command::ForceRecovery(true)),
            PgCommand::PgForceBackfill(args) => Self::Run(args.pgid, Command::ForceBackfill(true)),
            PgCommand::PgCancelForceRecovery(args) => Self::Run(args.pgid, Command::ForceRecovery(false)),
            PgCommand::PgCancelForceBackfill(args) => Self::Run(args.pgid, Command::ForceBackfill(false)),
            PgCommand::PgMarkUnfoundLost(args) => {
                if args.mulcmd.optional().map_err(malformed)?.as_deref() != Some("delete") {
                    return Err(Error::new(
                        Errno::EOPNOTSUPP,
                        "unfound objects can only be given up with `delete`",
                    ));
                }
                Self::Run(args.pgid, Command::DeleteUnfound)
            }
            PgCommand::OsdForceCreatePg(args) => {
                if args.yes_i_really_mean_it.optional().map_err(malformed)? != Some(true) {
                    let message = format!(
                        "this gives up for good the objects of pg {} that cannot be rebuilt; \
                         to go on, add --yes-i-really-mean-it",
                        args.pgid
                    );
                    return Err(Error::new(Errno::EPERM, message));
                }
                Self::Run(args.pgid, Command::ForceCreate)
            }
        })
    }
}

fn malformed(cause: serde_json::Error) -> Error {
    Error::new(Errno::EINVAL, format!("malformed command: {cause}"))
}

pub struct AdminService {
    pub osd: Arc<Osd>,
    pub current: CurrentRun,
}

#[tonic::async_trait]
impl Admin for AdminService {
    async fn command(&self, request: Request<CommandRequest>) -> Result<Response<Answer>, Status> {
        let (errno, message, data) = match self.run(request.into_inner()).await {
            Ok((data, message)) => (0, message, data),
            Err(error) => (error.errno.0, error.message, Value::Null),
        };
        Ok(Response::new(Answer { errno, message, json: data.to_string() }))
    }
}

impl AdminService {
    /// Returns the answer's data and its message.
    async fn run(&self, request: CommandRequest) -> Result<(Value, String), Error> {
        let osd = &*self.osd;
        let action = Action::parse(&request.json)?;
        let later = |status: Status| Error::new(Errno::EAGAIN, status.message());
        osd.confirm(request.osd).map_err(later)?;
        let _permit =
            PERMITS.try_acquire().map_err(|_| Error::new(Errno::EAGAIN, "too many commands are running"))?;
        let serving = self.current.at(Epoch(request.epoch)).await.map_err(later)?;
        match action {
            Action::Daemon(command) => run_on_daemon(osd, &serving, command).await,
            Action::Show(pg, show) => {
                let query = ask_primary(&serving, pg, move |worker, _| worker.query(pg)).await?;
                Ok((show(query), String::new()))
            }
            Action::Run(pg, command) => {
                let run = move |worker: &mut Worker, now| Some(worker.command(now, pg, command));
                Ok((Value::Null, ask_primary(&serving, pg, run).await??))
            }
        }
    }
}

async fn run_on_daemon(
    osd: &Osd,
    serving: &Serving,
    command: DaemonCommand,
) -> Result<(Value, String), Error> {
    let data = match command {
        DaemonCommand::DaemonStatus(_) => status(osd, serving),
        DaemonCommand::DaemonVersion(_) => {
            json!({"version": env!("CARGO_PKG_VERSION"), "release": osd.settings().release})
        }
        DaemonCommand::PerfDump(_) => counters(serving).await?,
        DaemonCommand::DumpRecoveryReservations(_) => json!(ask(serving, Input::DumpReservations).await?),
        DaemonCommand::ClearShardsRepaired(_) => {
            clear_repairs(osd, serving).await?;
            return Ok((Value::Null, format!("cleared the count of repairs on {}", osd.id)));
        }
        DaemonCommand::Compact(_) => {
            let store = osd.store.clone();
            let compacted =
                tokio::task::spawn_blocking(move || store.compact()).await.map_err(|_| stopped())?;
            compacted.map_err(|error| Error::new(Errno::EIO, error.to_string()))?;
            return Ok((Value::Null, format!("compacted the store of {}", osd.id)));
        }
    };
    Ok((data, String::new()))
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
        let pg: PgId = "1.2f".parse().unwrap();
        let query = Action::parse(r#"{"prefix": "query", "pgid": "1.2f", "format": "json"}"#);
        assert!(matches!(query, Ok(Action::Show(of, _)) if of == pg), "{query:?}");
        let cancel = Action::parse(r#"{"prefix": "pg cancel-force-backfill", "pgid": "1.2f"}"#);
        assert!(
            matches!(cancel, Ok(Action::Run(of, Command::ForceBackfill(false))) if of == pg),
            "{cancel:?}"
        );
    }

    #[test]
    fn a_bad_command_is_refused() {
        let errno = |json: &str| Action::parse(json).unwrap_err().errno;
        assert_eq!(errno("compact"), Errno::EINVAL);
        assert_eq!(errno(r#"{"prefix": "explode"}"#), Errno::EINVAL);
        assert_eq!(errno(r#"{"prefix": "pg query", "pgid": "data"}"#), Errno::EINVAL);
        assert_eq!(
            errno(r#"{"prefix": "mark_unfound_lost", "pgid": "1.0", "mulcmd": "revert"}"#),
            Errno::EOPNOTSUPP
        );
        assert_eq!(errno(r#"{"prefix": "osd force-create-pg", "pgid": "1.0"}"#), Errno::EPERM);
        assert_eq!(errno(&" ".repeat(5000)), Errno::E2BIG);
    }
}
