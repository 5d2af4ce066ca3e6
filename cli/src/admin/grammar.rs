//! Makes clap's subcommands from the table, and Ceph's JSON from what was typed.

use clap::error::ErrorKind;
use clap::{Arg, ArgAction, ArgMatches, Command, FromArgMatches, Subcommand};
use serde_json::{Value, json};

use super::table::{COMMANDS, Entry, GROUPS};

/// One command of the table, with its arguments.
#[derive(Debug)]
pub struct Order {
    pub entry: &'static Entry,
    pub json: Value,
}

fn is_word(token: &str) -> bool {
    token.starts_with(|c: char| c.is_ascii_lowercase())
}

impl Entry {
    fn words(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.usage.split(' ').filter(|token| is_word(token))
    }

    fn arguments(&self) -> impl Iterator<Item = Arg> + use<> {
        self.usage.split(' ').filter(|token| !is_word(token)).map(argument)
    }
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

/// Adds what is left of an entry's usage below a command.
fn graft(parent: Command, tokens: &[&'static str], entry: &Entry) -> Command {
    let Some((&token, rest)) = tokens.split_first() else { return parent.about(entry.help) };
    if !is_word(token) {
        let arg = argument(token);
        let is_new = parent.get_arguments().all(|other| other.get_id() != arg.get_id());
        return graft(if is_new { parent.arg(arg) } else { parent }, rest, entry);
    }
    if parent.find_subcommand(token).is_some() {
        return parent.mut_subcommand(token, |child| graft(child, rest, entry));
    }
    let child = match GROUPS.iter().find(|(word, _)| *word == token) {
        Some((_, help)) => {
            Command::new(token).about(*help).subcommand_required(true).arg_required_else_help(true)
        }
        None => Command::new(token),
    };
    // `config help` is a command of ours.
    parent.subcommand(graft(child.disable_help_subcommand(true), rest, entry))
}

impl Subcommand for Order {
    fn augment_subcommands(root: Command) -> Command {
        COMMANDS
            .iter()
            .fold(root, |root, entry| graft(root, &entry.usage.split(' ').collect::<Vec<_>>(), entry))
    }

    fn augment_subcommands_for_update(root: Command) -> Command {
        Self::augment_subcommands(root)
    }

    fn has_subcommand(name: &str) -> bool {
        COMMANDS.iter().any(|entry| entry.words().next() == Some(name))
    }
}

impl FromArgMatches for Order {
    fn from_arg_matches(root: &ArgMatches) -> Result<Self, clap::Error> {
        let path: Vec<_> =
            std::iter::successors(root.subcommand(), |(_, level)| level.subcommand()).collect();
        let words: Vec<_> = path.iter().map(|(word, _)| *word).collect();
        let entry = COMMANDS.iter().find(|entry| entry.words().eq(words.iter().copied()));
        let entry = entry.ok_or_else(|| clap::Error::new(ErrorKind::MissingSubcommand))?;
        let mut json = json!({"prefix": words.join(" ")});
        for arg in entry.arguments() {
            if let Some(value) = path.iter().rev().find_map(|(_, level)| value_of(&arg, level)) {
                json[arg.get_id().as_str().replace('-', "_")] = value;
            }
        }
        name_loose_words(&mut json).map_err(|why| clap::Error::raw(ErrorKind::InvalidValue, why))?;
        Ok(Self { entry, json })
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

/// Two commands tell their optional arguments apart by what they look like.
fn name_loose_words(json: &mut Value) -> Result<(), String> {
    let is_number =
        |word: &Value| word.as_str().is_some_and(|word| word.bytes().all(|byte| byte.is_ascii_digit()));
    if json["prefix"] == "pg ls" && is_number(&json["states"][0]) {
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
            crate::Command::Admin(order) => Some(order.json),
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
    fn the_manual_has_every_command() {
        for entry in COMMANDS {
            let row = format!("| `{}` | {} |", entry.usage, entry.help);
            assert!(
                include_str!("../../../docs/commands.md").contains(&row),
                "docs/commands.md lacks:\n{row}"
            );
        }
    }
}
