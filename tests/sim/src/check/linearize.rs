//! Searches for an order of one object's calls that explains every answer.
//!
//! The order must respect real time, and the order in which each client submitted its writes and plain reads.
//! A fenced client's writes must also come before the plain reads of any client that knew of the fence.

use std::collections::BTreeMap;
use std::fmt::Write;

use super::history::{Act, Call};
use super::judge::{Judge, State, is_plain_read};
use crate::model::Object;
use crate::trace::Short;

/// Versions in the answers guide the search, so a history that has an order needs a small part of this,
/// unless it has a run of writes whose outcome is unknown.
const MAX_POSITIONS: usize = 2_000_000;

/// Which calls have taken effect, and the state that they left.
#[derive(Clone, Default)]
struct Position {
    /// Every call before this index has, and also those in `ahead`.
    first_open: usize,
    ahead: Vec<usize>,
    state: State,
}

impl Position {
    fn close(&mut self, index: usize) {
        self.ahead.insert(self.ahead.partition_point(|other| *other < index), index);
        while self.ahead.first() == Some(&self.first_open) {
            self.ahead.remove(0);
            self.first_open += 1;
        }
    }

    fn is_open(&self, index: usize) -> bool {
        index >= self.first_open && self.ahead.binary_search(&index).is_err()
    }

    fn progress(&self) -> usize {
        self.first_open + self.ahead.len()
    }
}

struct Search<'a> {
    judge: &'a Judge<'a>,
    /// In the order that they began.
    calls: Vec<&'a Call>,
    /// The calls that each must follow, even where they overlap it in time.
    follows: Vec<Vec<usize>>,
    observes: Vec<bool>,
}

/// Returns the object's last state, or a report on the furthest that any order got.
pub fn linearize(judge: &Judge, calls: &[Call]) -> Result<Object, String> {
    let search = Search::new(judge, calls);
    // Among many writes whose outcome is unknown, a wrong first guess can use up all the positions. Any order that
    // is found proves the history right, so a search that gives up starts again from the other guess.
    match explore(&search, FirstGuess::InOrderOfCalls) {
        Err(Failure { gave_up: true, .. }) => explore(&search, FirstGuess::NothingChanged),
        outcome => outcome,
    }
    .map_err(|Failure { gave_up, report }| match gave_up {
        true => format!("the search gave up, so there may be one; {report}"),
        false => report,
    })
}

/// Which of the possible next writes the search tries first.
#[derive(Clone, Copy)]
enum FirstGuess {
    InOrderOfCalls,
    NothingChanged,
}

struct Failure {
    gave_up: bool,
    report: String,
}

fn explore(search: &Search, first_guess: FirstGuess) -> Result<Object, Failure> {
    let Search { judge, calls, .. } = search;
    let mut stack = vec![Position::default()];
    let mut seen: BTreeMap<(usize, Vec<usize>), Vec<State>> = BTreeMap::new();
    let mut furthest = Position::default();
    for _ in 0..MAX_POSITIONS {
        let Some(mut position) = stack.pop() else { break };
        search.take_observers(&mut position);
        if position.first_open == calls.len() {
            return Ok(position.state.object);
        }
        if position.progress() >= furthest.progress() {
            furthest = position.clone();
        }
        if search
            .ready(&position)
            .into_iter()
            .any(|index| judge.is_too_late(&position.state, search.calls[index]))
        {
            continue;
        }
        let states = seen.entry((position.first_open, position.ahead.clone())).or_default();
        if states.contains(&position.state) {
            continue;
        }
        states.push(position.state.clone());
        // The last that is pushed is tried first.
        let mut moves = search.moves(&position);
        match first_guess {
            FirstGuess::InOrderOfCalls => moves.reverse(),
            FirstGuess::NothingChanged => moves.sort_by_key(|next| next.state == position.state),
        }
        stack.extend(moves);
    }
    Err(Failure { gave_up: !stack.is_empty(), report: search.report(&furthest) })
}

/// A call follows its client's last write. A write also follows the plain reads before it, unless they were resent.
fn predecessors(judge: &Judge, calls: &[&Call]) -> Vec<Vec<usize>> {
    let is_acknowledged =
        |call: &Call| matches!(&call.act, Act::Request { reply, .. } if reply.error.is_none());
    let writes = calls.iter().enumerate().filter(|(_, call)| judge.is_write(call) && is_acknowledged(call));
    let last_acknowledged = BTreeMap::from_iter(writes.map(|(index, call)| (call.id.client, index)));
    let (mut last_writes, mut reads) = (BTreeMap::new(), BTreeMap::<_, Vec<usize>>::new());
    let of_call = |(index, call): (usize, &&Call)| {
        let (client, mut earlier) = (call.id.client, Vec::new());
        if judge.is_write(call) {
            earlier.extend(last_writes.insert(client, index));
            earlier.extend(reads.remove(&client).unwrap_or_default());
        } else if let Act::Request { request, resent, .. } = &call.act
            && is_plain_read(request)
            && is_acknowledged(call)
        {
            earlier.extend(last_writes.get(&client));
            let fenced = last_acknowledged
                .iter()
                .filter(|(writer, _)| judge.is_fenced(**writer, *call.epochs.start()));
            earlier.extend(fenced.map(|(_, write)| write));
            reads.entry(client).or_default().extend((!resent).then_some(index));
        }
        earlier
    };
    calls.iter().enumerate().map(of_call).collect()
}

impl<'a> Search<'a> {
    fn new(judge: &'a Judge, calls: &'a [Call]) -> Self {
        let mut calls: Vec<&Call> = calls.iter().collect();
        calls.sort_by_key(|call| call.began);
        let follows = predecessors(judge, &calls);
        let observes = calls.iter().map(|call| judge.only_observes(call)).collect();
        Self { judge, calls, follows, observes }
    }

    /// The calls that no open call must precede.
    fn ready(&self, position: &Position) -> Vec<usize> {
        let mut ready = Vec::new();
        let mut first_end = u64::MAX;
        for index in (position.first_open..self.calls.len()).filter(|index| position.is_open(*index)) {
            if self.calls[index].began > first_end {
                break;
            }
            first_end = first_end.min(self.calls[index].ended);
            if self.follows[index].iter().all(|earlier| !position.is_open(*earlier)) {
                ready.push(index);
            }
        }
        ready
    }

    /// A call that changes nothing and fits now can go now: no order gains by its waiting.
    fn take_observers(&self, position: &mut Position) {
        let mut misfits = Vec::new();
        while let Some(index) =
            self.ready(position).into_iter().find(|index| self.observes[*index] && !misfits.contains(index))
        {
            if self.judge.successors(&position.state, self.calls[index]).is_empty() {
                misfits.push(index);
            } else {
                position.close(index);
            }
        }
    }

    /// The positions that one more write leads to.
    fn moves(&self, position: &Position) -> Vec<Position> {
        let version = |index: &usize| match &self.calls[*index].act {
            Act::Request { reply, .. } if reply.error.is_none() => reply.version,
            _ => 0,
        };
        let mut writes = self.ready(position);
        writes.retain(|index| !self.observes[*index]);
        // Versions only grow, so of the writes that were told one, the lowest must be next.
        let lowest = writes.iter().map(version).filter(|version| *version > 0).min();
        writes.retain(|index| version(index) == 0 || Some(version(index)) == lowest);

        let Position { first_open, ahead, state } = position;
        let mut moves = Vec::new();
        for index in writes {
            for next in self.judge.successors(state, self.calls[index]) {
                if next.object.seq == state.object.seq || self.objection(position, &next).is_none() {
                    let mut position =
                        Position { first_open: *first_open, ahead: ahead.clone(), state: next };
                    position.close(index);
                    moves.push(position);
                }
            }
        }
        moves
    }

    /// An open call that contradicts a state's clones. Which write was the first after a snapshot can be a
    /// guess, and a wrong one would else show only after every later guess had been multiplied by it.
    fn objection(&self, position: &Position, state: &State) -> Option<&Call> {
        let open = (position.first_open..self.calls.len()).filter(|index| position.is_open(*index));
        let open = Vec::from_iter(open.map(|index| self.calls[index]));
        let follows_rollback =
            |read| open.iter().any(|it| self.judge.rollback_can_never_fit(state, it, read));
        open.iter().copied().find(|call| self.judge.can_never_fit(state, call) || follows_rollback(call))
    }

    fn report(&self, position: &Position) -> String {
        let mut text = String::from("the last calls that fit:\n");
        let closed =
            (position.first_open.saturating_sub(8)..position.first_open).chain(position.ahead.clone());
        for index in closed {
            let _ = writeln!(text, "  {}", self.calls[index]);
        }
        let _ = writeln!(text, "they leave {}\nwhich fits none of:", Short(&position.state.object));
        for call in self.ready(position).into_iter().map(|index| self.calls[index]) {
            let expected = self.judge.expectation(&position.state, call);
            let _ = writeln!(text, "  {call}\n    the model says {}", Short(&expected));
            for next in self.judge.successors(&position.state, call) {
                if let Some(later) = self.objection(position, &next) {
                    let _ = writeln!(text, "    and the clone that this makes does not fit {later}");
                }
            }
        }
        text
    }
}
