//! Capabilities in Ceph's grammar: `allow rw pool=data namespace=web*, profile rbd pool=images`.

use std::fmt;
use std::ops::{BitOr, BitOrAssign};
use std::str::FromStr;

use spirula_config::nearest;
use spirula_ops::{Errno, Error};

const MAX_TEXT: usize = 4096;
const MAX_GRANTS: usize = 64;
const PROFILES: [&str; 4] = ["rbd", "rbd-read-only", "osd", "mgr"];
const LIMITS: [&str; 3] = ["pool", "namespace", "object_prefix"];

/// The kind of daemon that a capability applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Service {
    Mon,
    Mgr,
    Osd,
}

impl FromStr for Service {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self, Error> {
        let known = [Self::Mon, Self::Mgr, Self::Osd];
        known.into_iter().find(|service| service.to_string().eq_ignore_ascii_case(text)).ok_or_else(|| {
            Error::new(
                Errno::EINVAL,
                format!("capabilities are for mon, mgr or osd, not for {}", shown(text)),
            )
        })
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Mon => "mon",
            Self::Mgr => "mgr",
            Self::Osd => "osd",
        })
    }
}

/// A set of things that one may do, or that a request needs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Access(u8);

impl Access {
    pub const NONE: Self = Self(0);
    pub const READ: Self = Self(1);
    pub const WRITE: Self = Self(2);
    const EXECUTE: Self = Self(4);
    pub const CLASS_READ: Self = Self(8);
    pub const CLASS_WRITE: Self = Self(16);
    /// What a block, S3 or file server asks of the cluster: to fence another client, and to announce itself.
    pub const SERVE: Self = Self(32);
    pub const ADMIN: Self = Self(64);
    pub const ALL: Self = Self(127);
    const RWX: Self = Self(7);

    pub fn covers(self, needed: Self) -> bool {
        self.0 & needed.0 == needed.0
    }

    /// Adds the access that follows from what was granted. On an OSD, `x` allows the class methods that do no more than
    /// `r` and `w` allow anyway. On a monitor or a manager, `w` includes `SERVE`, and `rwx` is everything.
    fn implied(mut self, service: Service) -> Self {
        let rules: &[(Self, Self)] = match service {
            Service::Osd => &[
                (Self::READ | Self::EXECUTE, Self::CLASS_READ),
                (Self::WRITE | Self::EXECUTE, Self::CLASS_WRITE),
            ],
            Service::Mon | Service::Mgr => &[(Self::WRITE, Self::SERVE), (Self::RWX, Self::ALL)],
        };
        for (given, follows) in rules {
            if self.covers(*given) {
                self |= *follows;
            }
        }
        self
    }
}

impl BitOr for Access {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Access {
    fn bitor_assign(&mut self, other: Self) {
        *self = *self | other;
    }
}

/// Writes the access as one would after `allow`.
impl fmt::Display for Access {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.covers(Self::ADMIN) {
            return f.write_str("*");
        }
        let letters = [
            ('r', Self::READ | Self::CLASS_READ),
            ('w', Self::WRITE | Self::CLASS_WRITE | Self::SERVE),
            ('x', Self::EXECUTE | Self::CLASS_READ | Self::CLASS_WRITE),
        ];
        letters
            .iter()
            .filter(|(_, any)| self.0 & any.0 != 0)
            .try_for_each(|(letter, _)| write!(f, "{letter}"))
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Grant {
    access: Access,
    pool: Option<String>,
    /// One namespace or, if it ends in `*`, every namespace that starts with the text before that.
    namespace: Option<String>,
    object_prefix: Option<String>,
}

impl Grant {
    fn is_in(&self, pool: &str) -> bool {
        self.pool.as_ref().is_none_or(|own| own == pool)
    }

    /// Whether it is limited to a namespace of the S3 gateway or of file systems, which use no snapshots.
    fn is_for_buckets_or_files(&self) -> bool {
        self.namespace.as_ref().is_some_and(|namespace| namespace == "s3" || namespace.starts_with("fs."))
    }

    fn reaches(&self, namespace: Option<&[u8]>, object: Option<&[u8]>) -> bool {
        let in_namespace =
            self.namespace.as_ref().is_none_or(|own| match (own.strip_suffix('*'), namespace) {
                (Some(""), _) => true,
                (Some(start), Some(namespace)) => namespace.starts_with(start.as_bytes()),
                (None, Some(namespace)) => namespace == own.as_bytes(),
                (_, None) => false,
            });
        let starts = |start: &String| object.is_some_and(|name| name.starts_with(start.as_bytes()));
        in_namespace && self.object_prefix.as_ref().is_none_or(starts)
    }
}

/// What one service's text allows: the union of its grants.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Caps {
    service: Service,
    everywhere: Access,
    limited: Vec<Grant>,
}

impl Caps {
    pub fn none(service: Service) -> Self {
        Self::allowing(service, Access::NONE)
    }

    pub(crate) fn allowing(service: Service, everywhere: Access) -> Self {
        Self { service, everywhere, limited: Vec::new() }
    }

    /// An empty text allows nothing.
    pub fn parse(service: Service, text: &str) -> Result<Self, Error> {
        let refuse = |why: String| Error::new(Errno::EINVAL, format!("in the {service} capabilities: {why}"));
        if text.len() > MAX_TEXT || text.chars().any(|c| c.is_control() && c != '\t') {
            return Err(refuse(format!("they must be one line of at most {MAX_TEXT} bytes")));
        }
        let mut caps = Self::none(service);
        for words in split(text).map_err(refuse)?.iter().filter(|words| !words.is_empty()) {
            let grant = grant(service, words).map_err(refuse)?;
            // Limits are ignored except on OSDs. Ceph's tools limit the manager's `profile rbd` to a pool, but what our
            // manager shows is not divided by pool.
            if service != Service::Osd || grant == (Grant { access: grant.access, ..Grant::default() }) {
                caps.everywhere = (caps.everywhere | grant.access).implied(service);
            } else {
                caps.limited.push(grant);
            }
        }
        if caps.limited.len() > MAX_GRANTS {
            return Err(refuse(format!("there may be at most {MAX_GRANTS} grants")));
        }
        Ok(caps)
    }

    /// The access that is granted in every pool and namespace.
    pub fn everywhere(&self) -> Access {
        self.everywhere
    }

    /// The access that is granted to an object. `None` asks about every namespace, or about every object.
    pub fn at(&self, pool: &str, namespace: Option<&[u8]>, object: Option<&[u8]>) -> Access {
        self.union(|grant| grant.is_in(pool) && grant.reaches(namespace, object))
    }

    /// The access that is granted in at least some part of a pool.
    pub fn somewhere_in(&self, pool: &str) -> Access {
        self.union(|grant| grant.is_in(pool))
    }

    /// Whether the holder may make and remove the pool's self-managed snapshots. They include the snapshots of every
    /// image, so a grant for only buckets or files is not enough.
    pub(crate) fn may_change_snapshots(&self, pool: &str) -> bool {
        self.union(|grant| grant.is_in(pool) && !grant.is_for_buckets_or_files()).covers(Access::WRITE)
    }

    fn union(&self, applies: impl Fn(&Grant) -> bool) -> Access {
        let applying = self.limited.iter().filter(|grant| applies(grant));
        applying.fold(self.everywhere, |all, grant| all | grant.access).implied(self.service)
    }
}

#[derive(Debug, PartialEq, Eq)]
enum Word {
    Bare(String),
    Quoted(String),
    Equals,
}

/// Splits a text into grants, and each grant into words.
fn split(text: &str) -> Result<Vec<Vec<Word>>, String> {
    let (mut grants, mut words, mut rest) = (Vec::new(), Vec::new(), text.trim_start());
    while let Some(first) = rest.chars().next() {
        let after = &rest[first.len_utf8()..];
        rest = match first {
            ',' | ';' => {
                grants.push(std::mem::take(&mut words));
                after
            }
            '=' => {
                words.push(Word::Equals);
                after
            }
            '"' | '\'' => {
                let (quoted, after) = after.split_once(first).ok_or("a quote is never closed")?;
                words.push(Word::Quoted(quoted.to_owned()));
                after
            }
            _ => {
                let end = rest.find(|c: char| c.is_whitespace() || ",;=\"'".contains(c));
                let (bare, after) = rest.split_at(end.unwrap_or(rest.len()));
                words.push(Word::Bare(bare.to_owned()));
                after
            }
        }
        .trim_start();
    }
    grants.push(words);
    Ok(grants)
}

fn is(word: &str, keyword: &str) -> bool {
    word.eq_ignore_ascii_case(keyword)
}

fn grant(service: Service, words: &[Word]) -> Result<Grant, String> {
    let after_allow = match words {
        [Word::Bare(first), rest @ ..] if is(first, "allow") => rest,
        [Word::Bare(first), ..] if is(first, "profile") => words,
        _ => return Err("each grant starts with `allow` or `profile`, as in `allow rw`".to_owned()),
    };
    let mut grant = Grant::default();
    let mut rest = after_allow;
    match rest {
        [Word::Bare(first), after @ ..] if is(first, "profile") => {
            let name;
            (name, rest) = value("profile", after)?;
            grant.access = profile(service, name)?;
        }
        _ => {
            while let [Word::Bare(word), after @ ..] = rest
                && let Some(access) = access(service, word)
            {
                (grant.access, rest) = (grant.access | access, after);
            }
        }
    }
    if grant.access == Access::NONE {
        return Err("after `allow` come some of the letters r, w and x, or `*`".to_owned());
    }
    let is_profile = matches!(after_allow, [Word::Bare(first), ..] if is(first, "profile"));
    if !rest.is_empty() && service != Service::Osd && !(service == Service::Mgr && is_profile) {
        return Err("they hold for the whole cluster; only osd capabilities can name a pool".to_owned());
    }
    while let [first, after @ ..] = rest {
        let Word::Bare(first) = first else { return Err(format!("expected one of {}", LIMITS.join(", "))) };
        let limit = first.to_ascii_lowercase();
        let slot = match limit.as_str() {
            "pool" => &mut grant.pool,
            "namespace" => &mut grant.namespace,
            "object_prefix" => &mut grant.object_prefix,
            "allow" | "profile" => return Err("put a comma between two grants".to_owned()),
            _ => return Err(unknown("limit", &limit, &LIMITS)),
        };
        let given;
        (given, rest) = value(&limit, after)?;
        if given.is_empty() && limit != "namespace" {
            return Err(format!("{limit} cannot be empty"));
        }
        if slot.replace(given.to_owned()).is_some() {
            return Err(format!("a grant has one {limit}; write another grant after a comma"));
        }
    }
    Ok(grant)
}

/// The value that follows a keyword, with or without `=`, and the words after it.
fn value<'a>(keyword: &str, words: &'a [Word]) -> Result<(&'a str, &'a [Word]), String> {
    match words.strip_prefix(&[Word::Equals]).unwrap_or(words) {
        [Word::Bare(value) | Word::Quoted(value), rest @ ..] => Ok((value, rest)),
        _ => Err(format!("{keyword} needs a value")),
    }
}

fn access(service: Service, word: &str) -> Option<Access> {
    let letter = |letter| match letter {
        'r' => Some(Access::READ),
        'w' => Some(Access::WRITE),
        'x' => Some(Access::EXECUTE),
        _ => None,
    };
    match (word.to_ascii_lowercase().as_str(), service) {
        ("*" | "all", _) => Some(Access::ALL),
        ("class-read", Service::Osd) => Some(Access::CLASS_READ),
        ("class-write", Service::Osd) => Some(Access::CLASS_WRITE),
        (letters, _) => letters.chars().try_fold(Access::NONE, |all, next| Some(all | letter(next)?)),
    }
}

fn profile(service: Service, name: &str) -> Result<Access, String> {
    Ok(match (name.to_ascii_lowercase().as_str(), service) {
        ("rbd", Service::Osd) => Access::RWX,
        ("rbd", _) => Access::READ | Access::SERVE,
        ("rbd-read-only", Service::Osd) => Access::READ | Access::CLASS_READ,
        // A daemon's rights come from its name (see `Rights::new`), so its profile need not grant them.
        ("rbd-read-only" | "osd" | "mgr", Service::Mon | Service::Mgr) => Access::READ,
        ("osd" | "mgr", Service::Osd) => return Err(format!("profile {name} is for mon and mgr")),
        (other, _) => return Err(unknown("profile", other, &PROFILES)),
    })
}

fn unknown(what: &str, word: &str, known: &[&'static str]) -> String {
    match nearest(word, known.iter().copied()) {
        Some(nearest) => format!("there is no {what} {}; the nearest is {nearest}", shown(word)),
        None => format!("there is no {what} {}; there are {}", shown(word), known.join(", ")),
    }
}

/// Shortens a word for an error message, so that a key which was pasted in the wrong place is not repeated whole.
fn shown(word: &str) -> String {
    format!("{:?}", word.chars().take(16).collect::<String>())
}
