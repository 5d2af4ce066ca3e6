//! A quorum of one whose commits take no time.

use std::sync::Arc;

use spirula_mon_state::{Answer, Leader, Now, Options, Request, State};
use spirula_osdmap::OsdMap;
use uuid::Uuid;

pub struct Solo<T> {
    state: State,
    pub leader: Leader<T>,
}

impl<T> Solo<T> {
    pub fn new(fsid: Uuid, options: Options) -> Self {
        Self { state: State::new(fsid), leader: Leader::new(options) }
    }

    pub fn state(&self) -> &State {
        &self.state
    }

    pub fn map(&self) -> &Arc<OsdMap> {
        self.state.map()
    }

    pub fn submit(&mut self, ticket: T, request: Request) {
        self.leader.submit(ticket, request);
    }

    /// Runs rounds until one changes nothing. Call it at least every [`Leader::TICK`].
    pub fn run(&mut self, now: Now) -> Vec<(T, Answer)> {
        let mut answers = Vec::new();
        loop {
            let round = self.leader.round(&self.state, now);
            answers.extend(round.answers);
            let Some(proposal) = round.proposal else { return answers };
            self.state.apply(&proposal).expect("the only leader's proposals are valid");
        }
    }

    pub fn restore(&mut self, backup: State) {
        self.state = backup;
        self.restart();
    }

    /// Forgets what a restart or an election does, unanswered requests included.
    pub fn restart(&mut self) {
        self.leader = Leader::new(self.leader.options.clone());
    }
}
