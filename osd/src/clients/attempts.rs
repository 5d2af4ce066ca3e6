//! Remembers each client's newest stream, so that an older one that was delayed on its way cannot replace it.

use std::collections::HashMap;

use spirula_osdmap::ClientId;

/// A client is forgotten once between one and two times this many others have connected.
const REMEMBERED: usize = 16_384;

#[derive(Default)]
pub struct Attempts {
    recent: HashMap<ClientId, u64>,
    older: HashMap<ClientId, u64>,
}

impl Attempts {
    /// Notes an attempt, and says whether it is the client's newest.
    pub fn advance(&mut self, client: ClientId, attempt: u64) -> bool {
        if self.recent.get(&client).or(self.older.get(&client)).is_some_and(|newest| *newest > attempt) {
            return false;
        }
        if self.recent.len() == REMEMBERED {
            self.older = std::mem::take(&mut self.recent);
        }
        self.recent.insert(client, attempt);
        true
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_late_stream_is_refused_and_memory_is_bounded() {
        let mut attempts = Attempts::default();
        for client in 0..5 * REMEMBERED as u64 {
            assert!(attempts.advance(ClientId(client), 5));
            assert!(!attempts.advance(ClientId(client.saturating_sub(REMEMBERED as u64)), 4));
        }
        assert!(attempts.recent.len() + attempts.older.len() <= 2 * REMEMBERED);
    }
}
