//! How images and sizes are written on the command line.

use anyhow::Result;
use spirula_client::{Errno, Error};

/// The same default as Ceph's `rbd` has.
const DEFAULT_POOL: &str = "rbd";

/// The flags that can stand for the parts of `POOL/IMAGE@SNAP`.
#[derive(clap::Args)]
pub struct Parts {
    /// The pool of an image that is named without one [default: rbd]
    #[arg(short, long, global = true)]
    pub pool: Option<String>,
    /// The image, in place of the argument
    #[arg(long = "image", id = "image_flag", global = true, value_name = "IMAGE")]
    pub image: Option<String>,
    /// The snapshot, in place of @SNAP
    #[arg(long, global = true)]
    pub snap: Option<String>,
}

#[derive(clap::Args)]
pub struct Named {
    #[arg(value_name = "POOL/IMAGE[@SNAP]")]
    pub spec: Option<String>,
}

#[derive(Debug, PartialEq, Eq)]
pub struct Spec {
    pub pool: String,
    pub image: String,
    pub snap: Option<String>,
}

pub fn invalid(message: impl Into<String>) -> anyhow::Error {
    Error::new(Errno::EINVAL, message).into()
}

impl Parts {
    pub fn pool<'a>(&'a self, given: Option<&'a str>) -> &'a str {
        given.or(self.pool.as_deref()).unwrap_or(DEFAULT_POOL)
    }

    pub fn resolve(&self, given: Option<&str>) -> Result<Spec> {
        let text = given.or(self.image.as_deref()).ok_or_else(|| invalid("name the image: POOL/IMAGE"))?;
        let spec = Spec::parse(text, self.pool(None));
        match (&spec.snap, &self.snap) {
            (Some(_), Some(_)) => Err(invalid("name the snapshot once: as @SNAP or with --snap")),
            _ => Ok(Spec { snap: spec.snap.or(self.snap.clone()), ..spec }),
        }
    }
}

impl Spec {
    pub fn parse(text: &str, default_pool: &str) -> Self {
        let (pool, rest) = text.split_once('/').unwrap_or((default_pool, text));
        let (image, snap) =
            rest.split_once('@').map_or((rest, None), |(image, snap)| (image, Some(snap.into())));
        Self { pool: pool.into(), image: image.into(), snap }
    }

    /// The image's name. It refuses `IMAGE@SNAP`, for commands that would otherwise act on the whole image by mistake.
    pub fn whole_image(&self) -> Result<&str> {
        match self.snap {
            Some(_) => Err(invalid("this command takes an image and not a snapshot; see `rbd snap --help`")),
            None => Ok(&self.image),
        }
    }

    pub fn snapshot(&self) -> Result<&str> {
        self.snap.as_deref().ok_or_else(|| invalid("name the snapshot: POOL/IMAGE@SNAP"))
    }
}

/// Parses a size in which a bare number is MiB, as in Ceph's `rbd`.
pub fn parse_size(text: &str) -> Result<u64, String> {
    let is_bare = text.trim_end().ends_with(|last: char| last.is_ascii_digit());
    spirula_config::parse_size(&format!("{}{}", text.trim_end(), if is_bare { "M" } else { "" }))
        .map_err(|_| "expected a size, such as 10G, 10GiB or 1.5T; a bare number is MiB".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_are_read_as_rbd_reads_them() {
        for text in ["10G", "10GiB", "10g", "10240", "10737418240B"] {
            assert_eq!(parse_size(text), Ok(10 << 30), "{text}");
        }
        assert_eq!(parse_size("1.5T"), Ok(3 << 39));
        for text in ["", "-1", "ten", "10X", "1G1", "99999999999999999999"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn flags_fill_in_what_the_argument_leaves_out() {
        let parts = Parts { pool: Some("p".into()), image: Some("i".into()), snap: Some("s".into()) };
        assert_eq!(parts.resolve(None).unwrap(), Spec::parse("p/i@s", "other"));
        assert_eq!(parts.resolve(Some("q/j")).unwrap(), Spec::parse("q/j@s", "other"));
        assert!(parts.resolve(Some("j@t")).is_err());
        assert!(Spec::parse("i@", "p").whole_image().is_err());
    }
}
