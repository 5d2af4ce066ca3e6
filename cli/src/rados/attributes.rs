//! Commands on an object's xattrs and omap.

use std::path::{Path, PathBuf};

use anyhow::{Context as _, Result};
use futures::stream;
use serde_json::json;
use spirula_client::{Bytes, Errno, Error, Pool};

use super::text::{Sink, hexdump, to_json};
use super::transfer::read_whole;
use super::{Word, about};
use crate::context::{Context, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Sets an xattr
    Setxattr(Assignment),
    /// Prints an xattr's value
    Getxattr(Key),
    /// Lists the names of an object's xattrs
    Listxattr(Object),
    /// Removes an xattr
    Rmxattr(Key),
    /// Sets an omap key
    Setomapval(Assignment),
    /// Shows an omap value, or writes it as it is to a file or `-`
    Getomapval {
        #[command(flatten)]
        key: Key,
        file: Option<PathBuf>,
    },
    /// Lists an object's omap keys
    Listomapkeys(Object),
    /// Lists an object's omap keys and values
    Listomapvals(Object),
    /// Removes an omap key
    Rmomapkey(Key),
    /// Removes every omap key, and the header
    Clearomap(Object),
    /// Sets the omap header
    Setomapheader {
        object: Word,
        #[command(flatten)]
        value: Input,
    },
    /// Shows the omap header, or writes it as it is to a file or `-`
    Getomapheader { object: Word, file: Option<PathBuf> },
}

#[derive(clap::Args)]
pub struct Object {
    object: Word,
}

#[derive(clap::Args)]
pub struct Key {
    object: Word,
    key: Word,
}

#[derive(clap::Args)]
pub struct Input {
    /// [default: standard input]
    #[arg(allow_negative_numbers = true)]
    value: Option<Word>,
    /// Take the value from this file
    #[arg(short, long, value_name = "FILE", conflicts_with = "value")]
    input_file: Option<PathBuf>,
}

#[derive(clap::Args)]
pub struct Assignment {
    #[command(flatten)]
    key: Key,
    #[command(flatten)]
    value: Input,
}

impl Input {
    fn read(self) -> Result<Bytes> {
        let file = self.input_file.as_deref().unwrap_or(Path::new("-"));
        self.value.map_or_else(|| read_whole(file), |value| Ok(value.0))
    }
}

impl Command {
    pub async fn run(self, context: &Context, pool: &Pool) -> Result<()> {
        let object = self.object().clone();
        self.run_on(context, pool, &object).await.with_context(|| about(pool, &object))
    }

    fn object(&self) -> &Word {
        match self {
            Self::Setxattr(set) | Self::Setomapval(set) => &set.key.object,
            Self::Getxattr(key)
            | Self::Rmxattr(key)
            | Self::Rmomapkey(key)
            | Self::Getomapval { key, .. } => &key.object,
            Self::Listxattr(one)
            | Self::Listomapkeys(one)
            | Self::Listomapvals(one)
            | Self::Clearomap(one) => &one.object,
            Self::Setomapheader { object, .. } | Self::Getomapheader { object, .. } => object,
        }
    }

    async fn run_on(self, context: &Context, pool: &Pool, object: &Word) -> Result<()> {
        let out = Sink::stdout();
        let (name_json, name_line) =
            (|name: &Bytes| to_json(name), |out: &mut Sink, name: &Bytes| out.name(name, "\n"));
        match self {
            Self::Setxattr(set) => pool.set_xattr(object, set.key.key, set.value.read()?).await?,
            Self::Getxattr(Key { key, .. }) => out.value(context, &pool.get_xattr(object, key).await?)?,
            Self::Listxattr(_) => {
                let names = pool.get_xattrs(object).await?.into_iter().map(|(name, _)| Ok(name));
                out.list(context, stream::iter(names), name_json, name_line).await?;
            }
            Self::Rmxattr(Key { key, .. }) => pool.remove_xattr(object, key).await?,
            Self::Setomapval(set) => pool.omap_set(object, [(set.key.key, set.value.read()?)]).await?,
            Self::Getomapval { key: Key { key, .. }, file } => {
                let absent = || Error::new(Errno::ENOENT, format!("its omap has no key \"{key}\""));
                let (_, value) =
                    pool.omap_get(object, [key.clone()]).await?.entries.pop().ok_or_else(absent)?;
                show_value(context, "value", &value, file)?;
            }
            Self::Listomapkeys(_) => {
                out.list(context, pool.omap_keys(object, ""), name_json, name_line).await?
            }
            Self::Listomapvals(_) => {
                let json =
                    |(key, value): &(Bytes, Bytes)| json!({"key": to_json(key), "value": to_json(value)});
                let lines = |out: &mut Sink, (key, value): &(Bytes, Bytes)| {
                    out.name(key, &format!("\n{}\n", hexdump("value", value)))
                };
                out.list(context, pool.omap_entries(object, "", ""), json, lines).await?;
            }
            Self::Rmomapkey(Key { key, .. }) => pool.omap_remove(object, [key]).await?,
            Self::Clearomap(_) => pool.omap_clear(object).await?,
            Self::Setomapheader { value, .. } => pool.omap_set_header(object, value.read()?).await?,
            Self::Getomapheader { file, .. } => {
                show_value(context, "header", &pool.omap_header(object).await?, file)?
            }
        }
        Ok(())
    }
}

fn show_value(context: &Context, title: &str, value: &[u8], file: Option<PathBuf>) -> Result<()> {
    match file {
        Some(file) => Sink::open(&file)?.write(value),
        None if context.format == Format::Plain => Ok(say!("{}", hexdump(title, value))?),
        None => Sink::stdout().value(context, value),
    }
}
