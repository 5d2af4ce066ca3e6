//! What the tree should be, as a table of paths. It shares no code with the file system.

use std::collections::BTreeMap;

use spirula_fs::errno::{EISDIR, ENOTDIR};
use spirula_fs::{Errno, Kind, OBJECT_SIZE, Replace};

use super::action::{Action, OBJECTS, Seen, WINDOW};

#[derive(Clone, Default)]
struct Node {
    kind: Kind,
    size: u64,
    data: BTreeMap<u64, u8>,
}

#[derive(Clone, Default)]
pub struct Model {
    paths: BTreeMap<String, usize>,
    nodes: Vec<Node>,
}

fn is_below(path: &str, directory: &str) -> bool {
    path.strip_prefix(directory).is_some_and(|rest| rest.starts_with('/'))
}

fn require(holds: bool, errno: Errno) -> Result<(), Errno> {
    if holds { Ok(()) } else { Err(errno) }
}

impl Model {
    fn node(&self, path: &str) -> Result<usize, Errno> {
        self.paths.get(path).copied().ok_or(Errno::ENOENT)
    }

    fn is_directory(&self, path: &str) -> bool {
        self.node(path).is_ok_and(|node| self.nodes[node].kind == Kind::Directory)
    }

    fn children(&self, directory: &str) -> Vec<&String> {
        self.paths.keys().filter(|path| path.rsplit_once('/').unwrap().0 == directory).collect()
    }

    /// Takes a path and all below it out, by what follows the path.
    fn detach(&mut self, top: &str) -> Vec<(String, usize)> {
        let taken = self.paths.extract_if(.., |path, _| path == top || is_below(path, top));
        taken.map(|(path, node)| (path[top.len()..].to_owned(), node)).collect()
    }

    fn attach(&mut self, top: &str, subtree: Vec<(String, usize)>) {
        self.paths.extend(subtree.into_iter().map(|(rest, node)| (format!("{top}{rest}"), node)));
    }

    pub fn apply(&mut self, action: &Action) -> Result<(), Errno> {
        match action {
            Action::Make(path, kind) => {
                require(self.node(path).is_err(), Errno::EEXIST)?;
                self.paths.insert(path.clone(), self.nodes.len());
                self.nodes.push(Node { kind: *kind, ..Node::default() });
            }
            Action::Link(from, to) => {
                let node = self.node(from)?;
                require(self.node(to).is_err(), Errno::EEXIST)?;
                require(!self.is_directory(from), Errno::EPERM)?;
                self.paths.insert(to.clone(), node);
            }
            Action::Unlink(path) => self.remove(path, false)?,
            Action::RemoveDirectory(path) => self.remove(path, true)?,
            Action::Rename(from, to, replace) => self.rename(from, to, *replace)?,
            Action::Write(path, offset, data) => {
                let node = self.node(path)?;
                self.nodes[node].size = self.nodes[node].size.max(offset + data.len() as u64);
                self.nodes[node].data.extend((*offset..).zip(data.iter().copied()));
            }
            Action::Truncate(path, size) => {
                let node = self.node(path)?;
                self.nodes[node].size = *size;
                self.nodes[node].data.retain(|offset, _| offset < size);
            }
        }
        Ok(())
    }

    /// A write that was cut short may have changed the bytes within its file, and not lengthened it.
    pub fn overwrite(&mut self, action: &Action) {
        if let Action::Write(path, offset, data) = action {
            let node = &mut self.nodes[self.paths[path]];
            node.data.extend((*offset..node.size).zip(data.iter().copied()));
        }
    }

    fn remove(&mut self, path: &str, directory: bool) -> Result<(), Errno> {
        self.node(path)?;
        require(self.is_directory(path) == directory, if directory { ENOTDIR } else { EISDIR })?;
        require(self.children(path).is_empty(), Errno::ENOTEMPTY)?;
        self.paths.remove(path);
        Ok(())
    }

    fn rename(&mut self, from: &str, to: &str, replace: Replace) -> Result<(), Errno> {
        let (source, target) = (self.node(from)?, self.node(to).ok());
        require(replace != Replace::Exchange || target.is_some(), Errno::ENOENT)?;
        require(replace != Replace::Refused || target.is_none(), Errno::EEXIST)?;
        if target == Some(source) {
            return Ok(());
        }
        let (directory, replaces) =
            (self.is_directory(from), replace == Replace::Allowed && target.is_some());
        require(!replaces || self.is_directory(to) == directory, if directory { ENOTDIR } else { EISDIR })?;
        require(!is_below(to, from) && (replaces || !is_below(from, to)), Errno::EINVAL)?;
        if replaces {
            self.remove(to, directory)?;
        }
        let (moved, exchanged) = (self.detach(from), self.detach(to));
        self.attach(to, moved);
        self.attach(from, exchanged);
        Ok(())
    }

    pub fn view(&self) -> BTreeMap<String, Seen> {
        let seen = |path: &String, number: usize| {
            let Node { kind, mut size, data } = self.nodes[number].clone();
            let names = Vec::from_iter(self.paths.keys().filter(|other| self.paths[*other] == number));
            let mut links = names.len();
            if kind == Kind::Directory {
                size = self.children(path).len() as u64;
                links = 2 + self.children(path).iter().filter(|child| self.is_directory(child)).count();
            }
            Seen { kind, links: links as u32, size, first_name: names[0].clone(), data }
        };
        self.paths.iter().map(|(path, number)| (path.clone(), seen(path, *number))).collect()
    }

    /// Picks an action whose paths are in directories that exist. The action need not succeed.
    pub fn random_action(&self, random: &mut fastrand::Rng) -> Action {
        let mut pick = |wanted: &dyn Fn(Kind) -> bool| {
            let paths = self.paths.iter().filter(|(_, node)| wanted(self.nodes[**node].kind));
            random.choice(Vec::from_iter(paths.map(|(path, _)| path.clone())))
        };
        let (any, other, file) = (pick(&|_| true), pick(&|_| true), pick(&|kind| kind == Kind::File));
        let (directory, parent) =
            (pick(&|kind| kind == Kind::Directory), pick(&|kind| kind == Kind::Directory));
        let parent = parent.filter(|_| random.u8(..3) > 0).unwrap_or_default();
        let new = format!("{parent}/{}", random.char('a'..='e'));
        let or_new = |path: Option<String>| path.unwrap_or(new.clone());
        let (any, other) = (or_new(any), or_new(other));
        let offset = random.u64(..OBJECTS) * OBJECT_SIZE + random.u64(..WINDOW / 2) * random.u64(..2);
        match (random.u8(..18), file) {
            (0..3, _) => Action::Make(new, Kind::Directory),
            (3, _) => Action::Make(new, Kind::Fifo),
            (4..6, _) => Action::Link(any, new),
            (6, _) => Action::Unlink(any),
            (7, _) => Action::RemoveDirectory(directory.unwrap_or(any)),
            (8, _) => Action::Rename(any, new, Replace::Allowed),
            (9, _) => Action::Rename(any, other, Replace::Allowed),
            (10, _) => Action::Rename(any, new, Replace::Refused),
            (11, _) => Action::Rename(any, other, Replace::Exchange),
            (12..15, Some(file)) => Action::Write(file, offset, vec![random.u8(1..); random.usize(1..32)]),
            (15, Some(file)) => Action::Truncate(file, offset),
            _ => Action::Make(new, Kind::File),
        }
    }
}
