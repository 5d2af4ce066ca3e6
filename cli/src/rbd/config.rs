//! `rbd config`: the options of an image, of a pool's images, or of all clients.

use anyhow::Result;
use serde_json::{Value, json};
use spirula_client::internal::Admin;
use spirula_client::{Errno, Error};
use spirula_commands::{ConfigDump, ConfigRm, ConfigSet};
use spirula_rbd::{Source, option};

use super::session::Session;
use crate::text::{plain, table};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Options of one image; WHO is POOL/IMAGE
    #[command(subcommand)]
    Image(Verb),
    /// Options of each image in a pool that does not set its own; WHO is the pool
    #[command(subcommand)]
    Pool(Verb),
    /// Options in the central configuration; WHO is global, client or client.ID
    #[command(subcommand)]
    Global(Verb),
}

#[derive(clap::Subcommand)]
pub enum Verb {
    /// Sets rbd_qos_iops_limit or rbd_qos_bps_limit; 0 is no limit
    Set {
        who: String,
        key: String,
        #[arg(allow_hyphen_values = true)]
        value: String,
    },
    /// Prints a value that is set at this level
    Get { who: String, key: String },
    /// Lists the options, and where their values come from
    #[command(alias = "ls")]
    List { who: String },
    /// Unsets an option
    #[command(alias = "rm")]
    Remove { who: String, key: String },
}

impl Verb {
    fn who(&self) -> &str {
        let (Self::Set { who, .. } | Self::Get { who, .. } | Self::List { who } | Self::Remove { who, .. }) =
            self;
        who
    }
}

pub async fn run(session: &Session<'_>, command: Command) -> Result<()> {
    match command {
        Command::Image(verb) => {
            let spec = session.parts.resolve(Some(verb.who()))?;
            stored(session, &spec.pool, Some(spec.whole_image()?), &verb).await
        }
        Command::Pool(verb) => stored(session, verb.who(), None, &verb).await,
        Command::Global(verb) => central(session, verb).await,
    }
}

async fn stored(session: &Session<'_>, pool: &str, image: Option<&str>, verb: &Verb) -> Result<()> {
    let images = session.images(pool).await?;
    match verb {
        Verb::Set { key, value, .. } => Ok(images.config_set(image, key, value).await?),
        Verb::Get { key, .. } => session.context.show(&images.config_get(image, key).await?.into(), plain),
        Verb::Remove { key, .. } => Ok(images.config_remove(image, key).await?),
        Verb::List { .. } => {
            let rows = images.config_list(image).await?.into_iter().map(|setting| {
                let source = match setting.source {
                    Source::Config => "config",
                    Source::Pool => "pool",
                    Source::Image => "image",
                };
                json!({"name": setting.name, "value": setting.value.to_string(), "source": source})
            });
            list(session, rows.collect(), "source")
        }
    }
}

async fn central(session: &Session<'_>, verb: Verb) -> Result<()> {
    let admin = Admin::from_config(&session.context.config()?)?;
    let set_for = async |who: &str| -> Result<Vec<Value>> {
        let dump = admin.command(&ConfigDump {}.to_json()).await?.data;
        let is_wanted =
            |row: &&Value| row["section"] == who && row["name"].as_str().is_some_and(|it| option(it).is_ok());
        Ok(dump.as_array().into_iter().flatten().filter(is_wanted).cloned().collect())
    };
    let change = match verb {
        Verb::Set { who, key, value } => ConfigSet { who, name: option(&key)?.name.into(), value }.to_json(),
        Verb::Remove { who, key } => ConfigRm { who, name: option(&key)?.name.into() }.to_json(),
        Verb::List { who } => return list(session, set_for(&who).await?, "section"),
        Verb::Get { who, key } => {
            let name = option(&key)?.name;
            let row = set_for(&who).await?.into_iter().find(|row| row["name"] == name);
            let row = row.ok_or_else(|| Error::new(Errno::ENOENT, format!("{name} is not set")))?;
            return session.context.show(&row["value"], plain);
        }
    };
    admin.command(&change).await?;
    Ok(())
}

fn list(session: &Session<'_>, rows: Vec<Value>, origin: &str) -> Result<()> {
    let cells = |row: &Value| {
        ["name", "value", origin].map(|field| row[field].as_str().unwrap_or_default().to_owned())
    };
    let text = table(["NAME", "VALUE", &origin.to_uppercase()], rows.iter().map(cells));
    session.context.show(&rows.into(), |_| text.clone())
}
