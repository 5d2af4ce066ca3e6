//! Plays a client's bytes to the protocol's parsers, with no cluster behind them. It is for fuzzing.

use std::io;

use spirula_client::SnapId;
use spirula_ops::{Errno, Error};

use super::handshake::{Catalog, negotiate};
use super::protocol::MAX_PAYLOAD;
use super::reply::{self, Answer};
use super::request::{Action, Request};
use crate::Target;

/// A writable export `a`, and a snapshot `a@s`.
struct MockCatalog;

impl Catalog for MockCatalog {
    type Open = ();

    async fn names(&self) -> Result<Vec<String>, Error> {
        Ok(vec!["a".into(), "a@s".into()])
    }

    async fn find(&self, export: &[u8]) -> Result<Target, Error> {
        let snap = match export {
            b"a" => None,
            b"a@s" => Some(SnapId(1)),
            _ => return Err(Error::new(Errno::ENOENT, String::from_utf8_lossy(export))),
        };
        Ok(Target { id: String::new(), snap, size: 1 << 30, meta: None })
    }

    async fn open(&self, _: &Target) -> Result<(), Error> {
        Ok(())
    }
}

/// Returns how many requests were accepted before the client disconnected.
///
/// # Panics
/// If one is accepted that the export should refuse.
pub async fn replay(mut incoming: &[u8]) -> io::Result<usize> {
    let (mut out, mut accepted) = (Vec::new(), 0);
    let Some(((), terms)) = negotiate(&MockCatalog, &mut incoming, &mut out).await? else { return Ok(0) };
    while let Some(request) = Request::read(&mut incoming).await? {
        let action = request.validate(terms);
        let data = request.payload(&mut incoming, action.is_ok()).await?;
        let outcome = action.map(|action| {
            accepted += 1;
            let range = || request.offset..request.offset + u64::from(request.length);
            assert!(action == Action::Flush || range().end <= terms.size);
            assert!(
                !terms.read_only || matches!(action, Action::Read | Action::Flush | Action::Status { .. })
            );
            match action {
                Action::Read => assert!(request.length <= MAX_PAYLOAD),
                Action::Write => assert_eq!(data.len(), request.length as usize),
                Action::Status { only_one } => return Answer::status(range(), &[], only_one),
                Action::Flush | Action::Discard | Action::WriteZeros => {}
            }
            Answer::Done
        });
        reply::encode(request, outcome, terms.structured, &mut out);
    }
    Ok(accepted)
}
