//! Compares the folder of extents with the rows in the main database, and changes none of its files.
//!
//! RocksDB deletes every table that its manifest lacks as it opens for writing. With an old or damaged manifest those
//! hold acknowledged writes, so whether the store may start is decided before that.

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::{self, Read};
use std::path::Path;

use rocksdb::{ColumnFamilyDescriptor, DEFAULT_COLUMN_FAMILY_NAME, LiveFile};
use spirula_wal::{Log, Tail, check_logs, check_manifest, numbered_files};

use super::{FileId, FileUse, Recorded, rows, staged};
use crate::OpenError;
use crate::family::Db;
use crate::folder::Folder;
use crate::tuning::Tuning;

/// The folder in which the sound part of a damaged manifest is read.
pub const MANIFEST_DRAFT: &str = "manifest.draft";
/// No store reaches this family, so a name beyond it is not one of ours.
const MAX_FAMILY: u32 = 1 << 31;

#[derive(Default)]
pub struct Survey {
    pub(super) manifest: Option<Log>,
    pub(super) families: Vec<String>,
    /// The files with a row that RocksDB has.
    pub(super) ingested: BTreeMap<FileId, FileUse>,
    /// The other files with a row, if they are staged.
    pub(super) staged: BTreeMap<FileId, FileUse>,
    /// What the manifest lists with no row or no table, in order.
    pub(super) unused: Vec<FileId>,
    /// The staged files that have no row, or have been ingested.
    pub(super) leftovers: Vec<FileId>,
    /// The rows that have no file.
    pub lost: Vec<FileId>,
    /// The last file of each stream, with a row or without.
    pub last: [FileId; 2],
    pub(super) next_marks: u64,
}

impl Survey {
    /// It fails if a file is lost, unless it `accepts_loss`.
    pub fn make(
        folder: &Folder,
        tuning: &Tuning,
        recorded: Recorded,
        may_create: bool,
        accepts_loss: bool,
    ) -> Result<Self, OpenError> {
        let (folder, path) = (folder.path(), folder.extents());
        let (io, damaged) =
            (OpenError::io(folder), |cause| OpenError::Damaged { folder: folder.into(), cause });
        let Recorded { files: mut missed, last, next_marks } = recorded;
        let mut survey = Self { last, next_marks, ..Self::default() };
        if !path.join("CURRENT").try_exists().map_err(&io)? {
            return match may_create && missed.is_empty() {
                true => Ok(Self { families: vec![DEFAULT_COLUMN_FAMILY_NAME.into()], ..survey }),
                false => Err(damaged(format!("{} holds no database", path.display()))),
            };
        }
        // Nothing is ever written to these logs.
        check_logs(&path).and_then(|logs| logs.iter().try_for_each(|log| log.truncate())).map_err(&io)?;
        survey.manifest = check_manifest(&path).map_err(&io)?;
        // A power cut can leave holes in the last record. The rows tell that from damage which has lost a file.
        let listed = match survey.manifest.as_ref().filter(|manifest| manifest.tail == Tail::Invalid) {
            Some(manifest) => {
                let draft = path.join(MANIFEST_DRAFT);
                let listed = copy_sound_part(&path, manifest, &draft).map(|()| list(&draft, tuning));
                let _ = fs::remove_dir_all(draft);
                listed.map_err(&io)?
            }
            None => list(&path, tuning),
        };
        let (families, tables) = listed.map_err(OpenError::rocks(folder))?;
        survey.families = families;

        let on_disk =
            BTreeSet::from_iter(numbered_files(&path, "sst").map_err(&io)?.into_iter().map(|it| it.0));
        for table in tables {
            let id = table.start_key.as_deref().and_then(|key| rows::number_in(key.get(..8)?)).map(FileId);
            let id = id.ok_or_else(|| damaged(format!("{} is no extent file", table.name)))?;
            let number = table.name.trim_matches(|it: char| !it.is_ascii_digit()).parse();
            let is_there = number.is_ok_and(|number| on_disk.contains(&number));
            match missed.get(&id).is_some_and(|file| is_there && file.size == table.size as u64) {
                true => survey.ingested.extend(missed.remove_entry(&id)),
                false => survey.unused.push(id),
            }
        }
        survey.unused.sort();
        // After a failed sync of the manifest RocksDB removes its link to a file, although the record may have reached
        // the disk. So a staged file can be the only copy even of what the manifest lists.
        for (number, _) in numbered_files(&path, staged::EXTENSION).map_err(&io)? {
            match missed.remove_entry(&FileId(number)) {
                Some(file) => survey.staged.extend([file]),
                None => survey.leftovers.push(FileId(number)),
            }
        }
        for id in survey.unused.iter().chain(&survey.leftovers).filter(|id| id.family() < MAX_FAMILY) {
            let last = &mut survey.last[id.family() as usize % 2];
            *last = (*last).max(*id);
        }

        survey.lost = missed.into_keys().collect();
        if !survey.lost.is_empty() {
            let mut cause = format!("{} has lost {} of its files", path.display(), survey.lost.len());
            cause.extend(survey.manifest.as_ref().and_then(Log::damage).map(|it| format!(", and {it}")));
            if !accepts_loss {
                return Err(damaged(cause));
            }
            tracing::warn!("{cause}");
        }
        Ok(survey)
    }
}

fn copy_sound_part(database: &Path, manifest: &Log, draft: &Path) -> io::Result<()> {
    fs::create_dir_all(draft)?;
    fs::copy(database.join("CURRENT"), draft.join("CURRENT"))?;
    let mut copy = File::create(draft.join(manifest.path.file_name().unwrap_or_default()))?;
    io::copy(&mut File::open(&manifest.path)?.take(manifest.valid_len), &mut copy).map(drop)
}

/// The column families and the tables in a database's manifest.
fn list(database: &Path, tuning: &Tuning) -> Result<(Vec<String>, Vec<LiveFile>), rocksdb::Error> {
    let (options, family) = (tuning.extent_database()?, tuning.extent_family());
    let names = Db::list_cf(&options, database)?;
    let families = names.iter().map(|name| ColumnFamilyDescriptor::new(name, family.clone()));
    let tables = Db::open_cf_descriptors_read_only(&options, database, families, false)?.live_files()?;
    Ok((names, tables))
}
