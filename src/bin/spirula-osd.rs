//! The OSD daemon, with the built-in classes and those of the services.

use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

fn main() -> ExitCode {
    let mut registry = spirula_cls::Registry::builtin();
    spirula_fs_class::register(&mut registry);
    spirula_rbd_class::register(&mut registry);
    spirula_s3_class::register(&mut registry);
    spirula_osd::main(registry)
}
