//! The central configuration.

use serde_json::{Value, json};
use spirula_commands::{ConfigGet, ConfigRm, ConfigSet};
use spirula_config::Section;
use spirula_ops::Error;

use super::args::invalid;
use super::{Done, View};
use crate::draft::Draft;

const MAX_SETTINGS: usize = 10_000;
/// These options cannot be set centrally, because a daemon needs them before it can reach a monitor.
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

fn section(who: &str) -> Result<String, Error> {
    Ok(Section::parse(who).map_err(invalid)?.to_string())
}

pub(super) fn set(draft: &mut Draft, args: &ConfigSet) -> Result<Done, Error> {
    let section = section(&args.who)?;
    let (name, value) = spirula_config::validate(&args.name, &args.value).map_err(invalid)?;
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

pub(super) fn remove(draft: &mut Draft, args: &ConfigRm) -> Result<Done, Error> {
    let (section, name) = (section(&args.who)?, spirula_config::canonical_key(&args.name));
    let sections = &mut draft.records_mut().config.sections;
    // An option that is stored can be removed even if this release does not know its name.
    if sections.get_mut(&section).and_then(|values| values.remove(&name)).is_none() {
        spirula_config::find(&name).map_err(invalid)?;
    }
    sections.retain(|_, values| !values.is_empty());
    Ok(Done::saying(format!("{name} is not set for {section} now")))
}

pub(super) fn get(view: &View, args: &ConfigGet) -> Result<Value, Error> {
    let values = view.state.config().values_for(&section(&args.who)?);
    let Some(key) = args.key.as_ref().or(args.name.as_ref()) else { return Ok(json!(values)) };
    let option = spirula_config::find(key).map_err(invalid)?;
    Ok(json!(values.get(option.name).map_or(option.default, String::as_str)))
}

pub(super) fn dump(view: &View) -> Value {
    let settings = view.state.config().entries();
    settings.map(|(section, name, value)| json!({"section": section, "name": name, "value": value})).collect()
}
