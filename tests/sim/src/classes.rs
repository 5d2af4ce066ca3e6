//! The built-in classes, and one more whose methods do what is hardest for an OSD.

use std::sync::{Arc, LazyLock};

use spirula_cls::{Errno, Error, Raw, Registry, Signature};

/// Writes, reads every shard, and writes what it read in reverse: it is suspended with changes pending.
pub const MIRROR: Signature<Raw, ()> = Signature::new("sim", "mirror");
/// Does what [`MIRROR`] does, and then fails.
pub const FAIL: Signature<Raw, ()> = Signature::new("sim", "fail");
/// Does what [`MIRROR`] does, and then panics.
pub const PANIC: Signature<Raw, ()> = Signature::new("sim", "panic");
/// Writes, and then returns more than a method may.
pub const BABBLE: Signature<(), Raw> = Signature::new("sim", "babble");

pub fn registry() -> Arc<Registry> {
    static REGISTRY: LazyLock<Arc<Registry>> = LazyLock::new(|| {
        let mut registry = Registry::builtin();
        registry.writer(MIRROR, mirror);
        registry.writer(FAIL, |object, mark| {
            mirror(object, mark)?;
            Err(Error::new(Errno::ECANCELED, "the method always fails"))
        });
        registry.writer(PANIC, |object, mark| {
            mirror(object, mark)?;
            // Unlike `panic!`, this prints nothing.
            std::panic::resume_unwind(Box::new("the method always panics"))
        });
        registry.writer(BABBLE, |object, ()| {
            object.append("babble")?;
            Ok(Raw(vec![b'a'; spirula_ops::limits::MAX_WRITE_OUTPUT + 1].into()))
        });
        Arc::new(registry)
    });
    REGISTRY.clone()
}

fn mirror(object: &mut spirula_cls::Object, Raw(mark): Raw) -> Result<(), Error> {
    object.omap_set("mirror", mark.clone())?;
    object.append(mark)?;
    let mut data = object.read_all()?.to_vec();
    data.reverse();
    object.write(0, data)
}
