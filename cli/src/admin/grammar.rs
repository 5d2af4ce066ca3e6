//! Makes clap's subcommands from the commands' declarations, and Ceph's JSON from what was typed.

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, Subcommand};
use serde_json::{Value, json};
use spirula_commands::{GROUPS, PgLs, Spec, listed};

/// A declared command as it was typed. Its arguments stay text, since the daemon that answers checks them.
#[derive(Debug)]
pub struct Invocation {
    pub spec: &'static Spec,
    pub json: Value,
}

fn argument(token: &'static str) -> Arg {
    let name = token.trim_matches(|c: char| !c.is_ascii_alphanumeric());
    let arg = Arg::new(name).help_heading(None);
    match token {
        "[detail]" => arg.value_parser(["detail"]),
        _ if token.ends_with('=') => arg.long(name),
        _ if token.starts_with("--") => arg.long(name).action(ArgAction::SetTrue),
        _ if token.ends_with("...") => arg.required(token.starts_with('<')).action(ArgAction::Append),
        _ => arg.required(token.starts_with('<')).allow_negative_numbers(true),
    }
}

/// Adds `tokens`, the rest of a command's usage, below `parent`. `path` has the words that lead to `parent`.
fn add_usage(parent: Command, path: &str, tokens: &[&'static str], spec: &Spec) -> Command {
    let Some((&token, rest)) = tokens.split_first() else { return parent.about(spec.help) };
    if !Spec::is_word(token) {
        let arg = argument(token);
        let is_new = parent.get_arguments().all(|other| other.get_id() != arg.get_id());
        return add_usage(if is_new { parent.arg(arg) } else { parent }, path, rest, spec);
    }
    let path = format!("{path} {token}");
    if parent.find_subcommand(token).is_some() {
        return parent.mut_subcommand(token, |child| add_usage(child, &path, rest, spec));
    }
    let child = match GROUPS.iter().find(|group| group.words == path.trim_start()) {
        Some(group) => {
            Command::new(token).about(group.help).subcommand_required(true).arg_required_else_help(true)
        }
        None => Command::new(token),
    };
    // clap's own `help` subcommand would clash with `config help`.
    parent.subcommand(add_usage(child.disable_help_subcommand(true), &path, rest, spec))
}

impl Subcommand for Invocation {
    fn augment_subcommands(root: Command) -> Command {
        listed()
            .into_iter()
            .fold(root, |root, spec| add_usage(root, "", &Vec::from_iter(spec.usage.split(' ')), spec))
    }

    fn augment_subcommands_for_update(root: Command) -> Command {
        Self::augment_subcommands(root)
    }

    fn has_subcommand(name: &str) -> bool {
        spirula_commands::all().any(|spec| spec.is_listed && spec.words().next() == Some(name))
    }
}

impl FromArgMatches for Invocation {
    fn from_arg_matches(root: &ArgMatches) -> Result<Self, clap::Error> {
        let path: Vec<_> =
            std::iter::successors(root.subcommand(), |(_, level)| level.subcommand()).collect();
        let prefix = Vec::from_iter(path.iter().map(|(word, _)| *word)).join(" ");
        let spec =
            spirula_commands::find(&prefix).ok_or_else(|| clap::Error::new(ErrorKind::MissingSubcommand))?;
        let mut json = json!({"prefix": prefix});
        for arg in spec.arguments().map(argument) {
            if let Some(value) = path.iter().rev().find_map(|(_, level)| value_of(&arg, level)) {
                json[arg.get_id().as_str().replace('-', "_")] = value;
            }
        }
        name_by_shape(&mut json).map_err(|why| clap::Error::raw(ErrorKind::InvalidValue, why))?;
        Ok(Self { spec, json })
    }

    fn update_from_arg_matches(&mut self, matches: &ArgMatches) -> Result<(), clap::Error> {
        *self = Self::from_arg_matches(matches)?;
        Ok(())
    }
}

fn value_of(arg: &Arg, level: &ArgMatches) -> Option<Value> {
    let id = arg.get_id().as_str();
    match arg.get_action() {
        ArgAction::SetTrue => level.try_get_one::<bool>(id).ok()?.filter(|on| **on).map(|on| json!(on)),
        ArgAction::Append => Some(level.try_get_many::<String>(id).ok()??.map(String::as_str).collect()),
        _ => level.try_get_one::<String>(id).ok()?.map(|text| json!(text)),
    }
}

/// `pg ls` and `osd pool create` take optional words whose meaning depends on whether they are numbers. This moves
/// each such word to its key.
fn name_by_shape(json: &mut Value) -> Result<(), String> {
    let is_number =
        |word: &Value| word.as_str().is_some_and(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
    if PgLs::SPEC.describes(json) && is_number(&json["states"][0]) {
        json["pool"] = json["states"].as_array_mut().map(|words| words.remove(0)).into();
    }
    let Some(Value::Array(layout)) = json.as_object_mut().and_then(|json| json.remove("layout")) else {
        return Ok(());
    };
    let (counts, rest) = layout.split_at(layout.iter().take(2).take_while(|word| is_number(word)).count());
    for (name, count) in ["pg_num", "pgp_num"].into_iter().zip(counts) {
        json[name] = count.clone();
    }
    match rest {
        [] => {}
        [kind] if kind == "erasure" || kind == "replicated" => json["pool_type"] = kind.clone(),
        [kind, profile] if kind == "erasure" => {
            json["pool_type"] = kind.clone();
            json["erasure_code_profile"] = profile.clone();
        }
        _ => {
            return Err("after the pool's name, write `PGS erasure [PROFILE]` or `PGS replicated`".to_owned());
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use clap::{CommandFactory, Parser};

    use super::*;
    use crate::Cli;

    fn parse(line: &str) -> Option<Value> {
        match Cli::try_parse_from(["spirula"].into_iter().chain(line.split(' '))).ok()?.command? {
            crate::Command::Admin(invocation) => Some(invocation.json),
            _ => None,
        }
    }

    #[test]
    fn the_whole_grammar_is_consistent() {
        Cli::command().debug_assert();
    }

    #[test]
    fn commands_become_the_json_that_ceph_sends() {
        for (line, json) in [
            ("osd out 1 osd.2 -f json", json!({"prefix": "osd out", "ids": ["1", "osd.2"]})),
            ("pg 1.2f query -f json", json!({"prefix": "pg query", "pgid": "1.2f"})),
            ("pg ls 1 degraded", json!({"prefix": "pg ls", "pool": "1", "states": ["degraded"]})),
            (
                "osd lost 3 --yes-i-really-mean-it",
                json!({"prefix": "osd lost", "id": "3", "yes_i_really_mean_it": true}),
            ),
            (
                "osd pool set p recovery_priority -5",
                json!({"prefix": "osd pool set", "pool": "p", "var": "recovery_priority", "val": "-5"}),
            ),
            (
                "osd pool create p 8 replicated",
                json!({"prefix": "osd pool create", "pool": "p", "pg_num": "8", "pool_type": "replicated"}),
            ),
        ] {
            assert_eq!(parse(line), Some(json), "{line}");
        }
        assert_eq!(parse("osd pool create p 8 8 erasure wide").unwrap()["erasure_code_profile"], "wide");
    }

    #[test]
    fn words_that_fit_nowhere_are_refused() {
        for line in
            ["osd pool create p 8 erasur", "osd pool create p 8 8 8", "health details", "osd out", "pg 1.0"]
        {
            assert_eq!(parse(line), None, "{line}");
        }
    }

    #[test]
    fn every_listed_command_can_be_typed() {
        for spec in listed() {
            let is_typed = |token: &&str| Spec::is_word(token) || token.starts_with('<');
            let line = Vec::from_iter(spec.usage.split(' ').filter(is_typed)).join(" ");
            assert!(parse(&line).is_some_and(|json| spec.describes(&json)), "{line}");
        }
    }
}
