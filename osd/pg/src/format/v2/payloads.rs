//! Keeps an object's data out of the encoder. It travels beside a message's header, and is never copied.
//!
//! The header names each payload by its index. So a reader that skips a field which it does not know still finds the
//! payloads of the other fields.

use bytes::Bytes;

use super::pb::bulk::Place;
use super::pb::peer_message::Content;
use super::pb::{self, call, edit, r#return};
use crate::format::FormatError;
use crate::format::convert::Convert;

impl Convert<Bytes> for pb::Bulk {
    fn from_working(bytes: &Bytes) -> Self {
        Self { place: Some(Place::Inline(bytes.clone())) }
    }

    fn into_working(self) -> Result<Bytes, FormatError> {
        match self.place {
            Some(Place::Inline(bytes)) => Ok(bytes),
            Some(Place::Payload(_)) => {
                Err(FormatError::Invalid("it names a payload that did not come with it"))
            }
            None => Err(FormatError::Absent("place")),
        }
    }
}

impl pb::PeerMessage {
    pub fn detach_payloads(&mut self) -> Vec<Bytes> {
        let mut payloads = Vec::new();
        self.visit_bulk(|bulk| {
            if let Some(Place::Inline(bytes)) = bulk.place.replace(Place::Payload(payloads.len() as u64)) {
                payloads.push(bytes);
            }
        });
        payloads
    }

    /// Each payload is used once. A field that finds none is left as it is, and the conversion then refuses it.
    pub fn attach_payloads(&mut self, payloads: Vec<Bytes>) {
        let mut payloads = Vec::from_iter(payloads.into_iter().map(Some));
        self.visit_bulk(|bulk| {
            if let Some(Place::Payload(index)) = bulk.place
                && let Some(bytes) = usize::try_from(index).ok().and_then(|at| payloads.get_mut(at)?.take())
            {
                bulk.place = Some(Place::Inline(bytes));
            }
        });
    }

    fn visit_bulk(&mut self, visit: impl FnMut(&mut pb::Bulk)) {
        let Some(content) = &mut self.content else { return };
        match content {
            Content::Write(write) => {
                let edits = write.change.iter_mut().flat_map(|change| &mut change.edits);
                let data = edits.filter_map(|edit| match edit.kind.as_mut()? {
                    edit::Kind::Put(edit) | edit::Kind::Xor(edit) => edit.data.as_mut(),
                    edit::Kind::Zero(_) => None,
                });
                data.for_each(visit);
            }
            Content::Call(pb::Call { call: Some(call::Call::Push(push)), .. }) => {
                push.data.iter_mut().filter_map(|pushed| pushed.data.as_mut()).for_each(visit);
            }
            Content::Returned(pb::Return { returned: Some(r#return::Returned::Data(data)), .. }) => {
                data.parts.iter_mut().for_each(visit);
            }
            Content::Written(_)
            | Content::Commit(_)
            | Content::Call(_)
            | Content::Returned(_)
            | Content::Query(_)
            | Content::GetLog(_)
            | Content::Activate(_)
            | Content::Start(_)
            | Content::Lease(_)
            | Content::Scan(_)
            | Content::Advance(_)
            | Content::Reserve(_)
            | Content::Release(_)
            | Content::Remove(_)
            | Content::List(_)
            | Content::Scrubbed(_)
            | Content::Repaired(_)
            | Content::DegradedWrites(_)
            | Content::ListHoldings(_)
            | Content::TakeHistory(_)
            | Content::Info(_)
            | Content::Log(_)
            | Content::Activated(_)
            | Content::Started(_)
            | Content::Leased(_)
            | Content::WantLease(_)
            | Content::ShardLease(_)
            | Content::Scanned(_)
            | Content::Backfilled(_)
            | Content::FreeSpace(_)
            | Content::Reservation(_)
            | Content::Listed(_)
            | Content::Suspect(_)
            | Content::Noted(_)
            | Content::Holdings(_)
            | Content::CannotWrite(_) => {}
        }
    }
}
