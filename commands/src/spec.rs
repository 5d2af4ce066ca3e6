//! What a declaration says about a command.

use serde_json::{Value, json};
use spirula_ops::Error;

use crate::arguments::{Argument, key_of, missing};

#[derive(Debug, PartialEq, Eq)]
pub struct Spec {
    /// The words of the command, with its arguments where they are typed. `<a>` is required, `[a]` is optional,
    /// `...` repeats, `--a` is a switch and `--a=` takes a value.
    pub usage: &'static str,
    /// Other prefixes that name the command in JSON.
    pub aliases: &'static [&'static str],
    pub help: &'static str,
    pub rule: Rule,
    pub answered_by: AnsweredBy,
    /// Whether `spirula` makes a subcommand from the usage. Other commands are for programs, or belong to a tool
    /// that does more than send them, such as `spirula auth`.
    pub is_listed: bool,
}

/// Who may run a command. For monitors and managers, `auth/src/commands.rs` applies it to the caller's capabilities.
/// An OSD's commands share one rule, which `net/src/rules.rs` applies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rule {
    /// `allow r`.
    Read,
    /// `profile rbd` or `allow w`, for what a block, S3 or file server must ask of the cluster.
    Serve,
    /// `allow w`. Such a command must not give up an OSD's or a pool's data, nor change who may do what. Renaming a
    /// pool does the latter, since capabilities name pools.
    Write,
    /// As `Write`, or OSD capabilities that allow changing the snapshots of the command's pool.
    WriteOrPoolUser,
    /// `allow *`.
    Admin,
    /// As `Admin`, or a manager's key, because managers keep their record of drains in `config-key`.
    AdminOrManager,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AnsweredBy {
    Monitor,
    /// The active manager.
    Manager,
    /// The primary OSD of each PG that `pgid` names.
    Primary,
    /// The OSD that the caller names, as with `tell`.
    Osd,
    /// The client library, which turns it into commands to OSDs.
    Client,
    /// The `spirula` program, with no cluster.
    Cli,
}

impl Spec {
    /// Whether a part of a usage is a word of the command, rather than an argument.
    pub fn is_word(token: &str) -> bool {
        token.starts_with(|c: char| c.is_ascii_lowercase())
    }

    pub fn words(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.usage.split(' ').filter(|token| Self::is_word(token))
    }

    /// The arguments as the usage writes them, such as `<ids>...`.
    pub fn arguments(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.usage.split(' ').filter(|token| !Self::is_word(token))
    }

    pub fn prefix(&self) -> String {
        Vec::from_iter(self.words()).join(" ")
    }

    /// The words before the last, which are empty for a command such as `status`.
    pub fn group(&self) -> String {
        self.prefix().rsplit_once(' ').map(|(group, _)| group.to_owned()).unwrap_or_default()
    }

    /// The prefix, and then the aliases.
    pub fn names(&self) -> impl Iterator<Item = String> + use<> {
        std::iter::once(self.prefix()).chain(self.aliases.iter().map(|alias| alias.to_string()))
    }

    pub fn is_named(&self, prefix: &str) -> bool {
        self.words().eq(prefix.split(' ')) || self.aliases.contains(&prefix)
    }

    /// Whether this is the command that some JSON names.
    pub fn describes(&self, json: &Value) -> bool {
        json["prefix"].as_str().is_some_and(|prefix| self.is_named(prefix))
    }

    /// The error for an argument that a handler needs and was not given.
    pub fn missing(&self, argument: &str) -> Error {
        missing(&self.prefix(), argument)
    }

    pub(crate) fn write(&self, fields: &[(&str, &dyn Argument)]) -> Value {
        let mut json = json!({"prefix": self.prefix()});
        fields.iter().for_each(|(field, value)| value.write(key_of(field), &mut json));
        json
    }
}
