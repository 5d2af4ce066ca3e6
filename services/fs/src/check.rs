//! Reads every object of a file system, and reports where they disagree. It changes nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use bytes::Bytes;
use futures::TryStreamExt;
use spirula_client::wire::Wire;
use spirula_client::{Op, Output};
use spirula_fs_class::directory::{ENTRY_PREFIX, Slot};
use spirula_fs_class::growth::{RESERVATION_KEY, Reservation};
use spirula_fs_class::inode::{self, bytes_in_object, object_name, parse_object_name};
use spirula_fs_class::journal::{self, Intent, IntentId};
use spirula_fs_class::key_number;

use crate::objects::{Objects, decode, present};
use crate::{Backend, Errno, IfFull, Ino, Inode, Kind, Result};

const OBJECTS_AT_A_TIME: usize = 32;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct CheckReport {
    pub directories: usize,
    /// The inodes of every kind but directories.
    pub files: usize,
    pub bytes: u64,
    /// Inodes with no links, which wait to be closed or purged.
    pub orphans: usize,
    /// Operations that are under way, or that a dead mount left for the next. What they touch is not checked.
    pub intents: usize,
    pub mounts: usize,
    pub problems: BTreeSet<String>,
}

/// Checks a file system. Objects are read one by one, so while it is mounted, only problems that two passes both find
/// are reported.
pub async fn check(backend: Arc<dyn Backend>) -> Result<CheckReport> {
    let objects = Objects(backend);
    let first = pass(&objects).await?;
    if first.problems.is_empty() || first.mounts == 0 {
        return Ok(first);
    }
    let second = pass(&objects).await?;
    Ok(CheckReport { problems: &first.problems & &second.problems, ..second })
}

/// All that is stored of an inode.
#[derive(Default)]
struct Node {
    inode: Inode,
    slots: Vec<(Bytes, Slot)>,
    extents: BTreeMap<u64, u64>,
    xattrs: u32,
    /// The end of its reservation, up to which it may have bytes that do not show.
    reserved: u64,
}

#[derive(Default)]
struct Scan {
    nodes: BTreeMap<Ino, Node>,
    /// The length of each object, by its inode and its index.
    lengths: BTreeMap<(Ino, u64), u64>,
    intents: Vec<Intent>,
    orphans: BTreeSet<Ino>,
    problems: BTreeSet<String>,
}

async fn pass(objects: &Objects) -> Result<CheckReport> {
    let status = objects.journal(journal::STATUS, &()).await?;
    let mut scan = Scan::default();
    scan.read_objects(objects).await?;
    scan.read_journal(objects).await?;
    for intent in scan.intents.iter().filter(|it| status.mounts.iter().all(|mount| mount.id != it.owner)) {
        scan.problems.insert(format!("an intent belongs to {}, which is not a mount", intent.owner));
    }
    if status.head.mover.is_some() && !scan.is_intent(status.head.mover) {
        scan.problems.insert("an intent that is gone has the right to move directories".into());
    }
    if let Some((ino, _)) = scan.nodes.last_key_value().filter(|(ino, _)| **ino >= status.head.next_ino) {
        scan.problems.insert(format!("{ino} has a number that has not been given out"));
    }
    let problems = [scan.check_links(), scan.check_contents()].concat();
    let linked = || scan.nodes.values().map(|node| &node.inode).filter(|inode| inode.links > 0);
    Ok(CheckReport {
        directories: linked().filter(|inode| inode.is_directory()).count(),
        files: linked().filter(|inode| !inode.is_directory()).count(),
        bytes: linked()
            .filter(|inode| inode.kind == Kind::File)
            .fold(0, |sum, it| sum.saturating_add(it.size)),
        orphans: scan.orphans.len(),
        intents: scan.intents.len(),
        mounts: status.mounts.len(),
        problems: scan.problems.iter().cloned().chain(problems).collect(),
    })
}

async fn read_object(objects: &Objects, name: &str, index: u64) -> Result<(u64, Option<Node>)> {
    let length = match objects.run(name, vec![Op::Stat], IfFull::Try).await? {
        Output::Stat(stat) => stat.size,
        _ => 0,
    };
    if index > 0 {
        return Ok((length, None));
    }
    let (mut node, mut record) = (Node::default(), Bytes::new());
    for (key, value) in objects.entries(name, "").await? {
        match str::from_utf8(key.get(..1).unwrap_or_default()).unwrap_or_default() {
            inode::RECORD_KEY => record = value,
            ENTRY_PREFIX => node.slots.push((key.slice(1..), decode(value)?)),
            inode::EXTENT_PREFIX => node.extents.extend(key_number(&key).zip(Some(decode::<u64>(value)?))),
            inode::XATTR_PREFIX => node.xattrs += 1,
            RESERVATION_KEY => node.reserved = decode::<Reservation>(value)?.end,
            _ => {}
        }
    }
    Ok((length, Some(Node { inode: decode(record)?, ..node })))
}

impl Scan {
    async fn read_objects(&mut self, objects: &Objects) -> Result<()> {
        let read = |name: String| async move {
            let Some((ino, index)) = parse_object_name(&name) else { return Ok((name, None)) };
            let found = present(read_object(objects, &name, index).await);
            Ok((name, Some((ino, index, found))))
        };
        let mut all = std::pin::pin!(objects.0.names().map_ok(read).try_buffer_unordered(OBJECTS_AT_A_TIME));
        while let Some((name, found)) = all.try_next().await? {
            match found {
                None if name == journal::OBJECT => {}
                None => _ = self.problems.insert(format!("the object {name:?} is not the file system's")),
                Some((_, _, Ok(None))) => {}
                Some((_, _, Err(error))) if error.errno != Errno::EIO => return Err(error),
                Some((_, _, Err(_))) => _ = self.problems.insert(format!("the object {name:?} is damaged")),
                Some((ino, index, Ok(Some((length, node))))) => {
                    self.lengths.insert((ino, index), length);
                    self.nodes.extend(node.map(|node| (ino, node)));
                }
            }
        }
        let slots = self.nodes.values().flat_map(|node| &node.slots);
        let embedded_inodes: Vec<_> =
            slots.filter_map(|(_, slot)| Some((slot.entry?.ino, slot.embedded.clone()?))).collect();
        for (ino, inode) in embedded_inodes {
            self.nodes.entry(ino).or_insert(Node { inode, ..Node::default() });
        }
        Ok(())
    }

    async fn read_journal(&mut self, objects: &Objects) -> Result<()> {
        for (_, value) in objects.entries(journal::OBJECT, journal::INTENT_PREFIX).await? {
            match Intent::decode(value) {
                Ok(intent) => self.intents.push(intent),
                Err(_) => _ = self.problems.insert("an intent is damaged".into()),
            }
        }
        let orphans = objects.entries(journal::OBJECT, journal::ORPHAN_PREFIX).await?;
        self.orphans = orphans.iter().filter_map(|(key, _)| key_number(key)).map(Ino).collect();
        Ok(())
    }

    fn is_intent(&self, id: Option<IntentId>) -> bool {
        self.intents.iter().any(|intent| Some(intent.id) == id)
    }

    fn is_changing(&self, ino: Ino) -> bool {
        self.intents.iter().flat_map(|intent| &intent.inodes).any(|change| change.ino == ino)
    }

    /// Walks the tree, and compares the names that it finds with what the inodes record.
    fn check_links(&self) -> Vec<String> {
        let mut problems = Vec::new();
        let mut names = BTreeMap::from([(Ino::ROOT, 1)]);
        let changing = self.nodes.keys().copied().filter(|ino| *ino != Ino::ROOT && self.is_changing(*ino));
        let mut unread: Vec<Ino> = changing.chain([Ino::ROOT]).collect();
        while let Some(directory) = unread.pop() {
            let Some(node) = self.nodes.get(&directory) else { return vec!["the root is missing".into()] };
            for (name, slot) in &node.slots {
                let mut report = |what: String| {
                    problems.push(format!("\"{}\" in {directory} {what}", name.escape_ascii()));
                };
                if (slot.hold.is_some() || slot.entry.is_none()) && !self.is_intent(slot.hold) {
                    report("is held by no intent of the journal".into());
                }
                let Some(entry) = slot.entry.filter(|entry| !self.is_changing(entry.ino)) else { continue };
                match self.nodes.get(&entry.ino).map(|node| &node.inode) {
                    None => report(format!("names {}, which is missing", entry.ino)),
                    Some(inode) if inode.kind != entry.kind => {
                        report(format!("has not the kind of {}", entry.ino))
                    }
                    Some(inode) if inode.is_directory() && inode.parent != directory => {
                        report(format!("names a directory whose parent is {}", inode.parent));
                    }
                    Some(_) => {}
                }
                let count = names.entry(entry.ino).or_insert(0);
                *count += 1;
                unread.extend((*count == 1 && self.nodes.contains_key(&entry.ino)).then_some(entry.ino));
            }
        }
        for (ino, Node { inode, .. }) in self.nodes.iter().filter(|(ino, _)| !self.is_changing(**ino)) {
            let (links, found) = (inode.links, names.get(ino).copied().unwrap_or(0));
            if links != found {
                problems.push(format!("{ino} records {links} links, and the tree has {found}"));
            }
            match (links, self.orphans.contains(ino)) {
                (0, false) => problems.push(format!("{ino} has no links, and is not listed as an orphan")),
                (1.., true) => problems.push(format!("{ino} has links, and is listed as an orphan")),
                _ => {}
            }
        }
        problems
    }

    /// Compares each inode's record with its own entries, xattrs and objects.
    fn check_contents(&self) -> Vec<String> {
        let mut problems = Vec::new();
        for (ino, Node { inode, slots, extents, xattrs, reserved }) in &self.nodes {
            let entries = || slots.iter().filter_map(|(_, slot)| slot.entry);
            let counted = (entries().count(), entries().filter(|it| it.kind == Kind::Directory).count());
            let recorded =
                (if inode.is_directory() { inode.size as usize } else { 0 }, inode.subdirectories as usize);
            let past_end = extents
                .iter()
                .any(|(index, length)| *length > bytes_in_object(inode.size.max(*reserved), *index));
            let stored = extents.values().fold(0, |sum: u64, length| sum.saturating_add(*length));
            let faults = [
                (inode.hold.is_some() && !self.is_intent(inode.hold), "is held by no intent of the journal"),
                (counted != recorded, "miscounts its entries"),
                (*xattrs != inode.xattrs, "miscounts its xattrs"),
                (stored != inode.stored, "miscounts its extents"),
                (past_end && !self.is_changing(*ino), "has an extent past its end"),
            ];
            problems.extend(faults.iter().filter(|fault| fault.0).map(|(_, what)| format!("{ino} {what}")));
        }
        for (&(ino, index), &length) in self.lengths.iter().filter(|((ino, _), _)| !self.is_changing(*ino)) {
            let extent = self.nodes.get(&ino).and_then(|node| node.extents.get(&index)).copied();
            if length > extent.unwrap_or(0) || (index > 0 && extent.is_none()) {
                problems
                    .push(format!("the object {:?} has data that no file records", object_name(ino, index)));
            }
        }
        problems
    }
}
