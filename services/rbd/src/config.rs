//! The options that an image or a pool of images can set for itself, above those of the client.
//!
//! They are omap keys of the image's header, or of the pool's directory. The class does not know of them.

use spirula_client::{Errno, Error, Op, Pool, Result};
use spirula_config::options::client::{RBD_QOS_BPS_LIMIT, RBD_QOS_IOPS_LIMIT};
use spirula_config::{Opt, Spec};
use spirula_rbd_class::directory;

use crate::Images;
use crate::batch::except;

pub(crate) const OPTIONS: [&Opt<u64>; 2] = [&RBD_QOS_BPS_LIMIT, &RBD_QOS_IOPS_LIMIT];

/// Where an option's value comes from. A later one overrides an earlier one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Source {
    Config,
    Pool,
    Image,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Setting {
    pub name: &'static str,
    pub value: u64,
    pub source: Source,
}

/// The option with this name, if images can set it.
pub fn option(name: &str) -> Result<&'static Spec> {
    let name = name.replace('-', "_");
    OPTIONS.into_iter().map(|option| &option.spec).find(|spec| spec.name == name).ok_or_else(|| {
        let known = OPTIONS.map(|option| option.spec.name).join(" and ");
        Error::new(Errno::EINVAL, format!("{name:?} is not an option of images; they have {known}"))
    })
}

fn key(name: &str) -> String {
    format!("conf_{name}")
}

/// The value of each of [`OPTIONS`] for a pool, or for the image with this header.
pub(crate) async fn load(pool: &Pool, header: Option<&str>) -> Result<[Setting; 2]> {
    let config = pool.cluster().config();
    let mut settings =
        OPTIONS.map(|it| Setting { name: it.spec.name, value: config.get(it), source: Source::Config });
    let read = |object| pool.omap_get(object, OPTIONS.map(|option| key(option.spec.name)));
    let levels = [(Source::Pool, Some(read(directory::OBJECT))), (Source::Image, header.map(read))];
    for (source, page) in levels {
        let Some(page) = page else { continue };
        for (stored, text) in except(Errno::ENOENT, page.await)?.unwrap_or_default().entries {
            let value = str::from_utf8(&text).ok().and_then(|text| text.parse().ok());
            if let Some((setting, value)) = settings.iter_mut().find(|it| key(it.name) == stored).zip(value) {
                (setting.value, setting.source) = (value, source);
            }
        }
    }
    Ok(settings)
}

/// In each of these, no `image` means the pool. Open images obey a change within a few seconds.
impl Images {
    /// Every option, with the value that applies.
    pub async fn config_list(&self, image: Option<&str>) -> Result<Vec<Setting>> {
        Ok(load(&self.pool, self.header_name(image).await?.as_deref()).await?.into())
    }

    /// `ENOENT` unless the option is set at this very level.
    pub async fn config_get(&self, image: Option<&str>, name: &str) -> Result<u64> {
        let (name, level) = (option(name)?.name, if image.is_some() { Source::Image } else { Source::Pool });
        let mut settings = self.config_list(image).await?.into_iter();
        let found = settings.find(|setting| setting.name == name && setting.source == level);
        found.map(|it| it.value).ok_or_else(|| Error::new(Errno::ENOENT, format!("{name} is not set")))
    }

    pub async fn config_set(&self, image: Option<&str>, name: &str, value: &str) -> Result<()> {
        let option = option(name)?;
        let value = option.canonical(value).map_err(|bad| Error::new(Errno::EINVAL, bad.to_string()))?;
        let set = Op::OmapSet { entries: vec![(key(option.name).into(), value.into())] };
        match self.header_name(image).await? {
            // Without the assertion, this would bring back the header of an image that was just removed.
            Some(header) => self.pool.operate(header, [Op::AssertExists, set]).await.map(drop),
            None => self.pool.operate(directory::OBJECT, [set]).await.map(drop),
        }
    }

    /// `ENOENT` unless the option is set at this very level.
    pub async fn config_remove(&self, image: Option<&str>, name: &str) -> Result<()> {
        self.config_get(image, name).await?;
        let object = self.header_name(image).await?.unwrap_or_else(|| directory::OBJECT.into());
        let remove = Op::OmapRemoveKeys { keys: vec![key(option(name)?.name).into()] };
        self.pool.operate(object, [Op::AssertExists, remove]).await.map(drop)
    }

    async fn header_name(&self, image: Option<&str>) -> Result<Option<String>> {
        let Some(image) = image else { return Ok(None) };
        Ok(Some(self.header_of(image).await?.0.name))
    }
}
