//! The OSD daemon, with the built-in classes.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    spirula_osd::main(spirula_cls::Registry::builtin())
}
