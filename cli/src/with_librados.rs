//! `spirula with-librados`: runs a program that was written for Ceph's librados against this cluster.

use std::env;
use std::ffi::{OsStr, OsString};
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use anyhow::{Context as _, Result, bail};
use spirula_ops::{Errno, Error};

use crate::cluster::quoted;
use crate::context::Context;

const LIBRARY: &str = "libspirula_rados.so";

#[derive(clap::Args)]
pub struct Args {
    /// The program and its arguments
    #[arg(required = true, trailing_var_arg = true, value_name = "COMMAND")]
    command: Vec<OsString>,
}

/// Returns only if the program could not be started.
pub fn run(context: &Context, args: Args) -> Result<()> {
    let (program, arguments) = args.command.split_first().context("name the program to run")?;
    let mut command = Command::new(program);
    command.args(arguments);
    preload(&mut command, &find_library()?)?;
    let config = context.config()?;
    command.env("SPIRULA_NAME", config.name().to_string());
    if let Some(keyring) = &context.keyring {
        command
            .env("SPIRULA_KEYRING", std::path::absolute(keyring)?)
            .env_remove("SPIRULA_KEY")
            .env_remove("SPIRULA_KEYFILE");
    }
    if let Some(file) = config.file() {
        // Our library prefers SPIRULA_CONF, but some programs read CEPH_CONF themselves.
        command.env("SPIRULA_CONF", &file).env("CEPH_CONF", &file);
    }
    command.envs(context.mon_host.as_ref().map(|hosts| ("SPIRULA_MON_HOST", hosts)));
    command.envs(context.connect_timeout.as_ref().map(|seconds| ("SPIRULA_CLIENT_MOUNT_TIMEOUT", seconds)));

    let cause = command.exec();
    let cure = if cause.kind() == ErrorKind::NotFound { "; check its name and $PATH" } else { "" };
    let errno = cause.raw_os_error().map_or(Errno::EINVAL, Errno);
    Err(Error::new(errno, format!("cannot run {}: {cause}{cure}", program.display())).into())
}

fn find_library() -> Result<PathBuf> {
    let folder = crate::binaries()?;
    let lib = folder.parent().unwrap_or(&folder).join("lib");
    [&folder, &lib].iter().map(|folder| folder.join(LIBRARY)).find(|path| path.is_file()).ok_or_else(|| {
        let destination = quoted(&folder);
        let (folder, lib, version) = (folder.display(), lib.display(), env!("CARGO_PKG_VERSION"));
        let message = format!(
            "{LIBRARY} is in neither {folder} nor {lib}. The Debian package has it, but `cargo install` installs \
             only programs. To add it, get the sources of Spirula {version}, and run there:\n  \
             cargo build --release --locked -p spirula-rados\n  \
             cp target/release/{LIBRARY} {destination}"
        );
        Error::new(Errno::ENOENT, message).into()
    })
}

fn preload(command: &mut Command, library: &Path) -> Result<()> {
    let has = |byte| library.as_os_str().as_encoded_bytes().contains(&byte);
    // The loader cannot take such a path. It would skip our library with only a warning, and the program would then
    // use Ceph's.
    if has(b':') || has(b'$') || (has(b' ') && has(b';')) {
        bail!("the dynamic loader cannot take the path {}; move it to a plainer one", library.display());
    }
    // A space separates the entries of LD_PRELOAD, but not those of the search path.
    match library.parent().filter(|_| has(b' ')) {
        Some(folder) => {
            prepend(command, "LD_LIBRARY_PATH", folder.as_os_str());
            prepend(command, "LD_PRELOAD", OsStr::new(LIBRARY));
        }
        None => prepend(command, "LD_PRELOAD", library.as_os_str()),
    }
    Ok(())
}

fn prepend(command: &mut Command, variable: &str, entry: &OsStr) {
    let mut list = entry.to_owned();
    if let Some(rest) = env::var_os(variable).filter(|rest| !rest.is_empty()) {
        list.extend([OsStr::new(":"), &rest]);
    }
    command.env(variable, list);
}
