//! Group commit: writers that arrive during one sync share the next.

use std::collections::HashMap;

use parking_lot::{Condvar, Mutex, MutexGuard};

use super::Request;
use crate::error::{Error, ErrorKind, Result};
use crate::time::Timestamp;

/// A write's timestamp, or `None` for a replay.
pub(super) type Answer = Result<Option<Timestamp>>;

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    round_ended: Condvar,
}

#[derive(Default)]
struct State {
    /// Their tickets are the last ones handed out.
    waiting: Vec<Request>,
    next_ticket: u64,
    /// Every ticket below this has had its round.
    served: u64,
    answers: HashMap<u64, Answer>,
    has_leader: bool,
}

impl Queue {
    /// Waits for a request's answer. One waiter at a time leads: its `serve` answers all requests
    /// that are waiting, in order.
    pub fn submit(
        &self,
        request: Request,
        serve: impl FnOnce(Vec<Request>) -> Vec<Answer>,
    ) -> Answer {
        let mut state = self.state.lock();
        let ticket = state.next_ticket;
        state.next_ticket += 1;
        state.waiting.push(request);
        self.round_ended.wait_while(&mut state, |state| state.has_leader && state.served <= ticket);
        if state.served <= ticket {
            state.has_leader = true;
            let (requests, tickets) =
                (std::mem::take(&mut state.waiting), state.served..state.next_ticket);
            let round = Round { queue: self, state: &mut state, end: tickets.end };
            let answers = MutexGuard::unlocked(round.state, || serve(requests));
            round.state.answers.extend(tickets.zip(answers));
        }
        let lost = || {
            Err(Error::new(ErrorKind::MustReopen, "the thread that made this write panicked")
                .in_doubt())
        };
        state.answers.remove(&ticket).unwrap_or_else(lost)
    }
}

/// Ends a leader's round when dropped, so that not even a panic leaves the others waiting.
struct Round<'a, 'q> {
    queue: &'q Queue,
    state: &'a mut MutexGuard<'q, State>,
    end: u64,
}

impl Drop for Round<'_, '_> {
    fn drop(&mut self) {
        (self.state.served, self.state.has_leader) = (self.end, false);
        self.queue.round_ended.notify_all();
    }
}
