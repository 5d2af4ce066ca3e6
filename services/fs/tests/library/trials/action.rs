//! Operations by path, and what a client sees of the whole tree.

use std::collections::BTreeMap;

use spirula_fs::{Attributes, FileSystem, Ino, Inode, Kind, OBJECT_SIZE, Replace, Result};

/// Files have data only in this many bytes at the start of each of this many objects.
pub const WINDOW: u64 = 64;
pub const OBJECTS: u64 = 3;

/// Paths are like `/a/b`, and the root is empty.
#[derive(Clone, Debug)]
pub enum Action {
    Make(String, Kind),
    Link(String, String),
    Unlink(String),
    RemoveDirectory(String),
    Rename(String, String, Replace),
    Write(String, u64, Vec<u8>),
    Truncate(String, u64),
}

#[derive(Debug, PartialEq, Eq)]
pub struct Seen {
    pub kind: Kind,
    pub links: u32,
    pub size: u64,
    /// The least of the paths to its inode.
    pub first_name: String,
    /// The bytes that are not zero.
    pub data: BTreeMap<u64, u8>,
}

pub fn like(kind: Kind) -> Inode {
    Inode { kind, mode: 0o755, ..Inode::default() }
}

async fn resolve(fs: &FileSystem, path: &str) -> Result<Ino> {
    let mut ino = Ino::ROOT;
    for name in path.split('/').skip(1) {
        ino = fs.lookup(ino, name.as_bytes()).await?.0;
    }
    Ok(ino)
}

async fn place<'a>(fs: &FileSystem, path: &'a str) -> Result<(Ino, &'a [u8])> {
    let (directory, name) = path.rsplit_once('/').unwrap();
    Ok((resolve(fs, directory).await?, name.as_bytes()))
}

impl Action {
    pub async fn perform(&self, fs: &FileSystem) -> Result<()> {
        let (Self::Make(path, _)
        | Self::Link(_, path)
        | Self::Unlink(path)
        | Self::RemoveDirectory(path)
        | Self::Rename(path, ..)
        | Self::Write(path, ..)
        | Self::Truncate(path, _)) = self;
        let (directory, name) = place(fs, path).await?;
        match self {
            Self::Make(_, kind) => fs.make(directory, name, like(*kind)).await.map(drop),
            Self::Link(from, _) => fs.link(resolve(fs, from).await?, directory, name).await.map(drop),
            Self::Unlink(_) => fs.unlink(directory, name).await,
            Self::RemoveDirectory(_) => fs.remove_directory(directory, name).await,
            Self::Rename(_, to, replace) => {
                fs.rename((directory, name), place(fs, to).await?, *replace).await
            }
            Self::Write(_, offset, data) => {
                let file = fs.open(resolve(fs, path).await?).await?;
                file.write(*offset, data).await?;
                file.sync().await
            }
            Self::Truncate(_, size) => {
                let wanted = Attributes { size: Some(*size), ..Attributes::default() };
                fs.set_attributes(resolve(fs, path).await?, wanted).await.map(drop)
            }
        }
    }
}

pub async fn observe(fs: &FileSystem) -> BTreeMap<String, Seen> {
    let (mut found, mut unread) = (BTreeMap::new(), vec![(String::new(), Ino::ROOT, Ino::ROOT)]);
    while let Some((path, ino, parent)) = unread.pop() {
        let mut listing = fs.list(ino).await.unwrap();
        assert_eq!(listing.from(0).await.unwrap()[1].1.ino, parent, "{path}/..");
        for (name, entry) in listing.from(2).await.unwrap() {
            let (child, inode) = fs.lookup(ino, name).await.unwrap();
            assert_eq!((child, inode.kind), (entry.ino, entry.kind));
            let path = format!("{path}/{}", name.escape_ascii());
            unread.extend(inode.is_directory().then(|| (path.clone(), child, ino)));
            found.insert(path, (child, inode));
        }
    }
    let mut seen = BTreeMap::new();
    for (path, (ino, inode)) in &found {
        let mut data = BTreeMap::new();
        if inode.kind == Kind::File {
            let file = fs.open(*ino).await.unwrap();
            for start in (0..OBJECTS).map(|index| index * OBJECT_SIZE) {
                let bytes = file.read(start, WINDOW as u32).await.unwrap().concat();
                data.extend((start..).zip(bytes).filter(|(_, byte)| *byte != 0));
            }
        }
        let first_name = found.iter().find(|(_, other)| other.0 == *ino).unwrap().0.clone();
        let (kind, links, size) = (inode.kind, inode.link_count(), inode.size);
        seen.insert(path.clone(), Seen { kind, links, size, first_name, data });
    }
    seen
}
