//! Operators' commands, in Ceph's `mon_command` form, each taken to whoever can answer it.

use std::sync::Arc;
use std::time::Duration;

use serde_json::{Value, json};
use spirula_commands::{
    AnsweredBy, ClientCommand, Compact, Json, MgrQuery, PgDeepScrub, PgRepair, PgScrub, QuorumStatus, Spec,
    Tell, parse_pg,
};
use spirula_config::Config;
use spirula_config::options::client;
use spirula_mon_client::{MonClient, Start, Update};
use spirula_net::{self as net, Net, NetError};
use spirula_ops::mon::{Mgr, MgrMap, MonMap, Reply};
use spirula_ops::{Errno, Error};
use spirula_osdmap::{Epoch, OsdId, OsdMap, PgId};
use spirula_proto::pb::mgr::manager_client::ManagerClient;
use spirula_proto::pb::osd::admin_client::AdminClient;
use spirula_proto::{pb, sized};
use spirula_view::{ClusterView, Monitors};
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

/// How long a command is retried. It is longer than the cluster takes to notice a frozen daemon and replace it.
const FAILOVER: Duration = Duration::from_secs(12);
/// A manager that takes longer than this to answer is assumed to be frozen.
const MANAGER_TIMEOUT: Duration = Duration::from_secs(4);
const RETRY: Duration = Duration::from_millis(100);

/// Runs operators' commands. It needs only the monitors, so it works while no PG does. Cheap to clone.
#[derive(Clone)]
pub struct Admin {
    monitors: MonClient,
}

/// What the monitors publish, at one moment.
struct Maps {
    osds: Arc<OsdMap>,
    monitors: MonMap,
    mgrs: MgrMap,
}

#[derive(Clone, Copy)]
enum Target {
    Osd(OsdId),
    PrimaryOf(PgId),
}

impl Admin {
    /// Uses a connection to the monitors that the caller already has.
    pub fn new(monitors: MonClient) -> Self {
        Self { monitors }
    }

    /// Connects on first use.
    pub fn from_config(config: &Config) -> Result<Self, Error> {
        let addresses = config.monitor_addresses();
        if addresses.is_empty() {
            return Err(invalid(match config.file() {
                Some(file) => {
                    format!("{} names no monitor; set mon_host in its [global] section", file.display())
                }
                None => "no cluster is configured; name its file with -c FILE or $SPIRULA_CONF, \
                         which `eval \"$(spirula cluster env)\"` sets for a local one"
                    .to_owned(),
            }));
        }
        let net = Net::from_config(config)?;
        let timeout = Some(config.get(&client::CLIENT_MOUNT_TIMEOUT)).filter(|timeout| !timeout.is_zero());
        Ok(Self::new(MonClient::new(net, addresses)?.with_timeout(timeout.unwrap_or(Duration::MAX))))
    }

    /// The connection to the monitors, for calls that are not commands.
    pub fn monitors(&self) -> &MonClient {
        &self.monitors
    }

    /// Runs a command such as `{"prefix": "osd pool get", "pool": "data", "var": "size"}`.
    /// `{"prefix": "tell", "target": "osd.3", "args": ["status"]}` goes to one OSD.
    pub async fn command(&self, command: &Value) -> Result<Reply, Error> {
        let prefix = command["prefix"]
            .as_str()
            .ok_or_else(|| invalid("a command is a JSON object with a \"prefix\""))?;
        // The JSON is passed on as it came, since a daemon of a later release may know more of its arguments.
        match spirula_commands::find(prefix).map(|spec| spec.answered_by) {
            Some(AnsweredBy::Manager) => self.ask_manager(prefix, command).await,
            Some(AnsweredBy::Primary) => self.ask_primaries(command).await,
            Some(AnsweredBy::Client) if let Some(command) = ClientCommand::parse(command)? => {
                self.expand(command).await
            }
            // The monitors also get what we do not know. They may know it, and otherwise suggest the nearest command.
            _ => self.monitors.command(command).await,
        }
    }

    /// Runs a command on one OSD. `ENOENT` if there is none of that id, and `ENOTCONN` if it is down.
    pub async fn osd_command(&self, osd: OsdId, command: &Value) -> Result<Reply, Error> {
        self.ask_osd(Target::Osd(osd), command).await
    }

    async fn maps(&self) -> Result<Maps, Error> {
        let (mut monitors, mut mgrs) = Default::default();
        let mut subscription = self.monitors.subscribe(Start::Current);
        loop {
            match subscription.next().await? {
                Update::Monitors(latest) => monitors = latest,
                Update::Mgrs(latest) => mgrs = latest,
                Update::Map(osds) => return Ok(Maps { osds, monitors, mgrs }),
                _ => {}
            }
        }
    }

    async fn ask_manager(&self, prefix: &str, command: &Value) -> Result<Reply, Error> {
        let began = Instant::now();
        loop {
            let maps = self.maps().await?;
            let failure = match &maps.mgrs.active {
                None => "no manager is active".to_owned(),
                Some(mgr) => match self.call_manager(mgr, command).await {
                    Ok(answer) => {
                        return reply(answer.errno, answer.message, &answer.json, Epoch(answer.epoch));
                    }
                    Err(status) if status.code() == Code::PermissionDenied => {
                        return Err(Error::new(Errno::EACCES, status.message()));
                    }
                    Err(status) => format!("mgr.{} does not answer ({})", mgr.name, net::describe(&status)),
                },
            };
            if let Some(query @ (MgrQuery::Status(_) | MgrQuery::Health(_) | MgrQuery::OsdOkToStop(_))) =
                MgrQuery::parse(command)?
            {
                return self.answer_without_manager(maps, &query).await;
            }
            if maps.mgrs.standbys.is_empty() || began.elapsed() > FAILOVER {
                let message = format!(
                    "{failure}, and `{prefix}` needs one; start it with `spirula cluster start mgr.x`"
                );
                return Err(Error::new(Errno::EAGAIN, message));
            }
            sleep(RETRY).await;
        }
    }

    async fn call_manager(&self, mgr: &Mgr, command: &Value) -> Result<pb::mgr::Answer, Status> {
        let mut manager = sized!(ManagerClient::new(
            self.monitors.net().to_manager(&mgr.name, &mgr.address).map_err(unusable)?
        ));
        let answer =
            timeout(MANAGER_TIMEOUT, manager.command(pb::mgr::CommandRequest { json: command.to_string() }))
                .await;
        Ok(answer.map_err(|_| Status::deadline_exceeded("timed out"))??.into_inner())
    }

    async fn answer_without_manager(&self, maps: Maps, query: &MgrQuery) -> Result<Reply, Error> {
        let quorum = self.monitors.command(&QuorumStatus {}.to_json()).await?;
        let (monitors, epoch) = (Monitors::new(maps.monitors, &quorum.data), maps.osds.epoch);
        let view = ClusterView::without_statistics(maps.osds, monitors, MgrMap { active: None, ..maps.mgrs });
        Ok(Reply { data: view.answer(query)?, message: String::new(), epoch })
    }

    /// Runs a command that stands for commands to OSDs.
    async fn expand(&self, command: ClientCommand) -> Result<Reply, Error> {
        match command {
            ClientCommand::Tell(tell) => self.tell(tell).await,
            ClientCommand::OsdScrub(scrub) => self.scrub_osd(&scrub.who, &PgScrub::SPEC).await,
            ClientCommand::OsdDeepScrub(scrub) => self.scrub_osd(&scrub.who, &PgDeepScrub::SPEC).await,
            ClientCommand::OsdRepair(repair) => self.scrub_osd(&repair.who, &PgRepair::SPEC).await,
        }
    }

    async fn tell(&self, Tell { target, args }: Tell) -> Result<Reply, Error> {
        let target = target.or_default();
        let words: Vec<_> = args.raw().as_array().into_iter().flatten().filter_map(Value::as_str).collect();
        // The words are not looked up here, since the OSD may be of a release that has more commands.
        let inner = json!({"prefix": words.join(" ")});
        if target != "osd.*" {
            let id = target.strip_prefix("osd.").and_then(|id| id.parse().ok());
            let id = id.ok_or_else(|| {
                invalid(format!("cannot tell {target:?}; name osd.N, or osd.* for all that are up"))
            })?;
            return self.osd_command(OsdId(id), &inner).await;
        }
        let map = self.monitors.latest_map().await?;
        let mut all = Reply { data: json!({}), message: String::new(), epoch: map.epoch };
        for id in map.osds.keys().filter(|id| map.is_up(**id)) {
            let one = self.osd_command(*id, &inner).await?;
            all.data[id.to_string()] = if one.data.is_null() { one.message.into() } else { one.data };
        }
        Ok(all)
    }

    /// Sends the PG command `scrub` for every PG that has a shard on the OSD, since damage to its disk may be in any.
    async fn scrub_osd(&self, who: &Json<String>, scrub: &Spec) -> Result<Reply, Error> {
        let who = who.or_default();
        let osd = (!["all", "any", "*"].contains(&who.as_str())).then(|| who.parse::<OsdId>()).transpose();
        let osd = osd.map_err(|bad| invalid(format!("{bad}, or say `all`")))?;
        let map = self.monitors.latest_map().await?;
        osd.map(|osd| locate(&map, Target::Osd(osd))).transpose()?;
        let is_on = |pg: &PgId| osd.is_none() || map.mapping(*pg).is_some_and(|it| it.acting.contains(&osd));
        let pgs = map.pools.values().flat_map(|pool| pool.pgs()).filter(is_on);
        let pgs = Vec::from_iter(pgs.map(|pg| pg.to_string()));
        let message = format!("instructed {} pgs to {}", pgs.len(), scrub.prefix().trim_start_matches("pg "));
        Ok(Reply { message, ..self.ask_primaries(&json!({"prefix": scrub.prefix(), "pgid": pgs})).await? })
    }

    async fn ask_primaries(&self, command: &Value) -> Result<Reply, Error> {
        let given = command["pgid"].as_array().map_or(std::slice::from_ref(&command["pgid"]), Vec::as_slice);
        let pgs = given.iter().map(parse_pg).collect::<Result<Vec<_>, _>>()?;
        let map = self.monitors.latest_map().await?;
        // Every PG is checked before any is sent the command, so that a typing error changes nothing.
        if let Some(absent) = pgs.iter().find(|pg| map.mapping(**pg).is_none()) {
            return Err(no_such_pg(*absent));
        }
        let mut all = Reply::default();
        for pg in pgs {
            let mut for_one = command.clone();
            for_one["pgid"] = pg.to_string().into();
            let one = self.ask_osd(Target::PrimaryOf(pg), &for_one).await?;
            all = Reply { message: format!("{}\n{}", all.message, one.message).trim().to_owned(), ..one };
        }
        Ok(all)
    }

    async fn ask_osd(&self, target: Target, command: &Value) -> Result<Reply, Error> {
        let began = Instant::now();
        loop {
            let map = self.monitors.latest_map().await?;
            let (osd, address) = locate(&map, target)?;
            let request =
                pb::osd::CommandRequest { osd: osd.0, epoch: map.epoch.0, json: command.to_string() };
            let call = async {
                sized!(AdminClient::new(self.monitors.net().to_osd(osd, address).map_err(unusable)?))
                    .command(request)
                    .await
            };
            // A compaction takes as long as the store is large, so only the connection's keep-alive limits it.
            let limit = if Compact::SPEC.describes(command) { Duration::MAX } else { FAILOVER };
            let failure =
                match timeout(limit, call).await.map(|answer| answer.map(tonic::Response::into_inner)) {
                    Ok(Ok(answer)) if Errno(answer.errno) == Errno::EAGAIN => answer.message,
                    Ok(Ok(answer)) => return reply(answer.errno, answer.message, &answer.json, map.epoch),
                    Ok(Err(status)) if status.code() == Code::PermissionDenied => {
                        return Err(Error::new(Errno::EPERM, status.message()));
                    }
                    Ok(Err(status)) => net::describe(&status),
                    Err(_) => "timed out".to_owned(),
                };
            if began.elapsed() > FAILOVER {
                let message = format!("{osd} at {address} did not carry that out ({failure}); see its log");
                return Err(Error::new(Errno::ETIMEDOUT, message));
            }
            sleep(RETRY).await;
        }
    }
}

fn unusable(address: NetError) -> Status {
    Status::invalid_argument(address.to_string())
}

fn locate(map: &OsdMap, target: Target) -> Result<(OsdId, &str), Error> {
    let id = match target {
        Target::Osd(id) => id,
        Target::PrimaryOf(pg) => {
            let none_up = || {
                format!(
                    "no OSD of pg {pg} is up; start those that `spirula osd tree` shows as down or, if their \
                     disks are gone, add others and run `spirula osd out ID` for each, which gives up nothing"
                )
            };
            let primary = map.mapping(pg).ok_or_else(|| no_such_pg(pg))?.primary;
            primary.ok_or_else(|| Error::new(Errno::EAGAIN, none_up()))?.osd
        }
    };
    match map.osd(id) {
        Some(osd) if osd.up => Ok((id, &osd.address)),
        Some(_) => Err(Error::new(Errno::ENOTCONN, format!("{id} is down; start it first"))),
        None => Err(Error::new(Errno::ENOENT, format!("there is no {id}; `spirula osd ls` lists the OSDs"))),
    }
}

fn reply(errno: i32, message: String, json: &str, epoch: Epoch) -> Result<Reply, Error> {
    if errno != 0 {
        return Err(Error::new(Errno(errno), message));
    }
    let garbled = |cause| Error::new(Errno::EIO, format!("the daemon's answer makes no sense: {cause}"));
    Ok(Reply { data: serde_json::from_str(json).map_err(garbled)?, message, epoch })
}

fn no_such_pg(pg: PgId) -> Error {
    Error::new(Errno::ENOENT, format!("there is no pg {pg}; `spirula pg ls` lists them"))
}

fn invalid(message: impl Into<String>) -> Error {
    Error::new(Errno::EINVAL, message)
}
