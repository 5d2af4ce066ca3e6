//! Man pages and shell completions, made from the grammar.

use std::io::Write;
use std::path::Path;

use anyhow::{Context as _, Result};
use clap::{Args, Command};
use clap_complete::Shell;

const DAEMONS: [&str; 3] = ["spirula-mon", "spirula-mgr", "spirula-osd"];

pub fn print_completions(mut grammar: Command, shell: Shell) -> Result<()> {
    // The script goes to a buffer first, because the generator panics when a write fails.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut grammar, "spirula", &mut script);
    Ok(std::io::stdout().write_all(&script)?)
}

/// The daemons' pages go in section 8, where `spirula-osd` does not clash with the page of `spirula osd`.
pub fn write_pages(grammar: Command, folder: &Path) -> Result<()> {
    let write = || -> Result<()> {
        let [commands, daemons] = ["man1", "man8"].map(|section| folder.join(section));
        [&commands, &daemons].into_iter().try_for_each(std::fs::create_dir_all)?;
        for name in DAEMONS {
            let flags = spirula_config::Args::augment_args(Command::new(name));
            let daemon = flags.about(description(name)?).version(env!("CARGO_PKG_VERSION"));
            clap_mangen::Man::new(daemon).section("8").generate_to(&daemons)?;
        }
        Ok(clap_mangen::generate_to(grammar, commands)?)
    };
    write().with_context(|| format!("cannot write man pages in {}", folder.display()))
}

/// The first line of a daemon's help. The daemon is run to get it, because this program links no daemon.
fn description(daemon: &str) -> Result<String> {
    let program = crate::binaries()?.join(daemon);
    let help = std::process::Command::new(&program).arg("-h").output();
    let help = help.with_context(|| format!("cannot run {}", program.display()))?;
    let line = String::from_utf8_lossy(&help.stdout).lines().next().map(str::to_owned);
    line.with_context(|| format!("{} printed no help", program.display()))
}
