//! The flags that every subcommand takes: which cluster, as whom, and in what format.

use std::path::PathBuf;

use anyhow::Result;
use serde_json::Value;
use spirula_auth::Keyring;
use spirula_config::options::client::CLIENT_MOUNT_TIMEOUT;
use spirula_config::options::global::KEYRING;
use spirula_config::{Config, Name, Role};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum)]
pub enum Format {
    Plain,
    Json,
    JsonPretty,
    Yaml,
}

impl Format {
    /// An answer for programs, with no newline at its end. `None` if text for people is wanted.
    pub fn encode(self, answer: &Value) -> Option<String> {
        match self {
            Self::Plain => None,
            Self::Json => Some(answer.to_string()),
            Self::JsonPretty => Some(format!("{answer:#}")),
            Self::Yaml => Some(crate::yaml::render(answer)),
        }
    }
}

#[derive(Clone, Debug, clap::Args)]
#[command(next_help_heading = "Global options")]
pub struct Context {
    /// The configuration file [default: $SPIRULA_CONF, $CEPH_CONF, /etc/spirula/spirula.conf]
    #[arg(short, long, global = true, value_name = "FILE")]
    pub conf: Option<PathBuf>,
    /// The client to act as [default: client.admin]
    #[arg(short = 'n', long = "name", global = true, value_name = "client.ID")]
    client_name: Option<Name>,
    /// The same, without `client.`
    #[arg(long = "id", global = true, value_name = "ID", conflicts_with = "client_name")]
    client_id: Option<String>,
    /// The file that holds the client's key
    #[arg(short, long, global = true, value_name = "KEYRING")]
    pub keyring: Option<String>,
    /// The monitors' addresses, in place of the file's
    #[arg(short, long, global = true, value_name = "HOST:PORT,…")]
    pub mon_host: Option<String>,
    /// How long to try to reach the monitors
    #[arg(long, global = true, value_name = "SECONDS")]
    pub connect_timeout: Option<String>,
    /// The form of the output
    #[arg(short, long, global = true, value_enum, default_value_t = Format::Plain)]
    pub format: Format,
    /// Whether the command is a server, whose log follows `log_level`.
    #[arg(skip)]
    pub serves: bool,
}

impl Context {
    /// Loads the configuration, and shows its warnings.
    pub fn config(&self) -> Result<Config> {
        let args = spirula_config::Args {
            conf: self.conf.clone(),
            name: self.client_name.clone(),
            id: self.client_id.clone(),
            keyring: self.keyring.clone(),
            mon_host: self.mon_host.clone(),
            ..Default::default()
        };
        // The name may be a daemon's, so that its key can run a health check or replace a lost client.admin.
        let config = args.load(self.client_name.as_ref().map_or(Role::Client, |name| name.role))?;
        if let Some(timeout) = &self.connect_timeout {
            config.set(CLIENT_MOUNT_TIMEOUT.spec.name, timeout)?;
        }
        if self.serves {
            config.control_log_level();
        }
        // The keyring is read for its warnings only if it is a file, since a pipe must be left for the connection.
        let keyring = Some(config.get(&KEYRING))
            .filter(|path| path.is_file())
            .and_then(|path| Keyring::read(&path).ok());
        for warning in [config.take_warnings(), keyring.unwrap_or_default().warnings].concat() {
            note!("Warning: {warning}");
        }
        Ok(config)
    }

    pub async fn connect(&self) -> Result<spirula_client::Cluster> {
        Ok(spirula_client::Cluster::connect(&self.config()?).await?)
    }

    /// Prints the answer to a query: as JSON if that was asked for, else as `text` renders it.
    pub fn show(&self, answer: &Value, text: impl FnOnce(&Value) -> String) -> Result<()> {
        match self.format.encode(answer) {
            Some(encoded) => say!("{encoded}")?,
            None => text(answer).lines().try_for_each(|line| say!("{}", line.trim_end()))?,
        }
        Ok(())
    }
}
