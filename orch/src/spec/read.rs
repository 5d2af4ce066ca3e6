//! Reads a spec from YAML.
//!
//! The parser gives an error the line of whatever it is visiting, so every check is made inside a visitor.

use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;
use std::time::Duration;

use serde::Deserialize;
use serde::de::value::MapAccessDeserializer;
use serde::de::{DeserializeSeed, Deserializer, Error as _, MapAccess, SeqAccess, Visitor};
use spirula_config::options::mgr::OSD_MAINTENANCE_TIMEOUT;
use spirula_ops::{Errno, Error};

use super::{Host, Parallelism, Policy, Spec};
use crate::names::{IDENTITY, bucket_name};

const MAX_HOSTS: usize = 10_000;
const MAX_OSDS_PER_HOST: usize = 256;
const MAX_MINUTES: f64 = 525_600.0;
/// No real spec nests this deep. Deeper text is refused, since the parser takes quadratic time over nested brackets.
const MAX_NESTING: usize = 32;

/// Characters that editors and web pages leave in a file. The parser's own message would not name them.
const STRAY_CHARACTERS: [(&str, &str); 3] = [
    ("\t", "; indent with spaces or with tabs, not both"),
    ("\u{a0}", "; replace the no-break space with a plain one"),
    ("```", "; remove the Markdown fence"),
];

/// Hands a scalar's text to a parser, whatever type YAML would give it.
struct Scalar<F>(&'static str, F);

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> Visitor<'de> for Scalar<F> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(self.0)
    }

    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<T, E> {
        let shown: String = text.chars().take(80).collect();
        (self.1)(text.trim()).map_err(|why| E::custom(format!("{shown:?} is not {}: {why}", self.0)))
    }
}

impl<'de, T, F: FnOnce(&str) -> Result<T, String>> DeserializeSeed<'de> for Scalar<F> {
    type Value = T;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<T, D::Error> {
        from.deserialize_str(self)
    }
}

macro_rules! scalars {
    ($($name:ident($type:ty): $what:literal, $parse:expr;)*) => {$(
        struct $name($type);

        impl<'de> Deserialize<'de> for $name {
            fn deserialize<D: Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
                Scalar($what, $parse).deserialize(from).map(Self)
            }
        }
    )*};
}

scalars! {
    Switch(bool): "a switch", spirula_config::parse_bool;
    BucketName(String): "a name", bucket_name;
    Image(String): "an image", crate::docker::image_name;
    OsdCount(usize): "a number of OSDs", osd_count;
    Minutes(Duration): "a time", minutes;
    MaxInParallel(Parallelism): "a limit", str::parse::<Parallelism>;
}

fn osd_count(text: &str) -> Result<usize, String> {
    let count = text.parse().ok().filter(|count| *count <= MAX_OSDS_PER_HOST);
    count.ok_or_else(|| format!("use a whole number from 0 to {MAX_OSDS_PER_HOST}"))
}

fn minutes(text: &str) -> Result<Duration, String> {
    let minutes = text.parse::<f64>().ok().filter(|minutes| (0.0..=MAX_MINUTES).contains(minutes));
    let time = minutes.map(|minutes| Duration::from_millis((minutes * 60_000.0).round() as u64));
    time.ok_or_else(|| format!("use minutes, from 0 to {MAX_MINUTES}"))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "a spec that starts with `hosts:`")]
struct Document {
    #[serde(deserialize_with = "hosts")]
    hosts: Vec<Host>,
    #[serde(default, deserialize_with = "settings")]
    config: BTreeMap<String, String>,
    image: Option<Image>,
    update_policy: Option<UpdatePolicy>,
    disruption_management: Option<DisruptionManagement>,
    skip_upgrade_checks: Option<Switch>,
    continue_upgrade_after_checks_even_if_not_healthy: Option<Switch>,
    #[serde(rename = "removeOSDsIfOutAndSafeToDestroy", alias = "removeOSDsIfOutAndSafeToRemove")]
    remove_if_safe: Option<Switch>,
    #[serde(rename = "waitTimeoutForHealthyOSDInMinutes")]
    health_timeout: Option<Minutes>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "keys such as skipUpgradeChecks")]
struct UpdatePolicy {
    skip_upgrade_checks: Option<Switch>,
    continue_upgrade_after_checks_even_if_not_healthy: Option<Switch>,
    #[serde(rename = "waitTimeoutForHealthyOSDInMinutes")]
    health_timeout: Option<Minutes>,
    osds: Option<OsdPolicy>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "keys such as maxInParallelPerCluster")]
struct OsdPolicy {
    remove_if_out_and_safe_to_destroy: Option<Switch>,
    max_in_parallel_per_cluster: Option<MaxInParallel>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "camelCase", expecting = "the key osdMaintenanceTimeout")]
struct DisruptionManagement {
    osd_maintenance_timeout: Option<Minutes>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct HostEntry {
    name: BucketName,
    rack: Option<BucketName>,
    zone: Option<BucketName>,
    osds: Option<OsdCount>,
}

/// Reads one host, and checks it against the earlier ones.
struct NextHost<'a>(&'a [Host]);

impl<'de> DeserializeSeed<'de> for NextHost<'_> {
    type Value = Host;

    fn deserialize<D: Deserializer<'de>>(self, from: D) -> Result<Host, D::Error> {
        from.deserialize_map(self)
    }
}

impl<'de> Visitor<'de> for NextHost<'_> {
    type Value = Host;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a host such as {name: host0, osds: 2}")
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Host, A::Error> {
        let entry = HostEntry::deserialize(MapAccessDeserializer::new(fields))?;
        let host = Host {
            name: entry.name.0,
            rack: entry.rack.map(|name| name.0),
            zone: entry.zone.map(|name| name.0),
            osds: entry.osds.map_or(1, |count| count.0),
        };
        let too_many = (self.0.len() >= MAX_HOSTS).then(|| format!("a spec has at most {MAX_HOSTS} hosts"));
        too_many.or_else(|| host.conflict_with(self.0)).map_or(Ok(host), |why| Err(A::Error::custom(why)))
    }
}

fn hosts<'de, D: Deserializer<'de>>(from: D) -> Result<Vec<Host>, D::Error> {
    struct Hosts;
    impl<'de> Visitor<'de> for Hosts {
        type Value = Vec<Host>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("a list of hosts, each after a dash")
        }

        fn visit_seq<A: SeqAccess<'de>>(self, mut list: A) -> Result<Vec<Host>, A::Error> {
            let mut hosts = Vec::new();
            while let Some(host) = list.next_element_seed(NextHost(&hosts))? {
                hosts.push(host);
            }
            Ok(hosts)
        }
    }
    from.deserialize_seq(Hosts)
}

fn option_name(text: &str, earlier: &BTreeMap<String, String>) -> Result<&'static str, String> {
    match spirula_config::find(text).map_err(|unknown| unknown.to_string())?.name {
        name if IDENTITY.contains(&name) || matches!(name, "rack" | "zone") => {
            Err("it belongs in each daemon's own configuration".to_owned())
        }
        name if earlier.contains_key(name) => Err("it is set twice".to_owned()),
        name => Ok(name),
    }
}

fn settings<'de, D: Deserializer<'de>>(from: D) -> Result<BTreeMap<String, String>, D::Error> {
    struct Settings;
    impl<'de> Visitor<'de> for Settings {
        type Value = BTreeMap<String, String>;

        fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
            f.write_str("options such as {osd_max_backfills: 2}")
        }

        fn visit_map<A: MapAccess<'de>>(self, mut entries: A) -> Result<Self::Value, A::Error> {
            let mut all = BTreeMap::new();
            while let Some(name) =
                entries.next_key_seed(Scalar("an option to set", |text: &str| option_name(text, &all)))?
            {
                let check = |text: &str| spirula_config::validate(name, text).map_err(|bad| bad.to_string());
                all.insert(name.to_owned(), entries.next_value_seed(Scalar("a valid value", check))?.1);
            }
            Ok(all)
        }
    }
    from.deserialize_map(Settings)
}

fn line_nested_too_deep(text: &str) -> Option<usize> {
    let mut depth = 0_usize;
    let is_too_deep = |line: &str| {
        line.bytes().any(|byte| {
            depth += usize::from(b"[{".contains(&byte));
            depth = depth.saturating_sub(b"]}".contains(&byte).into());
            depth > MAX_NESTING
        })
    };
    text.lines().position(is_too_deep).map(|index| index + 1)
}

/// YAML forbids indenting with tabs. Where every indented line starts with one, their width makes no difference.
fn with_spaces_for_tabs(text: &str) -> String {
    if text.lines().any(|line| line.starts_with(' ') && !line.trim().is_empty()) {
        return text.to_owned();
    }
    let widen = |line: &str| {
        let rest = line.trim_start_matches('\t');
        "  ".repeat(line.len() - rest.len()) + rest
    };
    text.split_inclusive('\n').map(widen).collect()
}

impl Spec {
    pub fn read(path: &Path) -> Result<Self, Error> {
        let text =
            spirula_config::read_text(path).map_err(|bad| Error::new(Errno::EINVAL, bad.to_string()))?;
        Self::parse(&text).map_err(|why| Error::new(Errno::EINVAL, format!("{}, {why}", path.display())))
    }

    /// An error's message starts with the number of the line at fault.
    pub fn parse(text: &str) -> Result<Self, String> {
        if let Some(line) = line_nested_too_deep(text) {
            return Err(format!("line {line}: brackets are nested too deep; close some"));
        }
        let text = &with_spaces_for_tabs(text);
        let document: Document = serde_yaml_ng::from_str(text).map_err(|bad| {
            let (line, column) = bad.location().map_or((1, 1), |at| (at.line(), at.column()));
            let cause = bad.to_string().replacen(&format!(" at line {line} column {column}"), "", 1);
            let culprit = text.lines().nth(line.saturating_sub(1)).unwrap_or_default();
            let hint = STRAY_CHARACTERS.iter().find(|(stray, _)| culprit.contains(stray));
            format!("line {line}: {cause}{}", hint.map_or("", |(_, hint)| hint))
        })?;
        let (update, usual) = (document.update_policy.unwrap_or_default(), Policy::default());
        let osds = update.osds.unwrap_or_default();
        let either = |new: Option<Switch>, old| new.or(old).is_some_and(|switch| switch.0);
        let policy = Policy {
            skip_checks: either(update.skip_upgrade_checks, document.skip_upgrade_checks),
            continue_if_unhealthy: either(
                update.continue_upgrade_after_checks_even_if_not_healthy,
                document.continue_upgrade_after_checks_even_if_not_healthy,
            ),
            health_timeout: update
                .health_timeout
                .or(document.health_timeout)
                .map_or(usual.health_timeout, |time| time.0),
            remove_if_safe: either(osds.remove_if_out_and_safe_to_destroy, document.remove_if_safe),
            parallelism: osds.max_in_parallel_per_cluster.map_or(usual.parallelism, |max| max.0),
        };
        let mut config = document.config;
        if let Some(time) = document.disruption_management.and_then(|section| section.osd_maintenance_timeout)
        {
            let option = OSD_MAINTENANCE_TIMEOUT.spec;
            let value = option.canonical(&time.0.as_secs_f64().to_string()).map_err(|bad| bad.to_string())?;
            config.insert(option.name.to_owned(), value);
        }
        Ok(Self { hosts: document.hosts, config, image: document.image.map(|image| image.0), policy })
    }
}
