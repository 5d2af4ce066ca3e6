//! The central configuration.

use serde_json::{Value, json};
use spirula_config::Section;
use spirula_ops::Error;

use super::Command::{Change, Query};
use super::args::invalid;
use super::{Args, Done, Table, View};
use crate::draft::Draft;

const MAX_SETTINGS: usize = 10_000;
/// A daemon needs these before it can reach a monitor.
const LOCAL_ONLY: [&str; 10] = [
    "fsid",
    "mon_host",
    "mon_addr",
    "mon_initial_members",
    "public_addr",
    "mon_data",
    "osd_data",
    "key",
    "keyfile",
    "keyring",
];

pub(super) const COMMANDS: Table = &[
    ("config set", Change(set)),
    ("config rm", Change(remove)),
    ("config get", Query(get)),
    ("config dump", Query(dump)),
];

fn section(args: &Args) -> Result<String, Error> {
    Ok(Section::parse(&args.text("who")?).map_err(invalid)?.to_string())
}

fn set(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let section = section(args)?;
    let (name, value) =
        spirula_config::validate(&args.text("name")?, &args.text("value")?).map_err(invalid)?;
    if LOCAL_ONLY.contains(&name) {
        refuse!(EINVAL, "{name} is read before the monitors are reached; set it in the configuration file");
    }
    let done = Done::saying(format!("set {name} for {section}"));
    let sections = &mut draft.records_mut().config.sections;
    sections.entry(section).or_default().insert(name.to_owned(), value);
    if sections.values().map(|values| values.len()).sum::<usize>() > MAX_SETTINGS {
        refuse!(ERANGE, "the central configuration holds at most {MAX_SETTINGS} settings; remove some");
    }
    Ok(done)
}

fn remove(draft: &mut Draft, args: &Args) -> Result<Done, Error> {
    let (section, name) = (section(args)?, spirula_config::canonical_key(&args.text("name")?));
    let sections = &mut draft.records_mut().config.sections;
    // One that is stored can go even if this release does not know it.
    if sections.get_mut(&section).and_then(|values| values.remove(&name)).is_none() {
        spirula_config::find(&name).map_err(invalid)?;
    }
    sections.retain(|_, values| !values.is_empty());
    Ok(Done::saying(format!("{name} is not set for {section} now")))
}

fn get(view: &View, args: &Args) -> Result<Value, Error> {
    let values = view.state.config().values_for(&section(args)?);
    let Some(key) = args.optional("key")?.or(args.optional("name")?) else { return Ok(json!(values)) };
    let option = spirula_config::find(&key).map_err(invalid)?;
    Ok(json!(values.get(option.name).map_or(option.default, String::as_str)))
}

fn dump(view: &View, _: &Args) -> Result<Value, Error> {
    let settings = view.state.config().entries();
    Ok(settings
        .map(|(section, name, value)| json!({"section": section, "name": name, "value": value}))
        .collect())
}
