//! The answers to writes that have left the log, for as long as their clients may resend them.

use std::collections::{BTreeMap, BTreeSet};

use spirula_ops::{FirstSent, Request, Tid};
use spirula_osdmap::ClientId;

use super::LoggedReply;
use crate::Options;
use crate::format::EncodedReply;
use crate::version::Version;

/// The most bytes of answers that are kept for one client, and for all clients together.
const MAX_CLIENT_BYTES: usize = 1 << 20;
const MAX_BYTES: usize = 16 << 20;

#[derive(Debug, PartialEq)]
pub(crate) enum Recall {
    Never,
    /// The write was applied in this version. Its reply may be sent again once the version is committed.
    Applied(Version, EncodedReply),
    /// The write must not run, because it may have run before and its reply is gone.
    Unknown,
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct ClientReplies {
    pub lowest_unanswered: Tid,
    pub last_write: Version,
    /// When the latest of the client's writes was first sent, counting those whose replies are no longer listed.
    pub latest: FirstSent,
    pub replies: BTreeMap<Tid, (FirstSent, EncodedReply)>,
}

impl ClientReplies {
    fn bytes(&self) -> usize {
        self.replies.values().map(|(_, reply)| 32 + reply.len()).sum()
    }
}

#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct DupOps {
    pub clients: BTreeMap<ClientId, ClientReplies>,
}

fn raise(mark: &mut FirstSent, to: FirstSent) {
    *mark = FirstSent { epoch: mark.epoch.max(to.epoch), at: mark.at.max(to.at) };
}

impl DupOps {
    pub fn len(&self) -> usize {
        self.clients.values().map(|client| client.replies.len()).sum()
    }

    /// Takes in the replies of trimmed entries, and returns the clients whose stored rows must be written or deleted.
    pub fn absorb(
        &mut self,
        logged_replies: Vec<(Version, LoggedReply)>,
        options: &Options,
        forgotten: &mut FirstSent,
    ) -> BTreeSet<ClientId> {
        let mut changed = BTreeSet::new();
        for (version, logged_reply) in logged_replies {
            let client = self.clients.entry(logged_reply.id.client).or_default();
            client.last_write = version;
            raise(&mut client.latest, logged_reply.first_sent);
            client.lowest_unanswered = client.lowest_unanswered.max(logged_reply.lowest_unanswered);
            client.replies.insert(logged_reply.id.tid, (logged_reply.first_sent, logged_reply.reply));
            changed.insert(logged_reply.id.client);
        }
        if changed.is_empty() {
            return changed;
        }
        for id in &changed {
            let client = self.clients.entry(*id).or_default();
            client.replies = client.replies.split_off(&client.lowest_unanswered);
            let mut bytes = client.bytes();
            while client.replies.len() > options.max_remembered_replies || bytes > MAX_CLIENT_BYTES {
                let Some((_, (sent, reply))) = client.replies.pop_first() else { break };
                bytes -= 32 + reply.len();
                raise(forgotten, sent);
            }
        }
        let mut bytes: usize = self.clients.values().map(ClientReplies::bytes).sum();
        while self.clients.len() > options.max_remembered_clients || bytes > MAX_BYTES {
            let idlest = self.clients.iter().min_by_key(|(_, client)| client.last_write).map(|(id, _)| *id);
            let Some((id, client)) = idlest.and_then(|id| self.clients.remove_entry(&id)) else { break };
            bytes -= client.bytes();
            raise(forgotten, client.latest);
            changed.insert(id);
        }
        changed
    }

    pub fn recall(&self, request: &Request, forgotten: FirstSent) -> Recall {
        if let Some(client) = self.clients.get(&request.id.client) {
            if let Some((_, reply)) = client.replies.get(&request.id.tid) {
                return Recall::Applied(Version::ZERO, reply.clone());
            }
            // The client has said that it has the answer, so this is a resend that was already on its way then.
            if request.id.tid < client.lowest_unanswered {
                return Recall::Unknown;
            }
        }
        let sent = request.first_sent;
        if sent.epoch <= forgotten.epoch && sent.at <= forgotten.at { Recall::Unknown } else { Recall::Never }
    }
}
