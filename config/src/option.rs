//! What an option is: a name, a type with its range, a default and a sentence of help.

use std::fmt::Display;
use std::path::PathBuf;
use std::time::Duration;

use crate::{Error, format_size, mon_host, parse_bool, parse_duration, parse_size};

pub(crate) const MAX_VALUE: usize = 4096;

/// Ranges include both ends.
#[derive(Clone, Copy, Debug)]
pub enum Kind {
    Count {
        min: u64,
        max: u64,
    },
    Size {
        min: u64,
        max: u64,
    },
    Seconds {
        min: f64,
        max: f64,
    },
    Number {
        min: f64,
        max: f64,
    },
    Switch,
    Choice(&'static [&'static str]),
    Text,
    /// Text that no message may show.
    Secret,
    List,
    Path,
}

#[derive(Clone, Copy, Debug)]
pub struct Spec {
    pub name: &'static str,
    pub kind: Kind,
    pub default: &'static str,
    doc: &'static str,
}

impl Spec {
    pub fn help(&self) -> &'static str {
        self.doc.trim()
    }

    /// What it accepts, in words.
    pub fn accepts(&self) -> String {
        match self.kind {
            Kind::Count { min, max: u64::MAX } => format!("{min} or more"),
            Kind::Count { min, max } => format!("{min} to {max}"),
            Kind::Size { min, max: u64::MAX } => format!("{} or more", format_size(min)),
            Kind::Size { min, max } => format!("{} to {}", format_size(min), format_size(max)),
            Kind::Seconds { min, max } => format!("{min} to {max} seconds"),
            Kind::Number { min, max } => format!("{min} to {max}"),
            Kind::Switch => "true or false".to_owned(),
            Kind::Choice(choices) => choices.join(", "),
            Kind::Text | Kind::Secret => "text".to_owned(),
            Kind::List => "a list".to_owned(),
            Kind::Path => "a path".to_owned(),
        }
    }

    /// Checks a value and spells it the one way that [`Opt`] reads back: `4G` becomes `4294967296`.
    pub fn canonical(&self, value: &str) -> Result<String, Error> {
        let is_secret = matches!(self.kind, Kind::Secret);
        self.check(if is_secret { value.trim() } else { value }).map_err(|reason| Error::BadValue {
            name: self.name.to_owned(),
            value: if is_secret { "that".to_owned() } else { value.chars().take(80).collect() },
            reason,
        })
    }

    fn check(&self, value: &str) -> Result<String, String> {
        if value.len() > MAX_VALUE || value.chars().any(|c| c.is_control() && c != '\t') {
            return Err(format!("a value is one line of at most {MAX_VALUE} bytes"));
        }
        let expected = |what: &str| format!("expected {what}{}", self.accepts());
        match self.kind {
            Kind::Count { min, max } => {
                self.within(value.trim().parse().map_err(|_| expected("a whole number, "))?, min, max)
            }
            Kind::Size { min, max } => self.within(parse_size(value)?, min, max),
            Kind::Seconds { min, max } => self.within(parse_duration(value)?.as_secs_f64(), min, max),
            Kind::Number { min, max } => {
                self.within(value.trim().parse().map_err(|_| expected("a number, "))?, min, max)
            }
            Kind::Switch => Ok(parse_bool(value)?.to_string()),
            Kind::Choice(choices) => {
                let choice = choices.iter().find(|choice| choice.eq_ignore_ascii_case(value.trim()));
                choice.map(|choice| (*choice).to_owned()).ok_or_else(|| expected("one of "))
            }
            Kind::List => Ok(items(value).join(",")),
            Kind::Text | Kind::Secret | Kind::Path => Ok(value.to_owned()),
        }
    }

    fn within<T: PartialOrd + Display>(&self, value: T, min: T, max: T) -> Result<String, String> {
        if min <= value && value <= max {
            Ok(value.to_string())
        } else {
            Err(format!("its range is {}", self.accepts()))
        }
    }
}

fn items(list: &str) -> Vec<String> {
    list.split([',', ';', ' ', '\t']).filter(|item| !item.is_empty()).map(str::to_owned).collect()
}

/// An option whose value is a `T`.
pub struct Opt<T> {
    pub spec: Spec,
    /// Parses the value. It is only ever given text that [`Spec::canonical`] returned, so it cannot fail.
    pub(crate) read: fn(&str) -> T,
}

impl<T> Opt<T> {
    const fn new(name: &'static str, default: &'static str, kind: Kind, read: fn(&str) -> T) -> Self {
        Self { spec: Spec { name, kind, default, doc: "" }, read }
    }

    pub(crate) const fn with_help(mut self, doc: &'static str) -> Self {
        self.spec.doc = doc;
        self
    }
}

fn parsed<T: std::str::FromStr + Default>(text: &str) -> T {
    text.parse().unwrap_or_default()
}

pub const fn count(name: &'static str, default: &'static str, min: u64, max: u64) -> Opt<u64> {
    Opt::new(name, default, Kind::Count { min, max }, parsed)
}

pub const fn size(name: &'static str, default: &'static str, min: u64, max: u64) -> Opt<u64> {
    Opt::new(name, default, Kind::Size { min, max }, parsed)
}

pub const fn seconds(name: &'static str, default: &'static str, min: f64, max: f64) -> Opt<Duration> {
    Opt::new(name, default, Kind::Seconds { min, max }, |text| Duration::from_secs_f64(parsed(text)))
}

pub const fn number(name: &'static str, default: &'static str, min: f64, max: f64) -> Opt<f64> {
    Opt::new(name, default, Kind::Number { min, max }, parsed)
}

pub const fn switch(name: &'static str, default: &'static str) -> Opt<bool> {
    Opt::new(name, default, Kind::Switch, parsed)
}

pub const fn choice(name: &'static str, default: &'static str, of: &'static [&'static str]) -> Opt<String> {
    Opt::new(name, default, Kind::Choice(of), parsed)
}

pub const fn text(name: &'static str, default: &'static str) -> Opt<String> {
    Opt::new(name, default, Kind::Text, parsed)
}

pub const fn secret(name: &'static str, default: &'static str) -> Opt<String> {
    Opt::new(name, default, Kind::Secret, parsed)
}

pub const fn list(name: &'static str, default: &'static str) -> Opt<Vec<String>> {
    Opt::new(name, default, Kind::List, items)
}

/// A list of monitors, which reads as the preferred `HOST:PORT` of each.
pub const fn monitors(name: &'static str, default: &'static str) -> Opt<Vec<String>> {
    Opt::new(name, default, Kind::List, |list| {
        mon_host::parse(list).into_iter().filter_map(|addresses| addresses.into_iter().next()).collect()
    })
}

/// `$name`, `$type` and `$id` stand for the reader's. In a file, a relative path starts at the file's folder.
pub const fn path(name: &'static str, default: &'static str) -> Opt<PathBuf> {
    Opt::new(name, default, Kind::Path, parsed)
}
