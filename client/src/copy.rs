//! Reads all of an object as it was at one moment, and copies objects that way.

use std::time::Duration;

use crate::limits::{MAX_KEYS, MAX_REQUEST_DATA};
use crate::omap::{FULL_PAGE, next_after};
use crate::pending::{last_output, unexpected};
use crate::{Bytes, Contents, Errno, Error, Op, Output, Pool, Reply, Result, Step};

/// The size of the first read. An object that is no larger, and has one page of omap, is read in one request, which no
/// writer can disturb.
const FIRST_READ: u64 = 4 << 20;
const ATTEMPTS: u32 = 16;

fn omap_after(after: Bytes) -> Op {
    Op::OmapGetValues { after, prefix: Bytes::new(), limit: FULL_PAGE }
}

/// Copying.
impl Pool {
    /// Replaces an object's data, xattrs, omap and header, all at once, by those of another.
    ///
    /// The source can be in any pool, namespace or snapshot. The write takes its place among this client's
    /// requests only once the source has been read.
    pub async fn copy_from(
        &self,
        name: impl AsRef<[u8]>,
        source: &Pool,
        source_name: impl AsRef<[u8]>,
    ) -> Result<()> {
        let (contents, _) = source.read_contents(source_name).await?;
        self.apply(name, Op::Replace(Box::new(contents))).await
    }

    /// All that an object holds, and its version. `E2BIG` if that would not fit one request, and `EAGAIN` if
    /// the object never stays unchanged for long enough.
    pub async fn read_contents(&self, name: impl AsRef<[u8]>) -> Result<(Contents, u64)> {
        for attempt in 0..ATTEMPTS {
            if let Some(whole) = self.try_read_contents(name.as_ref()).await? {
                return Ok(whole);
            }
            tokio::time::sleep(Duration::from_millis(5) * attempt).await;
        }
        Err(Error::new(Errno::EAGAIN, "the object keeps changing while it is read; copy a snapshot of it"))
    }

    /// `None` if the object changed midway.
    async fn try_read_contents(&self, name: &[u8]) -> Result<Option<(Contents, u64)>> {
        let always = [Op::Stat, Op::Read { offset: 0, length: FIRST_READ }, Op::GetXattrs].map(Step::from);
        // The empty key is read separately. As in Ceph, no page holds it, since a page has only keys that follow
        // another.
        let empty_key = Op::OmapGetByKeys { keys: vec![Bytes::new()] };
        // The omap ops are always sent and may fail, since our map may be from before the pool's omap was turned on.
        let if_omap =
            [Op::OmapGetHeader, empty_key, omap_after(Bytes::new())].map(|op| Step { op, may_fail: true });
        let Reply { version, outputs, .. } = self.operate(name, always.into_iter().chain(if_omap)).await?;
        let Ok([Output::Stat(stat), Output::Data(mut data), Output::Xattrs(xattrs), of_omap @ ..]) =
            <[Output; 6]>::try_from(outputs)
        else {
            return Err(unexpected());
        };
        let (omap_header, mut omap, mut page) = match of_omap {
            [Output::Data(header), Output::Omap(first), Output::Omap(page)] => (header, first.entries, page),
            [Output::Failed(error), ..] if error.errno == Errno::EOPNOTSUPP => Default::default(),
            [Output::Failed(error), _, _] | [_, Output::Failed(error), _] | [_, _, Output::Failed(error)] => {
                return Err(error);
            }
            _ => return Err(unexpected()),
        };

        if stat.size > FIRST_READ {
            match self.read_at_version(name, version, Op::Read { offset: 0, length: stat.size }).await? {
                Some(Output::Data(all)) => data = all,
                Some(_) => return Err(unexpected()),
                None => return Ok(None),
            }
        }
        let mut room = MAX_REQUEST_DATA.saturating_sub(stat.size);
        loop {
            let after = next_after(&page)?;
            let bytes = page.entries.iter().map(|(key, value)| (key.len() + value.len()) as u64).sum();
            omap.append(&mut page.entries);
            room = room.checked_sub(bytes).filter(|_| omap.len() <= MAX_KEYS).ok_or_else(too_large)?;
            let Some(after) = after else { break };
            match self.read_at_version(name, version, omap_after(after)).await? {
                Some(Output::Omap(next)) => page = next,
                Some(_) => return Err(unexpected()),
                None => return Ok(None),
            }
        }
        Ok(Some((Contents { data, xattrs, omap_header, omap }, version)))
    }

    async fn read_at_version(&self, name: &[u8], version: u64, op: Op) -> Result<Option<Output>> {
        match self.start(self.request(name, [Op::AssertVersion { version }, op]), last_output).await {
            Err(error) if matches!(error.errno, Errno::ERANGE | Errno::EOVERFLOW | Errno::ENOENT) => Ok(None),
            outcome => outcome.map(Some),
        }
    }
}

fn too_large() -> Error {
    let limits = format!("{MAX_REQUEST_DATA} bytes and {MAX_KEYS} keys");
    Error::new(
        Errno::E2BIG,
        format!("the object holds more than one request can carry ({limits}); copy it in parts"),
    )
}
