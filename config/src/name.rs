//! Who reads a setting, and whom a section addresses.

use std::fmt;
use std::str::FromStr;

use crate::Error;

const MAX_ID: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Mon,
    Mgr,
    Osd,
    Client,
}

impl Role {
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Mon => "mon",
            Self::Mgr => "mgr",
            Self::Osd => "osd",
            Self::Client => "client",
        }
    }

    fn parse(text: &str) -> Option<Self> {
        [Self::Mon, Self::Mgr, Self::Osd, Self::Client]
            .into_iter()
            .find(|role| role.as_str().eq_ignore_ascii_case(text))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.as_str())
    }
}

/// Who a program is to the cluster: `client.admin`, or a daemon such as `osd.3`.
///
/// It displays and parses in that form. A parsed name is safe as a file name.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name {
    #[doc(hidden)]
    pub role: Role,
    #[doc(hidden)]
    pub id: String,
}

impl Name {
    #[doc(hidden)]
    pub fn new(role: Role, id: impl fmt::Display) -> Self {
        Self { role, id: id.to_string() }
    }

    /// `client.ID`. The id is not checked, so parse a name that comes from a user.
    pub fn client(id: &str) -> Self {
        Self::new(Role::Client, id)
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let bad = || Error::BadName(text.to_owned());
        let (role, id) = text.split_once('.').ok_or_else(bad)?;
        let role = Role::parse(role).ok_or_else(bad)?;
        let plain = id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte));
        if !plain || id.is_empty() || id.len() > MAX_ID {
            return Err(bad());
        }
        match role {
            Role::Osd => Ok(Self::new(role, id.parse::<u32>().map_err(|_| bad())?)),
            _ => Ok(Self::new(role, id)),
        }
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format!("{}.{}", self.role, self.id))
    }
}

/// Whom a setting is for. Of two sections that address someone, the later in this order wins.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Section {
    /// Everyone, but the central configuration overrides it. Only a file has this section.
    Defaults,
    Global,
    Role(Role),
    Name(Name),
}

impl Section {
    /// Parses the WHO of `config set`: `global`, a type or a name.
    pub fn parse(text: &str) -> Result<Self, Error> {
        if text.eq_ignore_ascii_case("global") {
            return Ok(Self::Global);
        }
        Role::parse(text).map_or_else(|| text.parse().map(Self::Name), |role| Ok(Self::Role(role)))
    }

    pub fn addresses(&self, name: &Name) -> bool {
        match self {
            Self::Defaults | Self::Global => true,
            Self::Role(role) => *role == name.role,
            Self::Name(only) => only == name,
        }
    }
}

impl fmt::Display for Section {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Defaults => f.write_str("defaults"),
            Self::Global => f.write_str("global"),
            Self::Role(role) => role.fmt(f),
            Self::Name(name) => name.fmt(f),
        }
    }
}
