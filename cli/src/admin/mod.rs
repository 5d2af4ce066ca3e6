//! The commands that `ceph` has: each is one request, to a monitor, the manager or an OSD.

mod grammar;
mod table;

use anyhow::Result;
use serde_json::{Value, json};
use spirula_client::internal::Admin;
use spirula_config::{Config, File, Section, options};
use spirula_ops::{Errno, Error};

pub use self::grammar::Order;
use crate::context::Context;

impl Order {
    pub fn status() -> Self {
        Self { entry: &table::COMMANDS[0], json: json!({"prefix": "status"}) }
    }
}

pub async fn run(context: &Context, Order { entry, mut json }: Order) -> Result<()> {
    if let Some(answer) = about_options(&json)? {
        return context.show(&answer, entry.text);
    }
    let config = context.config()?;
    let is_verdict = json["prefix"] == "osd ok-to-stop" || json["prefix"] == "osd safe-to-destroy";
    if is_verdict {
        json["explain"] = true.into();
    }
    let mut reply = Admin::from_config(&config)?.command(&json).await?;
    if is_verdict
        && let Some(refusal) = reply.data.as_object_mut().and_then(|report| report.remove("refusal"))
    {
        // A "no" shows its report too, and then fails.
        context.show(
            &reply.data,
            if json["prefix"] == "osd ok-to-stop" { entry.text } else { |_: &Value| String::new() },
        )?;
        return Err(serde_json::from_value::<Error>(refusal)?.into());
    }
    if !reply.message.is_empty() {
        note!("{}", reply.message);
    }
    if json["prefix"] == "config set" {
        warn_if_overridden(&config, &json);
    }
    if reply.data.is_null() { Ok(()) } else { context.show(&reply.data, entry.text) }
}

/// This program knows the options, so these need no cluster.
fn about_options(command: &Value) -> Result<Option<Value>, Error> {
    Ok(match command["prefix"].as_str() {
        Some("config ls") => Some(options::all().map(|spec| spec.name).collect()),
        Some("config help") => {
            let spec = options::find(command["key"].as_str().unwrap_or_default());
            let spec = spec.map_err(|unknown| Error::new(Errno::ENOENT, unknown.to_string()))?;
            Some(
                json!({"name": spec.name, "desc": spec.help(), "default": spec.default, "accepts": spec.accepts()}),
            )
        }
        _ => None,
    })
}

/// A file beats the central configuration, which surprises whoever has forgotten the line.
fn warn_if_overridden(config: &Config, command: &Value) -> Option<()> {
    let (path, spec) = (config.file()?, options::find(command["name"].as_str()?).ok()?);
    let who = Section::parse(command["who"].as_str()?).ok()?;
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
