//! The manager daemon.

use std::io::Write;
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let Err(error) = spirula_mgr::main() else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "spirula-mgr: {error:#}");
    ExitCode::FAILURE
}
