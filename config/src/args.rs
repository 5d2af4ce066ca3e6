//! The flags that all four programs share.

use std::path::PathBuf;

use crate::options::global::{KEY, KEYFILE, KEYRING, MON_HOST};
use crate::{Config, Error, Name, Role, validate};

#[derive(Clone, Debug, Default, clap::Args)]
#[group(id = "configuration")]
pub struct Args {
    /// The configuration file [default: $SPIRULA_CONF, $CEPH_CONF, /etc/spirula/spirula.conf]
    #[arg(short, long, value_name = "FILE")]
    pub conf: Option<PathBuf>,
    /// Who this is, without the type: 3 for osd.3
    #[arg(short, long, conflicts_with = "name")]
    pub id: Option<String>,
    /// Who this is, such as osd.3
    #[arg(short, long, value_name = "TYPE.ID")]
    pub name: Option<Name>,
    /// The file that holds its key
    #[arg(short, long, value_name = "FILE")]
    pub keyring: Option<String>,
    /// The monitors' addresses
    #[arg(short, long, value_name = "HOST:PORT,…")]
    pub mon_host: Option<String>,
    /// Sets an option, above the environment and the file
    #[arg(long, value_name = "KEY=VALUE", value_parser = parse_assignment)]
    pub set: Vec<(String, String)>,
}

impl Args {
    pub fn load(&self, role: Role) -> Result<Config, Error> {
        let name = match (&self.name, &self.id) {
            (Some(name), _) if name.role == role => name.clone(),
            (Some(name), _) => {
                return Err(Error::BadArguments(format!("this program runs as {role}.ID, not as {name}")));
            }
            (None, Some(id)) => format!("{role}.{id}").parse()?,
            (None, None) if role == Role::Client => Name::client("admin"),
            (None, None) => return Err(Error::BadArguments(format!("say which {role} this is, with -i ID"))),
        };
        let config = Config::load(name, self.conf.as_deref())?;
        if let Some(addresses) = &self.mon_host {
            config.set(MON_HOST.spec.name, addresses)?;
        }
        if let Some(keyring) = &self.keyring {
            // `--keyring` also clears `key` and `keyfile`, which would otherwise take precedence if the environment or
            // the file set them.
            for (option, value) in
                [(KEY.spec.name, ""), (KEYFILE.spec.name, ""), (KEYRING.spec.name, keyring)]
            {
                config.set(option, value)?;
            }
        }
        for (name, value) in &self.set {
            config.set(name, value)?;
        }
        Ok(config)
    }
}

/// Checks `KEY=VALUE`, and returns both in canonical form.
pub fn parse_assignment(text: &str) -> Result<(String, String), Error> {
    let malformed = || Error::BadArguments("expected KEY=VALUE, such as osd_max_backfills=2".to_owned());
    let (name, value) = text.split_once('=').ok_or_else(malformed)?;
    let (name, value) = validate(name, value)?;
    Ok((name.to_owned(), value))
}
