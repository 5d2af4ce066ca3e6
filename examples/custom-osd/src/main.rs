//! An OSD with all the usual classes, and two more. It takes the same arguments as `spirula-osd`.

use std::process::ExitCode;

use spirula_cls::Registry;

fn main() -> ExitCode {
    let mut registry = Registry::builtin();
    spirula_fs_class::register(&mut registry);
    spirula_rbd_class::register(&mut registry);
    spirula_s3_class::register(&mut registry);
    custom_osd::queue::register(&mut registry);
    custom_osd::faulty::register(&mut registry);
    spirula_osd::main(registry)
}
