//! Reads files in ceph.conf's form, whichever editor saved them.

use std::collections::BTreeMap;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use crate::ceph::{is_ceph_only, is_ceph_only_section};
use crate::options::global::{MON_ADDR, MON_HOST};
use crate::options::mon::MON_INITIAL_MEMBERS;
use crate::{Error, Kind, Name, Role, Section, Spec, find, mon_host, options};

const MAX_FILE: u64 = 1 << 20;
/// The most lines that may be skipped with a warning. A file with more is probably not a configuration file of ours.
const MAX_WARNINGS: usize = 1000;

/// A valid setting, with its value in canonical form.
#[derive(Clone, Debug)]
pub struct Entry {
    pub section: Section,
    pub spec: &'static Spec,
    pub value: String,
    pub line: usize,
}

#[derive(Clone, Debug, Default)]
pub struct File {
    pub entries: Vec<Entry>,
    /// The line that opens each section, empty ones included.
    pub sections: Vec<(usize, Section)>,
    /// A sentence on each line that was skipped.
    pub warnings: Vec<String>,
}

impl File {
    pub fn read(path: &Path) -> Result<Self, Error> {
        Self::parse(path, &read_text(path)?)
    }

    /// `path` only names the file in messages.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Error> {
        Self::parse_as(None, path, text)
    }

    /// A client may be given a real `ceph.conf`. So it passes over Ceph's own options, and over mistakes in
    /// settings that are not for it, which may be valid for Ceph's daemons.
    pub(crate) fn read_as(reader: &Name, path: &Path) -> Result<Self, Error> {
        Self::parse_as(Some(reader).filter(|name| name.role == Role::Client), path, &read_text(path)?)
    }

    fn parse_as(client: Option<&Name>, path: &Path, text: &str) -> Result<Self, Error> {
        let mut parser = Parser {
            client,
            path: path.to_owned(),
            file: Self::default(),
            section: Some(Section::Global),
            seen: BTreeMap::new(),
        };
        let mut lines = text.lines().zip(1..);
        while let Some((first, line)) = lines.next() {
            let (mut whole, mut last) = (first.trim().to_owned(), first.trim());
            while is_continued(last) {
                whole.pop();
                last = lines.next().map_or("", |(next, _)| next.trim());
                whole.push_str(last);
            }
            parser.line(&whole, line).map_err(|reason| Error::Line {
                path: path.to_owned(),
                line,
                reason,
            })?;
        }
        Ok(parser.file)
    }

    /// The value that exactly this section gives an option.
    pub fn get(&self, section: &Section, name: &str) -> Option<&str> {
        let entry = self.entries.iter().find(|entry| entry.section == *section && entry.spec.name == name)?;
        Some(&entry.value)
    }

    /// What the `mon_addr` of the `[mon.NAME]` sections add up to, in the order of `mon_initial_members`.
    pub(crate) fn mon_addrs(&self) -> String {
        let founders = self.get(&Section::Global, MON_INITIAL_MEMBERS.spec.name).unwrap_or_default();
        let mut addresses = Vec::new();
        for entry in
            self.entries.iter().filter(|it| it.spec.name == MON_ADDR.spec.name && !it.value.is_empty())
        {
            if let Section::Name(Name { role: Role::Mon, id }) = &entry.section {
                let rank = founders.split(',').position(|founder| founder == id).unwrap_or(usize::MAX);
                addresses.push((rank, entry.value.as_str()));
            }
        }
        addresses.sort_by_key(|(rank, _)| *rank);
        addresses.dedup();
        Vec::from_iter(addresses.into_iter().map(|(_, address)| address)).join(",")
    }
}

fn is_continued(line: &str) -> bool {
    // A backslash at the end of a comment must not swallow the setting below it.
    line.ends_with('\\') && !line.ends_with("\\\\") && !line.contains(['#', ';'])
}

struct Parser<'a> {
    /// Who reads the file, if that is a client.
    client: Option<&'a Name>,
    path: PathBuf,
    file: File,
    /// `None` inside a section that is meant for some other program.
    section: Option<Section>,
    seen: BTreeMap<(Section, &'static str), usize>,
}

impl Parser<'_> {
    fn line(&mut self, text: &str, line: usize) -> Result<(), String> {
        if is_blank(text) {
            return Ok(());
        }
        if self.file.warnings.len() >= MAX_WARNINGS {
            return Err(format!(
                "{MAX_WARNINGS} lines so far are unknown; check that this is the right file"
            ));
        }
        if let Some(header) = text.strip_prefix('[') {
            return self.open_section(header, line);
        }
        let (key, value) = (text.split_once('='))
            .filter(|(key, _)| !key.trim().is_empty() && !key.contains(['#', ';']))
            .ok_or("expected KEY = VALUE, a [section] or a comment")?;
        let Some(section) = self.section.clone() else { return Ok(()) };
        if self.client.is_some() && is_ceph_only(key) {
            return Ok(());
        }
        let spec = match find(key) {
            Ok(spec) => spec,
            Err(unknown) => {
                self.warn(line, &unknown);
                return Ok(());
            }
        };
        let matters = self.client.is_none_or(|client| {
            spec.name == MON_ADDR.spec.name || section.addresses(client) && options::is_for_clients(spec)
        });
        self.add(section, spec, value.trim(), line)
            .or_else(|reason| if matters { Err(reason) } else { Ok(()) })
    }

    fn add(&mut self, section: Section, spec: &'static Spec, value: &str, line: usize) -> Result<(), String> {
        let value = match spec.name == MON_HOST.spec.name {
            true => unquote(&mon_host::with_commas(value), spec.kind)?,
            false => unquote(value, spec.kind)?,
        };
        let value = spec.canonical(&value).map_err(|error| error.to_string())?;
        let at = *self.seen.entry((section.clone(), spec.name)).or_insert(self.file.entries.len());
        if let Some(earlier) = self.file.entries.get(at).filter(|earlier| earlier.value != value) {
            return Err(format!(
                "line {} gives {} another value in [{section}]; keep one",
                earlier.line, spec.name
            ));
        }
        self.file.entries.push(Entry { section, spec, value, line });
        Ok(())
    }

    fn open_section(&mut self, header: &str, line: usize) -> Result<(), String> {
        let (name, rest) = header.split_once(']').ok_or("the section's name lacks its closing ]")?;
        if !is_blank(rest) {
            return Err("text follows the section's name; put it on a line of its own".to_owned());
        }
        let name = name.trim();
        if self.client.is_some() && is_ceph_only_section(name) {
            self.section = None;
            return Ok(());
        }
        let section =
            if name.eq_ignore_ascii_case("defaults") { Ok(Section::Defaults) } else { Section::parse(name) };
        self.section = section.inspect_err(|unknown| self.warn(line, unknown)).ok();
        self.file.sections.extend(self.section.clone().map(|section| (line, section)));
        Ok(())
    }

    fn warn(&mut self, line: usize, error: &Error) {
        self.file.warnings.push(format!("{}, line {line} is ignored: {error}", self.path.display()));
    }
}

fn is_blank(text: &str) -> bool {
    text.trim_start().chars().next().is_none_or(|first| matches!(first, '#' | ';'))
}

/// Takes a value out of its quotes, and drops the comment after it.
pub fn unquote(text: &str, kind: Kind) -> Result<String, String> {
    let closing = match text.chars().next() {
        Some(quote @ ('"' | '\'')) => Some(quote),
        Some('“') => Some('”'),
        _ => None,
    };
    let mut chars = text.chars();
    if closing.is_some() {
        chars.next();
    }
    let mut value = String::new();
    while let Some(next) = chars.next() {
        match next {
            '\\' if chars.as_str().starts_with(['\\', '"', '\'', '#', ';']) => value.extend(chars.next()),
            _ if Some(next) == closing && is_blank(chars.as_str()) => return Ok(value),
            _ if Some(next) == closing => return Err("text follows the closing quote".to_owned()),
            '#' | ';' if closing.is_none() => {
                let glued = matches!(kind, Kind::Text | Kind::List | Kind::Path)
                    && value.ends_with(|c: char| !c.is_whitespace())
                    && chars.as_str().starts_with(|c: char| c.is_ascii_alphanumeric());
                if glued {
                    return Err(format!(
                        "{next} may start a comment or be part of the value; put a space before it, or quote the value"
                    ));
                }
                break;
            }
            _ => value.push(next),
        }
    }
    if closing.is_some() {
        Err("the quote is never closed".to_owned())
    } else {
        Ok(value.trim_end().to_owned())
    }
}

/// Spells a value so that a file gives it back unchanged.
pub fn quote(value: &str) -> String {
    let plain =
        !value.is_empty() && value.chars().all(|c| c.is_ascii_alphanumeric() || "._-:,/$".contains(c));
    if plain { value.to_owned() } else { format!("\"{}\"", value.replace('\\', "\\\\").replace('"', "\\\"")) }
}

/// Spaces, dashes and underscores are alike in a key, and so are upper and lower case.
pub fn canonical_key(key: &str) -> String {
    let words =
        key.split(|c: char| c.is_whitespace() || c == '-' || c == '_').filter(|word| !word.is_empty());
    words.collect::<Vec<_>>().join("_").to_lowercase()
}

/// Reads a small text file in UTF-8 or UTF-16, with or without a byte-order mark. Its lines come back ended by LF.
pub fn read_text(path: &Path) -> Result<String, Error> {
    let unreadable = |cause| Error::Unreadable { path: path.to_owned(), cause };
    let mut bytes = Vec::new();
    let file = std::fs::File::open(path).map_err(unreadable)?;
    file.take(MAX_FILE + 1).read_to_end(&mut bytes).map_err(unreadable)?;
    if bytes.len() as u64 > MAX_FILE {
        return Err(unreadable(io::Error::other("it is larger than 1 MiB")));
    }
    decode_text(path, &bytes)
}

/// The part of [`read_text`] that follows reading. `path` only names the file in messages.
pub fn decode_text(path: &Path, bytes: &[u8]) -> Result<String, Error> {
    let text = decode(bytes).replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n");
    // Comments may be in a legacy encoding, but a setting that we cannot decode must not be guessed at.
    let undecodable =
        |line: &str| line.split(['#', ';']).next().is_some_and(|code| code.contains(['\u{fffd}', '\0']));
    match text.lines().position(undecodable) {
        Some(index) => Err(Error::Line {
            path: path.to_owned(),
            line: index + 1,
            reason: "this is not text; save the file as UTF-8".to_owned(),
        }),
        None => Ok(text),
    }
}

fn decode(bytes: &[u8]) -> String {
    let unit: fn([u8; 2]) -> u16 = match bytes {
        [0xff, 0xfe, ..] | [1..=255, 0, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] | [0, 1..=255, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    let units = bytes.chunks(2).map(|pair| pair.try_into().map_or(0xfffd, unit));
    String::from_utf16_lossy(&units.collect::<Vec<_>>())
}
