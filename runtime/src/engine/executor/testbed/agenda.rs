//! The testbed's clock: who acts next, and when.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Actor {
    /// A packet reaches this rank.
    Network(usize),
    Core(usize),
    /// A control interval of the power option ends, or the supervisor is due.
    Control,
}

const NEVER: u64 = u64::MAX;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Rest {
    /// It is catching up with its own clock, or it is running. Nothing calls it earlier.
    Stalled,
    InEvent,
    Idle,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct CoreState {
    due_ns: u64,
    rest: Rest,
    pub doorbell_ns: Option<u64>,
    pub speed: f64,
}

pub(crate) struct Agenda {
    pub now_ns: u64,
    /// A core's entry counts only while it matches the core's `due_ns`.
    entries: BinaryHeap<Reverse<(u64, Actor)>>,
    pub cores: Vec<CoreState>,
}

impl Agenda {
    pub fn new(speeds: impl Iterator<Item = f64>) -> Self {
        let cores: Vec<_> = speeds
            .map(|speed| CoreState { due_ns: 0, rest: Rest::Stalled, doorbell_ns: None, speed })
            .collect();
        Self {
            now_ns: 0,
            entries: (0..cores.len()).map(|core| Reverse((0, Actor::Core(core)))).collect(),
            cores,
        }
    }

    pub fn add(&mut self, at_ns: u64, actor: Actor) {
        self.entries.push(Reverse((at_ns, actor)));
    }

    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// Returns false if nobody acts before `until_ns`, so that the core can go straight on.
    pub fn put_to_rest(&mut self, core: usize, until_ns: Option<u64>, rest: Rest) -> bool {
        if let Some(until_ns) = until_ns {
            if self.entries.peek().is_none_or(|Reverse((next_ns, _))| until_ns < *next_ns) {
                self.now_ns = self.now_ns.max(until_ns);
                return false;
            }
            self.add(until_ns, Actor::Core(core));
        }
        (self.cores[core].due_ns, self.cores[core].rest) = (until_ns.unwrap_or(NEVER), rest);
        true
    }

    /// Brings the core's turn forward, if it is idle or, with `even_in_event`, running a handler.
    pub fn call(&mut self, core: usize, at_ns: u64, even_in_event: bool) {
        let state = &mut self.cores[core];
        if at_ns < state.due_ns
            && (state.rest == Rest::Idle || (even_in_event && state.rest == Rest::InEvent))
        {
            state.due_ns = at_ns;
            self.add(at_ns, Actor::Core(core));
        }
    }

    pub fn next(&mut self) -> Option<Actor> {
        loop {
            let Reverse((at_ns, actor)) = self.entries.pop()?;
            if let Actor::Core(core) = actor {
                if self.cores[core].due_ns != at_ns {
                    continue;
                }
                (self.cores[core].due_ns, self.cores[core].rest) = (NEVER, Rest::Stalled);
            }
            self.now_ns = self.now_ns.max(at_ns);
            return Some(actor);
        }
    }
}
