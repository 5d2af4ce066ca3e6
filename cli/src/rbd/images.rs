//! The commands that make, change, copy and remove images.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use spirula_client::Pool;

use super::session::Session;
use super::spec::{Named, Spec, invalid, parse_size};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Creates an empty image, which takes no space until it is written
    Create {
        #[command(flatten)]
        named: Named,
        /// Such as 10G or 1.5T; a bare number is MiB
        #[arg(short, long, value_parser = parse_size)]
        size: u64,
        #[command(flatten)]
        placement: Placement,
    },
    /// Changes an image's size; what is added reads as zeros
    Resize {
        #[command(flatten)]
        named: Named,
        /// Such as 10G or 1.5T; a bare number is MiB
        #[arg(short, long, value_parser = parse_size)]
        size: u64,
        /// Drops the data past the new end, and fences the guests that have the image open
        #[arg(long)]
        allow_shrink: bool,
    },
    /// Removes an image that has no snapshots and is not open
    #[command(alias = "remove")]
    Rm(Named),
    /// Renames an image within its pool
    #[command(alias = "mv")]
    Rename { source: String, dest: String },
    /// Creates an image from a raw file, or from standard input for `-`
    Import {
        path: PathBuf,
        /// POOL/IMAGE [default: the file's name]
        dest: Option<String>,
        #[command(flatten)]
        placement: Placement,
    },
    /// Writes an image or a snapshot to a new raw file, or to standard output for `-`
    Export {
        #[arg(value_name = "POOL/IMAGE[@SNAP]")]
        source: String,
        /// [default: the image's name]
        path: Option<PathBuf>,
    },
    /// Creates an image that starts as a snapshot and shares its data
    Clone {
        #[arg(value_name = "POOL/IMAGE@SNAP")]
        source: String,
        #[arg(value_name = "POOL/IMAGE")]
        dest: String,
        #[command(flatten)]
        placement: Placement,
    },
    /// Copies in what a clone shares with its parent, so that it no longer needs it
    Flatten(Named),
}

#[derive(clap::Args)]
pub struct Placement {
    /// Keeps the image's data in another pool than its header
    #[arg(long, value_name = "POOL")]
    data_pool: Option<String>,
}

impl Placement {
    async fn pool(&self, session: &Session<'_>) -> Result<Option<Pool>> {
        let Some(name) = &self.data_pool else { return Ok(None) };
        session.pool(name).await.map(Some)
    }
}

pub async fn run(session: &Session<'_>, command: Command) -> Result<()> {
    match command {
        Command::Create { named, size, placement } => {
            let spec = session.spec(&named)?;
            let (name, data_pool) = (spec.whole_image()?, placement.pool(session).await?);
            Ok(session.images(&spec.pool).await?.create(name, size, data_pool.as_ref()).await?)
        }
        Command::Resize { named, size, allow_shrink } => {
            let spec = session.spec(&named)?;
            spec.whole_image()?;
            session.with_image(&spec, None, async |image| image.resize(size, allow_shrink).await).await
        }
        Command::Rm(named) => {
            let spec = session.spec(&named)?;
            Ok(session.images(&spec.pool).await?.remove(spec.whole_image()?).await?)
        }
        Command::Rename { source, dest } => {
            let source = session.parts.resolve(Some(&source))?;
            let dest = Spec::parse(&dest, &source.pool);
            if dest.pool != source.pool {
                return Err(invalid(
                    "an image cannot be renamed into another pool; export and import it, which leaves its snapshots behind",
                ));
            }
            Ok(session.images(&source.pool).await?.rename(source.whole_image()?, dest.whole_image()?).await?)
        }
        Command::Import { path, dest, placement } => {
            import(session, &path, dest.as_deref(), &placement).await
        }
        Command::Export { source, path } => {
            export(session, &session.parts.resolve(Some(&source))?, path).await
        }
        Command::Clone { source, dest, placement } => {
            let source = session.parts.resolve(Some(&source))?;
            let dest = Spec::parse(&dest, &source.pool);
            let parents = session.images(&source.pool).await?;
            let snapshot = parents.find(&source.image, Some(source.snapshot()?)).await?;
            let (images, data_pool) = (session.images(&dest.pool).await?, placement.pool(session).await?);
            Ok(images.clone_from(&parents, &snapshot, dest.whole_image()?, data_pool.as_ref()).await?)
        }
        Command::Flatten(named) => {
            let spec = session.spec(&named)?;
            spec.whole_image()?;
            session.with_image(&spec, None, async |image| image.flatten().await).await
        }
    }
}

async fn import(session: &Session<'_>, path: &Path, dest: Option<&str>, placement: &Placement) -> Result<()> {
    let is_stdin = path == Path::new("-");
    let file_name = path.file_name().and_then(|name| name.to_str()).filter(|_| !is_stdin);
    let spec = session.parts.resolve(dest.or(session.parts.image.as_deref()).or(file_name))?;
    let source = if is_stdin {
        io::stdin().as_fd().try_clone_to_owned().map(File::from)
    } else {
        // The file is opened on another thread, so that signals are handled while a named pipe waits for its writer.
        let path = path.to_owned();
        tokio::task::spawn_blocking(|| File::open(path)).await?
    };
    let source = source.with_context(|| format!("cannot read {}", path.display()))?;
    let (name, data_pool) = (spec.whole_image()?, placement.pool(session).await?);
    Ok(session.images(&spec.pool).await?.import(name, source, data_pool.as_ref()).await?)
}

async fn export(session: &Session<'_>, spec: &Spec, path: Option<PathBuf>) -> Result<()> {
    let is_stdout = path.as_deref() == Some(Path::new("-"));
    let path = path.unwrap_or_else(|| spec.image.clone().into());
    if !is_stdout {
        return session
            .with_image(spec, spec.snap.as_deref(), async |image| image.export_to_file(&path).await)
            .await;
    }
    if io::stdout().is_terminal() {
        return Err(invalid("the output is a terminal; redirect it, or name a file"));
    }
    // The descriptor is written directly, because `Stdout` would search every block for the ends of lines.
    let out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
    session.with_image(spec, spec.snap.as_deref(), async |image| image.export_to_stream(out).await).await
}
