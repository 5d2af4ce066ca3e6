//! Moves an object's data to and from files.

use std::fs::File;
use std::io::{self, Read, Seek};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use futures::{StreamExt, stream};
use indicatif::{ProgressBar, ProgressStyle};
use spirula_client::limits::MAX_OBJECT_SIZE;
use spirula_client::{Bytes, Errno, Error, Op, Output, Pool, Reply};
use spirula_config::{format_size, parse_size};

use super::text::Sink;
use super::{Word, about};

const PIECE: u64 = 4 << 20;
const READS_IN_FLIGHT: usize = 4;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Stores a file, or standard input for `-`, as an object's data
    Put {
        object: Word,
        file: PathBuf,
        /// Write here, and keep the rest of the data
        #[arg(long, value_parser = parse_size, default_value = "0")]
        offset: u64,
    },
    /// Writes an object's data to a file, or to standard output for `-`
    Get { object: Word, file: PathBuf },
    /// Adds a file, or standard input for `-`, to the end of an object
    Append { object: Word, file: PathBuf },
}

impl Command {
    pub async fn run(self, pool: &Pool) -> Result<()> {
        let (Self::Put { object, .. } | Self::Get { object, .. } | Self::Append { object, .. }) = &self;
        let transfer = async {
            match &self {
                Self::Get { file, .. } => get(pool, object, file).await,
                Self::Put { file, offset: 0, .. } => put(pool, object, Source::open(file)?).await,
                Self::Put { file, offset, .. } => Ok(pool.write(object, *offset, read_whole(file)?).await?),
                Self::Append { file, .. } => Ok(pool.append(object, read_whole(file)?).await?),
            }
        };
        transfer.await.with_context(|| about(pool, object))
    }
}

/// A file or standard input, which fails once it has shown itself larger than an object.
struct Source {
    file: File,
    name: String,
    length: Option<u64>,
    taken: u64,
}

impl Source {
    fn open(path: &Path) -> Result<Self> {
        let (name, file) = match path == "-" {
            true => ("standard input".to_owned(), io::stdin().as_fd().try_clone_to_owned().map(File::from)),
            false => (path.display().to_string(), File::open(path)),
        };
        let mut file = file.with_context(|| format!("cannot read {name}"))?;
        let size = file.metadata().ok().filter(|metadata| metadata.is_file()).map(|metadata| metadata.len());
        let length = size.map(|size| size.saturating_sub(file.stream_position().unwrap_or(0)));
        let source = Self { file, name, length, taken: 0 };
        source.check(length.unwrap_or(0))?;
        Ok(source)
    }

    fn check(&self, length: u64) -> Result<(), Error> {
        if length <= MAX_OBJECT_SIZE {
            return Ok(());
        }
        let (name, limit) = (&self.name, format_size(MAX_OBJECT_SIZE));
        let cure = "split it, or store it as an image with `spirula rbd import`";
        Err(Error::new(Errno::EFBIG, format!("{name} is larger than an object can be ({limit}); {cure}")))
    }

    /// Adds up to `limit` bytes to `data`, and fewer only at the end. It blocks, which the command's own thread may do.
    fn read(&mut self, mut data: Vec<u8>, limit: u64) -> Result<Vec<u8>> {
        data.reserve(limit.min(self.length.unwrap_or(0)) as usize);
        let read = (&mut self.file).take(limit).read_to_end(&mut data);
        self.taken += read.with_context(|| format!("cannot read {}", self.name))? as u64;
        self.check(self.taken)?;
        Ok(data)
    }

    fn read_rest(&mut self, data: Vec<u8>) -> Result<Bytes> {
        Ok(self.read(data, MAX_OBJECT_SIZE + 1 - self.taken)?.into())
    }
}

pub fn read_whole(path: &Path) -> Result<Bytes> {
    Source::open(path)?.read_rest(Vec::new())
}

fn progress(length: Option<u64>) -> ProgressBar {
    let style = ProgressStyle::with_template("{bar:40} {bytes} of {total_bytes}, {bytes_per_sec}");
    match (length.filter(|length| *length > READS_IN_FLIGHT as u64 * PIECE), style) {
        (Some(length), Ok(style)) => {
            ProgressBar::new(length).with_style(style).with_finish(indicatif::ProgressFinish::AndClear)
        }
        _ => ProgressBar::hidden(),
    }
}

/// A new object is streamed. One that exists is replaced by a single request, so that no failure can leave it
/// neither old nor new.
async fn put(pool: &Pool, object: &Word, mut source: Source) -> Result<()> {
    // Pieces end on stripes, so that no append has to read what the one before it wrote.
    let piece = PIECE.next_multiple_of(stripe_width(pool)?);
    let first = source.read(Vec::new(), piece)?;
    if (first.len() as u64) < piece {
        return Ok(pool.write_full(object, first).await?);
    }
    let create = [Op::Create { exclusive: true }, Op::WriteFull { data: first.clone().into() }];
    let mut version = match pool.operate(object, create).await {
        Err(error) if error.errno == Errno::EEXIST => {
            return Ok(pool.write_full(object, source.read_rest(first)?).await?);
        }
        created => created?.version,
    };
    let outcome = append_rest(pool, object, source, piece, &mut version).await;
    if outcome.is_err() {
        // The version is asserted, so that the object stays if someone else has written it since.
        let _ = pool.operate(object, [Op::AssertVersion { version }, Op::Remove]).await;
    }
    outcome
}

fn stripe_width(pool: &Pool) -> Result<u64> {
    Ok(pool.info()?.stripe_width.unwrap_or(1))
}

async fn append_rest(
    pool: &Pool,
    object: &Word,
    mut source: Source,
    piece: u64,
    version: &mut u64,
) -> Result<()> {
    let bar = progress(source.length);
    let mut data = source.read(Vec::new(), piece)?;
    while !data.is_empty() {
        let append =
            pool.operate(object, [Op::AssertVersion { version: *version }, Op::Append { data: data.into() }]);
        let next = source.read(Vec::new(), piece);
        *version = append.await.map_err(explain_change)?.version;
        bar.set_position(source.taken);
        data = next?;
    }
    Ok(())
}

fn explain_change(error: Error) -> Error {
    match error.errno {
        Errno::ERANGE | Errno::EOVERFLOW | Errno::ENOENT => {
            Error::new(Errno::EAGAIN, "another client changed the object during the transfer; try again")
        }
        _ => error,
    }
}

fn data_of(reply: &Reply) -> &[u8] {
    match reply.outputs.last() {
        Some(Output::Data(data)) => data,
        _ => &[],
    }
}

/// Writes one version of the object, or fails. The file is not touched until the object has answered.
async fn get(pool: &Pool, object: &Word, path: &Path) -> Result<()> {
    let first = pool.operate(object, [Op::Stat, Op::Read { offset: 0, length: PIECE }]).await?;
    let Some(Output::Stat(stat)) = first.outputs.first() else {
        anyhow::bail!("the OSD did not give its size")
    };
    let mut sink = Sink::open(path)?;
    sink.write(data_of(&first))?;

    let bar = progress(Some(stat.size));
    let unchanged = Op::AssertVersion { version: first.version };
    let read = |offset| pool.operate(object, [unchanged.clone(), Op::Read { offset, length: PIECE }]);
    let mut pieces =
        stream::iter((PIECE..stat.size).step_by(PIECE as usize)).map(read).buffered(READS_IN_FLIGHT);
    while let Some(piece) = pieces.next().await {
        match piece.map_err(explain_change) {
            // The object has changed. A file can be started again, with one request that no write can split.
            Err(error) if error.errno == Errno::EAGAIN && path != "-" && path.is_file() => {
                let data = pool.read_all(object).await?;
                return Sink::open(path)?.write(&data);
            }
            piece => sink.write(data_of(&piece?))?,
        }
        bar.inc(PIECE);
    }
    Ok(())
}
