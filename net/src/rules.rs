//! Who may make each call. One that has no rule here is refused to everyone.
//!
//! Handlers check what depends on the message: the command, the pool, or which daemon it claims to be from.

use spirula_auth::{Access, Rights, Service};
use spirula_config::{Name, Role};
use spirula_ops::Errno;
use tonic::Status;

#[derive(Clone, Copy)]
enum Rule {
    AnyKey,
    Daemon(Role),
    Reads(Service),
    /// `osd 'allow *'`, a manager, or the OSD's own key.
    OsdOperator,
}

const RULES: &[(&str, Rule)] = &[
    ("/spirula.client.Objects/Session", Rule::AnyKey),
    ("/spirula.mgr.Manager/Command", Rule::Reads(Service::Mgr)),
    ("/spirula.mgr.Manager/Report", Rule::Daemon(Role::Osd)),
    ("/spirula.mon.Monitor/BootOsd", Rule::Daemon(Role::Osd)),
    ("/spirula.mon.Monitor/Command", Rule::Reads(Service::Mon)),
    ("/spirula.mon.Monitor/LatestEpoch", Rule::Reads(Service::Mon)),
    ("/spirula.mon.Monitor/Probe", Rule::AnyKey),
    ("/spirula.mon.Monitor/ReportMgr", Rule::Daemon(Role::Mgr)),
    ("/spirula.mon.Monitor/ReportOsd", Rule::Daemon(Role::Osd)),
    ("/spirula.mon.Monitor/Subscribe", Rule::Reads(Service::Mon)),
    ("/spirula.mon.Raft/Append", Rule::Daemon(Role::Mon)),
    ("/spirula.mon.Raft/InstallSnapshot", Rule::Daemon(Role::Mon)),
    ("/spirula.mon.Raft/Vote", Rule::Daemon(Role::Mon)),
    ("/spirula.osd.Admin/Command", Rule::OsdOperator),
    ("/spirula.osd.Heartbeats/Ping", Rule::Daemon(Role::Osd)),
    ("/spirula.osd.Links/Exchange", Rule::Daemon(Role::Osd)),
    ("/spirula.osd.Peers/FindHeartbeats", Rule::Daemon(Role::Osd)),
    ("/spirula.osd.Peers/Knock", Rule::Daemon(Role::Osd)),
];

pub(super) fn check(path: &str, caller: &Rights, callee: &Name) -> Result<(), Status> {
    let name = &caller.name;
    let lacks =
        |service, needed| caller.refusal(Errno::EACCES, &format!("ask {callee}"), service, needed).message;
    let refusal = match RULES.iter().find(|(known, _)| *known == path).map(|(_, rule)| *rule) {
        Some(Rule::AnyKey) => None,
        Some(Rule::Daemon(role)) => (name.role != role)
            .then(|| format!("permission denied: {name} cannot act as a daemon of type {role}")),
        Some(Rule::Reads(service)) => {
            let held = if service == Service::Mgr { caller.mgr } else { caller.mon };
            (!held.covers(Access::READ)).then(|| lacks(service, Access::READ))
        }
        Some(Rule::OsdOperator) => {
            let allowed =
                name == callee || name.role == Role::Mgr || caller.osd.everywhere().covers(Access::ALL);
            (!allowed).then(|| lacks(Service::Osd, Access::ALL))
        }
        None => {
            return Err(Status::unimplemented(
                "this release has no rule for that call, so nobody may make it",
            ));
        }
    };
    refusal.map_or(Ok(()), |why| Err(Status::permission_denied(why)))
}
