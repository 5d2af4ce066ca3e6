//! The `rbd` class. It keeps a pool's [`directory`] of images and each image's [`header`], both in omap.

pub mod directory;
pub mod header;
#[cfg(feature = "methods")]
mod methods;

#[cfg(feature = "methods")]
pub use methods::register;
use spirula_ops::wire::{Signature, Wire};
use spirula_ops::{Errno, Error};

/// The longest name of an image or a snapshot, in bytes.
pub const MAX_NAME: usize = 255;

const fn method<In: Wire, Out: Wire>(name: &'static str) -> Signature<In, Out> {
    Signature::new("rbd", name)
}

/// Checks the name of an image or a snapshot. It cannot have `/` or `@`, which separate the parts of `POOL/IMAGE@SNAP`.
pub fn check_name(name: &str) -> Result<(), Error> {
    if name.is_empty()
        || name.len() > MAX_NAME
        || name.contains(|c: char| c == '/' || c == '@' || c.is_control())
    {
        let rule = format!("use 1 to {MAX_NAME} bytes, without '/', '@' or control characters");
        let shown: String = name.chars().take(40).collect();
        return Err(Error::new(
            Errno::EINVAL,
            format!("{shown:?} cannot name an image or a snapshot; {rule}"),
        ));
    }
    Ok(())
}
