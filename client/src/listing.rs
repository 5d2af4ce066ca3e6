//! Lists a pool's objects, PG by PG.

use futures::{Stream, TryStreamExt, stream};
use spirula_objecter::Submission;
use spirula_osdmap::PgId;

use crate::omap::FULL_PAGE;
use crate::pending::{last_output, unexpected};
use crate::{Error, ObjectId, Output, Pending, Pool, Result};

/// Which objects a listing has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Namespaces {
    /// Those in the handle's namespace.
    Own,
    /// Those in every namespace.
    All,
}

/// A place in a listing, valid for any client of the pool. The default is the start.
///
/// To keep a place for another process, keep the last object, and give it to [`Pool::cursor_after`].
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Cursor {
    /// The seed of a PG.
    #[doc(hidden)]
    pub pg: u32,
    #[doc(hidden)]
    pub after: Option<ObjectId>,
}

/// Part of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct ObjectPage {
    /// The page's objects. There may be none even if the listing goes on.
    pub objects: Vec<ObjectId>,
    /// Where the next page starts, or `None` at the end of the pool.
    pub next: Option<Cursor>,
}

/// Listing. An object that exists from start to end is listed exactly once. Snapshots are not listed.
impl Pool {
    /// Streams the pool's objects, in the order of their hashes. The stream ends at its first error.
    pub fn list(
        &self,
        namespaces: Namespaces,
    ) -> impl Stream<Item = Result<ObjectId>> + Send + Unpin + use<> {
        self.list_from(namespaces, Cursor::default())
    }

    /// As [`Self::list`], from a cursor on.
    pub fn list_from(
        &self,
        namespaces: Namespaces,
        cursor: Cursor,
    ) -> impl Stream<Item = Result<ObjectId>> + Send + Unpin + use<> {
        let pages = stream::try_unfold((self.clone(), Some(cursor)), move |(pool, cursor)| async move {
            let Some(cursor) = cursor else { return Ok::<_, Error>(None) };
            let ObjectPage { objects, next } = pool.list_page(namespaces, cursor, FULL_PAGE).await?;
            Ok(Some((stream::iter(objects.into_iter().map(Ok::<_, Error>)), (pool, next))))
        });
        Box::pin(pages.try_flatten())
    }

    /// Where to resume a listing that has returned this object. `ENOENT` if the pool has been deleted.
    pub fn cursor_after(&self, object: &ObjectId) -> Result<Cursor> {
        Ok(Cursor { pg: self.definition()?.pg_of(object).seed, after: Some(object.clone()) })
    }

    /// Up to `limit` objects, and at most 1,024, from one PG.
    pub async fn list_page(&self, namespaces: Namespaces, cursor: Cursor, limit: u32) -> Result<ObjectPage> {
        let pg_num = self.definition()?.pg_num;
        let Cursor { pg: seed, after } = cursor;
        if seed >= pg_num {
            return Ok(ObjectPage { objects: Vec::new(), next: None });
        }
        let namespace = (namespaces == Namespaces::Own).then(|| self.namespace.clone());
        let submission = Submission::List { pg: PgId { pool: self.id(), seed }, namespace, after, limit };
        let Output::Objects { objects, next } =
            Pending::new(self.cluster(), Ok(submission), last_output).await?
        else {
            return Err(unexpected());
        };
        let next = Cursor { pg: seed + u32::from(next.is_none()), after: next };
        Ok(ObjectPage { objects, next: Some(next).filter(|next| next.pg < pg_num) })
    }
}
