//! What must hold for every declaration, the JSON form, and the reference page that is made from the declarations.

use std::collections::BTreeSet;
use std::path::Path;

use serde_json::{Value, json};
use spirula_commands::*;
use spirula_ops::Errno;
use spirula_osdmap::{OsdId, PoolId};

/// Parses a command of any daemon, and writes it again.
fn rewritten(json: &Value) -> Result<Value, Errno> {
    let written = [
        MonQuery::parse(json).map(|command| command.map(|command| command.to_json())),
        MonChange::parse(json).map(|command| command.map(|command| command.to_json())),
        MemberChange::parse(json).map(|command| command.map(|command| command.to_json())),
        MgrQuery::parse(json).map(|command| command.map(|command| command.to_json())),
        DisruptionRequest::parse(json).map(|command| command.map(|command| command.to_json())),
        ServiceReport::parse(json).map(|command| command.map(|command| command.to_json())),
        PgCommand::parse(json).map(|command| command.map(|command| command.to_json())),
        ClientCommand::parse(json).map(|command| command.map(|command| command.to_json())),
        CliCommand::parse(json).map(|command| command.map(|command| command.to_json())),
    ];
    written
        .into_iter()
        .find_map(Result::transpose)
        .expect("no set has the command")
        .map_err(|error| error.errno)
}

#[test]
fn no_two_commands_share_a_name() {
    for specs in [Vec::from_iter(all()), DaemonCommand::SPECS.iter().collect()] {
        let mut seen = BTreeSet::new();
        for name in specs.into_iter().flat_map(Spec::names) {
            assert!(seen.insert(name.clone()), "{name}");
        }
    }
}

#[test]
fn every_group_of_listed_commands_has_help() {
    for group in listed().into_iter().map(Spec::group).filter(|group| !group.is_empty()) {
        assert!(GROUPS.iter().any(|known| known.words == group), "add `{group}` to GROUPS");
    }
}

/// Otherwise `spirula` would take an argument that the daemon ignores.
#[test]
fn every_argument_of_a_usage_is_a_field() {
    for spec in all() {
        let mut json = json!({"prefix": spec.prefix()});
        // `spirula` moves the words of a layout to other keys.
        for token in spec.arguments().filter(|token| *token != "[layout]...") {
            let key = token.trim_matches(|c: char| !c.is_ascii_alphanumeric()).replace('-', "_");
            json[&key] = match token {
                _ if token.starts_with("--") && !token.ends_with('=') => json!(true),
                _ if token.ends_with("...") && key != "pgid" => json!(["1.0"]),
                _ => json!("1.0"),
            };
        }
        let written = rewritten(&json).unwrap_or_else(|errno| panic!("{json}: {errno:?}"));
        for (key, value) in json.as_object().unwrap() {
            assert_eq!(written[key], *value, "`{key}` of `{}`", spec.usage);
        }
    }
}

#[test]
fn an_osd_has_only_commands_that_need_all_rights() {
    for spec in DaemonCommand::SPECS.iter().chain(PgCommand::SPECS) {
        assert_eq!(spec.rule, Rule::Admin, "{}", spec.usage);
    }
}

#[test]
fn arguments_are_read_in_every_form_that_programs_send() {
    for (given, read) in [
        (
            json!({"prefix": "osd out", "ids": 3, "format": "json"}),
            json!({"prefix": "osd out", "ids": ["3"]}),
        ),
        (json!({"prefix": "auth del", "entity": true}), json!({"prefix": "auth rm", "entity": "true"})),
        (json!({"prefix": "osd dump", "epoch": null}), json!({"prefix": "osd dump"})),
        (
            json!({"prefix": "osd pool get-quota", "pool": {}, "pool_id": "7"}),
            json!({"prefix": "osd pool get-quota", "pool_id": 7}),
        ),
        (
            json!({"prefix": "osd purge", "id": 1, "force": "yes", "yes_i_really_mean_it": "--yes-i-really-mean-it"}),
            json!({"prefix": "osd purge", "id": "1", "force": true}),
        ),
        (json!({"prefix": "pg ls", "pool": 1}), json!({"prefix": "pg ls", "poolstr": 1})),
    ] {
        assert_eq!(rewritten(&given), Ok(read), "{given}");
    }
}

#[test]
fn a_malformed_argument_is_refused() {
    for (json, errno) in [
        (json!({"prefix": "osd out", "ids": []}), Errno::EINVAL),
        (json!({"prefix": "osd out", "ids": [[1]]}), Errno::EINVAL),
        (json!({"prefix": "osd pool get", "var": "size"}), Errno::EINVAL),
        (json!({"prefix": "osd pool get", "pool_id": -1, "var": "size"}), Errno::EINVAL),
        (json!({"prefix": "auth rotate", "entity": "client.a", "keep_old": "perhaps"}), Errno::EINVAL),
        (json!({"prefix": "config-key get", "key": "k".repeat(4097)}), Errno::E2BIG),
        (json!({"prefix": "pg query", "pgid": 1.5}), Errno::EINVAL),
    ] {
        assert_eq!(rewritten(&json), Err(errno), "{json}");
    }
}

#[test]
fn commands_are_written_as_the_first_release_reads_them() {
    let purge = OsdPurge { id: OsdId(3).into(), yes_i_really_mean_it: true.into(), ..Default::default() };
    assert_eq!(purge.to_json(), json!({"prefix": "osd purge", "id": "osd.3", "yes_i_really_mean_it": true}));
    let remove = OsdPoolSelfmanagedSnapRm { pool: PoolRef::Id(PoolId(2)), snapid: Text::from(10).into() };
    assert_eq!(
        remove.to_json(),
        json!({"prefix": "osd pool selfmanaged-snap rm", "pool_id": 2, "snapid": "10"})
    );
    // The manager takes only JSON's `true` for a switch.
    let evict = NodeEvict { host: "h".into(), cordon: true.into() };
    assert_eq!(evict.to_json(), json!({"prefix": "node evict", "host": "h", "cordon": true}));
}

#[test]
fn an_osd_takes_its_commands_with_or_without_pg_in_front() {
    let parse = |prefix: &str| match OsdCommand::parse(&json!({"prefix": prefix, "pgid": "1.0"})) {
        Ok(OsdCommand::Daemon(command)) => Some(command.spec()),
        Ok(OsdCommand::Pg(command)) => Some(command.spec()),
        Err(_) => None,
    };
    assert_eq!(["query", "pg query"].map(parse), [Some(&PgQuery::SPEC); 2]);
    assert_eq!(["status", "pg status"].map(parse), [Some(&DaemonStatus::SPEC); 2]);
    assert_eq!(
        ["osd force-create-pg", "pg osd force-create-pg"].map(parse),
        [Some(&OsdForceCreatePg::SPEC); 2]
    );
    assert_eq!(["pg pg query", "force-create-pg", "osd dump", ""].map(parse), [None; 4]);
}

fn row(spec: &Spec) -> String {
    let needs = match (spec.answered_by, spec.rule) {
        (AnsweredBy::Cli, _) => "",
        (AnsweredBy::Osd | AnsweredBy::Primary | AnsweredBy::Client, _) => "osd `*`",
        (_, Rule::Read) => "`r`",
        (_, Rule::Serve) => "`w` or `profile rbd`",
        (_, Rule::Write) => "`w`",
        (_, Rule::WriteOrPoolUser) => "`w`, or osd `w` on the pool",
        (_, Rule::Admin) => "`*`",
        (_, Rule::AdminOrManager) => "`*`, or a manager's key",
    };
    let answered_by = match spec.answered_by {
        AnsweredBy::Monitor => "mon",
        AnsweredBy::Manager => "mgr",
        AnsweredBy::Primary => "primary",
        AnsweredBy::Osd => "OSD",
        AnsweredBy::Client => "OSDs",
        AnsweredBy::Cli => "`spirula`",
    };
    let aliases = String::from_iter(spec.aliases.iter().map(|alias| format!(" (in JSON, also `{alias}`)")));
    format!("| `{}` | {}{aliases} | {answered_by} | {needs} |\n", spec.usage, spec.help)
}

fn section<'a>(title: &str, specs: impl Iterator<Item = &'a Spec>) -> String {
    let rows = String::from_iter(specs.map(row));
    format!("\n### {title}\n\n| Command | | Answered by | Needs |\n|---|---|---|---|\n{rows}")
}

#[test]
fn the_reference_lists_every_command() {
    let in_group = |words: &'static str| listed().into_iter().filter(move |spec| spec.group() == words);
    let mut tables = section("The cluster", in_group(""));
    tables.extend(GROUPS.iter().map(|group| section(group.help, in_group(group.words))));
    tables += &section("What `tell` can ask an OSD", DaemonCommand::SPECS.iter());
    tables += &section("Commands that other tools and programs send", all().filter(|spec| !spec.is_listed));

    let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs/commands.md");
    let page = std::fs::read_to_string(&path).unwrap();
    let (prose, written) = page.split_at(page.find("\n### The cluster\n").unwrap());
    if std::env::var_os("UPDATE_DOCS").is_some() {
        std::fs::write(&path, format!("{prose}{tables}")).unwrap();
    } else {
        assert!(written == tables, "run `UPDATE_DOCS=1 cargo test -p spirula-commands`");
    }
}
