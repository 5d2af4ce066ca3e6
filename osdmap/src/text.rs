//! How operators spell levels, flags, weights and OSDs.

use std::fmt;
use std::str::FromStr;

use crate::{Domain, Flag, Level, OsdId, Weight};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{word:?} is not {expected}")]
pub struct BadWord {
    word: String,
    expected: &'static str,
}

fn or_bad<T>(value: Option<T>, word: &str, expected: &'static str) -> Result<T, BadWord> {
    value.ok_or_else(|| BadWord { word: word.to_owned(), expected })
}

impl fmt::Display for Level {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::Osd => "osd",
            Self::Host => "host",
            Self::Rack => "rack",
            Self::Zone => "zone",
            Self::Root => "root",
        })
    }
}

impl FromStr for Level {
    type Err = BadWord;

    fn from_str(word: &str) -> Result<Self, BadWord> {
        let level = Self::ALL.into_iter().find(|level| level.to_string() == word);
        or_bad(level, word, "a level of the tree; use osd, host, rack, zone or root")
    }
}

impl fmt::Display for Flag {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(match self {
            Self::NoOut => "noout",
            Self::NoDown => "nodown",
            Self::NoBackfill => "nobackfill",
            Self::NoRecover => "norecover",
            Self::NoUp => "noup",
            Self::NoScrub => "noscrub",
            Self::NoDeepScrub => "nodeep-scrub",
        })
    }
}

impl FromStr for Flag {
    type Err = BadWord;

    fn from_str(word: &str) -> Result<Self, BadWord> {
        let flag = Self::ALL.into_iter().find(|flag| flag.to_string() == word);
        or_bad(flag, word, "a flag; use noout, nodown, noup, nobackfill, norecover, noscrub or nodeep-scrub")
    }
}

impl fmt::Display for Weight {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{:.5}", self.as_f64()))
    }
}

impl FromStr for Weight {
    type Err = BadWord;

    fn from_str(word: &str) -> Result<Self, BadWord> {
        or_bad(word.parse().ok().and_then(Self::from_f64), word, "a weight; use a number from 0 to 65535")
    }
}

impl FromStr for OsdId {
    type Err = BadWord;

    fn from_str(word: &str) -> Result<Self, BadWord> {
        let number = word.strip_prefix("osd.").unwrap_or(word).parse().ok();
        or_bad(number.map(Self), word, "an OSD; write it as 3 or osd.3")
    }
}

impl fmt::Display for Domain<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Osd(osd) => osd.fmt(f),
            Self::Bucket(name) => f.pad(name),
        }
    }
}

/// An up or acting set as Ceph writes it, with 2^31 - 1 for a hole.
pub fn osd_numbers(set: &[Option<OsdId>]) -> Vec<u32> {
    set.iter().map(|osd| osd.map_or(i32::MAX as u32, |osd| osd.0)).collect()
}
