//! An object's omap: its sorted keys and values, and its header.

use futures::{Stream, TryStreamExt, stream};

use crate::limits::MAX_PAGE_ENTRIES;
use crate::pending::{output, unexpected};
use crate::{Bytes, Error, OmapPage, Op, Pending, Pool, Result};

pub(crate) const FULL_PAGE: u32 = MAX_PAGE_ENTRIES as u32;

fn all_bytes(items: impl IntoIterator<Item = impl Into<Bytes>>) -> Vec<Bytes> {
    items.into_iter().map(Into::into).collect()
}

/// The `after` of the page that follows this one.
pub(crate) fn next_after(page: &OmapPage) -> Result<Option<Bytes>> {
    // An empty `after` would start over, and the listing would never end.
    let last = page.entries.last().map(|(key, _)| key.clone()).filter(|key| !key.is_empty());
    page.more.then(|| last.ok_or_else(unexpected)).transpose()
}

/// Omap.
impl Pool {
    /// Adds or replaces entries, all at once, and creates the object if it is absent.
    pub fn omap_set(
        &self,
        name: impl AsRef<[u8]>,
        entries: impl IntoIterator<Item = (impl Into<Bytes>, impl Into<Bytes>)>,
    ) -> Pending<Result<()>> {
        let entries = entries.into_iter().map(|(key, value)| (key.into(), value.into())).collect();
        self.apply(name, Op::OmapSet { entries })
    }

    /// The entries of those of the keys that exist. The page has them all, or the call fails with `E2BIG`.
    pub fn omap_get(
        &self,
        name: impl AsRef<[u8]>,
        keys: impl IntoIterator<Item = impl Into<Bytes>>,
    ) -> Pending<Result<OmapPage>> {
        self.ask(name, Op::OmapGetByKeys { keys: all_bytes(keys) }, output!(Omap))
    }

    /// Up to `limit` entries, and at most 1,024, whose keys follow `after` and start with `prefix`. An empty
    /// `after` starts at the first key, but the empty key itself is in no page.
    pub fn omap_page(
        &self,
        name: impl AsRef<[u8]>,
        after: impl Into<Bytes>,
        prefix: impl Into<Bytes>,
        limit: u32,
    ) -> Pending<Result<OmapPage>> {
        self.ask(name, Op::OmapGetValues { after: after.into(), prefix: prefix.into(), limit }, output!(Omap))
    }

    /// Every entry whose key follows `after` and starts with `prefix`. Each page is read at its own time.
    pub fn omap_entries<N: AsRef<[u8]>, A: Into<Bytes>, P: Into<Bytes>>(
        &self,
        name: N,
        after: A,
        prefix: P,
    ) -> impl Stream<Item = Result<(Bytes, Bytes)>> + Send + Unpin + use<N, A, P> {
        let prefix = prefix.into();
        let op = move |after| Op::OmapGetValues { after, prefix: prefix.clone(), limit: FULL_PAGE };
        self.omap_pages(name.as_ref().to_vec(), after.into(), op)
    }

    /// Every key that follows `after`, without its value.
    pub fn omap_keys<N: AsRef<[u8]>, A: Into<Bytes>>(
        &self,
        name: N,
        after: A,
    ) -> impl Stream<Item = Result<Bytes>> + Send + Unpin + use<N, A> {
        let op = |after| Op::OmapGetKeys { after, limit: FULL_PAGE };
        self.omap_pages(name.as_ref().to_vec(), after.into(), op).map_ok(|(key, _)| key)
    }

    fn omap_pages<F: Fn(Bytes) -> Op + Send>(
        &self,
        name: Vec<u8>,
        after: Bytes,
        op: F,
    ) -> impl Stream<Item = Result<(Bytes, Bytes)>> + Send + Unpin + use<F> {
        let pool = self.clone();
        let pages = stream::try_unfold(Some(after), move |after| {
            let page = after.map(|after| pool.ask(&name, op(after), output!(Omap)));
            async move {
                let Some(page) = page else { return Ok::<_, Error>(None) };
                let page = page.await?;
                let next = next_after(&page)?;
                Ok(Some((stream::iter(page.entries.into_iter().map(Ok::<_, Error>)), next)))
            }
        });
        Box::pin(pages.try_flatten())
    }

    /// Removes those of the keys that exist.
    pub fn omap_remove(
        &self,
        name: impl AsRef<[u8]>,
        keys: impl IntoIterator<Item = impl Into<Bytes>>,
    ) -> Pending<Result<()>> {
        self.apply(name, Op::OmapRemoveKeys { keys: all_bytes(keys) })
    }

    /// Removes the keys from `start` up to, but not including, `end`.
    pub fn omap_remove_range(
        &self,
        name: impl AsRef<[u8]>,
        start: impl Into<Bytes>,
        end: impl Into<Bytes>,
    ) -> Pending<Result<()>> {
        self.apply(name, Op::OmapRemoveRange { start: start.into(), end: end.into() })
    }

    /// Removes every key, and the header.
    pub fn omap_clear(&self, name: impl AsRef<[u8]>) -> Pending<Result<()>> {
        self.apply(name, Op::OmapClear)
    }

    /// The one value that an omap has beside its keys. It is empty until it is set.
    pub fn omap_header(&self, name: impl AsRef<[u8]>) -> Pending<Result<Bytes>> {
        self.ask(name, Op::OmapGetHeader, output!(Data))
    }

    /// Replaces the header, and creates the object if it is absent.
    pub fn omap_set_header(&self, name: impl AsRef<[u8]>, header: impl Into<Bytes>) -> Pending<Result<()>> {
        self.apply(name, Op::OmapSetHeader { header: header.into() })
    }
}
