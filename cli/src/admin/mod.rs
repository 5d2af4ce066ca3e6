//! The commands that `ceph` has: each is one request, to a monitor, the manager or an OSD. `spirula-commands`
//! declares them.

mod grammar;
mod render;

use anyhow::Result;
use serde_json::{Value, json};
use spirula_client::internal::Admin;
use spirula_commands::{CliCommand, ConfigSet, MonChange, OsdOkToStop, OsdSafeToDestroy, Status};
use spirula_config::{Config, File, Section, options};
use spirula_ops::{Errno, Error};

pub use self::grammar::Invocation;
use crate::context::Context;

impl Invocation {
    pub fn status() -> Self {
        Self { spec: &Status::SPEC, json: Status {}.to_json() }
    }
}

pub async fn run(context: &Context, Invocation { spec, mut json }: Invocation) -> Result<()> {
    let render = render::renderer(spec);
    if let Some(command) = CliCommand::parse(&json)? {
        return context.show(&answer_locally(command)?, render);
    }
    let config = context.config()?;
    let is_safety_check = [&OsdOkToStop::SPEC, &OsdSafeToDestroy::SPEC].contains(&spec);
    if is_safety_check {
        json["explain"] = true.into();
    }
    let mut reply = Admin::from_config(&config)?.command(&json).await?;
    if is_safety_check
        && let Some(refusal) = reply.data.as_object_mut().and_then(|report| report.remove("refusal"))
    {
        // The report of a "no" is shown before the command fails. The text of `safe-to-destroy` can only say yes.
        context.show(&reply.data, if *spec == OsdOkToStop::SPEC { render } else { render::nothing })?;
        return Err(serde_json::from_value::<Error>(refusal)?.into());
    }
    if !reply.message.is_empty() {
        note!("{}", reply.message);
    }
    if let Ok(Some(MonChange::ConfigSet(set))) = MonChange::parse(&json) {
        warn_if_overridden(&config, &set);
    }
    if reply.data.is_null() { Ok(()) } else { context.show(&reply.data, render) }
}

fn answer_locally(command: CliCommand) -> Result<Value, Error> {
    Ok(match command {
        CliCommand::ConfigLs(_) => options::all().map(|option| option.name).collect(),
        CliCommand::ConfigHelp(help) => {
            let option = options::find(&help.key.or_default());
            let option = option.map_err(|unknown| Error::new(Errno::ENOENT, unknown.to_string()))?;
            json!({"name": option.name, "desc": option.help(), "default": option.default, "accepts": option.accepts()})
        }
    })
}

/// Warns if the configuration file sets the same option. The file overrides the central configuration, so the command
/// would otherwise seem to have no effect.
fn warn_if_overridden(config: &Config, set: &ConfigSet) -> Option<()> {
    let (path, spec) = (config.file()?, options::find(&set.name).ok()?);
    let who = Section::parse(&set.who).ok()?;
    let overlaps = |section: &Section| match (section, &who) {
        (Section::Defaults, _) => false,
        (Section::Name(name), other) | (other, Section::Name(name)) => other.addresses(name),
        (one, other) => one == other || [one, other].contains(&&Section::Global),
    };
    let entries = File::read(&path).ok()?.entries;
    let entry = entries.iter().find(|entry| entry.spec.name == spec.name && overlaps(&entry.section))?;
    note!("Warning: line {} of {} also sets {}, and the file wins", entry.line, path.display(), spec.name);
    Some(())
}
