//! Parses the JSON that a daemon has received into one of that daemon's commands.

use serde_json::Value;
use spirula_ops::Error;

use crate::arguments::{Source, invalid};
use crate::{
    DaemonCommand, DisruptionRequest, MemberChange, MgrQuery, MonChange, MonQuery, PgCommand, PoolRef, Rule,
    ServiceReport, Spec, find,
};

const MAX_PREFIX: usize = 80;

/// A command whose caller has not been checked yet. It has a rule even if it is unknown or malformed, so that a
/// caller without the right to run it is told that, and nothing else.
#[derive(Debug)]
pub struct Received<C> {
    prefix: String,
    rule: Rule,
    command: Result<C, Error>,
}

impl<C> Received<C> {
    fn new(prefix: &str, command: Result<C, Error>) -> Self {
        // A server that sends a `service` command of a later release is told that it is unknown, not that it is denied.
        let unknown = if prefix.starts_with("service ") { Rule::Serve } else { Rule::Admin };
        let rule = find(prefix).map_or(unknown, |spec| spec.rule);
        Self { prefix: prefix.chars().take(MAX_PREFIX).collect(), rule, command }
    }

    /// As the caller spelled it, and short enough for a message.
    pub fn prefix(&self) -> &str {
        &self.prefix
    }

    pub fn rule(&self) -> Rule {
        self.rule
    }

    /// Call it only once the caller has been checked against [`Self::rule`].
    pub fn into_command(self) -> Result<C, Error> {
        self.command
    }
}

#[derive(Clone, Debug)]
pub enum MonCommand {
    Query(MonQuery),
    Change(Box<MonChange>),
    Members(MemberChange),
}

impl MonCommand {
    /// Fails only if the JSON is no command at all.
    pub fn receive(json: &Value) -> Result<Received<Self>, Error> {
        let Some(prefix) = json["prefix"].as_str().filter(|prefix| prefix.len() <= MAX_PREFIX) else {
            return Err(invalid("a command is a JSON object whose \"prefix\" names it"));
        };
        let mut received = Received::new(prefix, Self::parse(prefix, json));
        if let Some(MonChange::OsdBlocklist(command)) = received.change()
            && command.blocklistop == "add"
        {
            received.rule = crate::OsdBlocklistAdd::SPEC.rule;
        }
        Ok(received)
    }

    fn parse(prefix: &str, json: &Value) -> Result<Self, Error> {
        if let Some(query) = MonQuery::parse(json)? {
            return Ok(Self::Query(query));
        }
        if let Some(change) = MonChange::parse(json)? {
            return Ok(Self::Change(Box::new(change)));
        }
        MemberChange::parse(json)?.map(Self::Members).ok_or_else(|| {
            let specs = [MemberChange::SPECS, MonQuery::SPECS, MonChange::SPECS].into_iter().flatten();
            let names = Vec::from_iter(specs.flat_map(Spec::names));
            invalid(match spirula_config::nearest(prefix, names.iter().map(String::as_str)) {
                Some(nearest) => format!("unknown command {prefix:?}; the nearest is `{nearest}`"),
                None => format!("unknown command {prefix:?}; see `spirula --help`"),
            })
        })
    }
}

impl Received<MonCommand> {
    /// The pool whose users [`Rule::WriteOrPoolUser`] admits.
    pub fn pool(&self) -> Option<&PoolRef> {
        match self.change()? {
            MonChange::OsdPoolSelfmanagedSnapCreate(command) => Some(&command.pool),
            MonChange::OsdPoolSelfmanagedSnapRm(command) => Some(&command.pool),
            _ => None,
        }
    }

    fn change(&self) -> Option<&MonChange> {
        if let Ok(MonCommand::Change(change)) = &self.command { Some(change) } else { None }
    }
}

#[derive(Clone, Debug)]
pub enum MgrCommand {
    Query(MgrQuery),
    Disruption(DisruptionRequest),
    Service(ServiceReport),
}

impl MgrCommand {
    pub fn receive(json: &Value) -> Received<Self> {
        let prefix = Source::new(json).prefix;
        Received::new(prefix, Self::parse(prefix, json))
    }

    fn parse(prefix: &str, json: &Value) -> Result<Self, Error> {
        if let Some(query) = MgrQuery::parse(json)? {
            return Ok(Self::Query(query));
        }
        if let Some(request) = DisruptionRequest::parse(json)? {
            return Ok(Self::Disruption(request));
        }
        let unknown = || invalid(format!("the manager has no command {prefix:?}"));
        ServiceReport::parse(json)?.map(Self::Service).ok_or_else(unknown)
    }
}

#[derive(Clone, Debug)]
pub enum OsdCommand {
    Daemon(DaemonCommand),
    Pg(PgCommand),
}

impl OsdCommand {
    /// An OSD takes each of its commands with or without `pg` in front, since Ceph's clients send both forms.
    pub fn parse(json: &Value) -> Result<Self, Error> {
        let source = Source::new(json);
        let verb = source.prefix.strip_prefix("pg ").unwrap_or(source.prefix);
        if let Some(command) = DaemonCommand::parse_as(verb, &source)? {
            return Ok(Self::Daemon(command));
        }
        let pg_verb = |spec: &Spec| spec.prefix().trim_start_matches("pg ").to_owned();
        if let Some(spec) = PgCommand::SPECS.iter().find(|spec| pg_verb(spec) == verb)
            && let Some(command) = PgCommand::parse_as(&spec.prefix(), &source)?
        {
            return Ok(Self::Pg(command));
        }
        let [own, of_pgs] = [DaemonCommand::SPECS, PgCommand::SPECS]
            .map(|specs| Vec::from_iter(specs.iter().map(pg_verb)).join(", "));
        Err(invalid(format!(
            "an OSD has no command {:?}; it has {own}, and for a PG: {of_pgs}",
            source.prefix
        )))
    }
}
