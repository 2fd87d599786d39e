//! Jobs that are suspended or run on other threads, and what has to wait for them.

use super::{Dispatch, Store};
use crate::basics::event::{Event, Header, Key};
use crate::engine::flight::{Job, NO_CHECKPOINT};
use crate::model::Model;

/// Events of busy LPs that are set aside in order to get at later ones.
const MOST_PARKED: usize = 128;

/// What the store needs from whoever runs its jobs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Request {
    /// The LP's jobs from this key on are doomed.
    Squash { slot: u32, from: Key },
    /// The LP is due a checkpoint, so its pipeline has to run empty.
    Bubble { slot: u32 },
}

struct Deferred {
    slot: u32,
    from: Key,
    culprit: Option<u32>,
}

pub(super) struct Flights<E> {
    jobs: Vec<Header>,
    parked: Vec<Event<E>>,
    deferred: Vec<Deferred>,
    requests: Vec<Request>,
    /// LPs that take no event until all their jobs have landed.
    draining: Vec<u32>,
}

impl<E> Flights<E> {
    pub fn new() -> Self {
        let (jobs, parked, deferred, requests, draining) = Default::default();
        Self { jobs, parked, deferred, requests, draining }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.jobs.len()
    }

    /// The earliest event or rollback, in flight or waiting, of the LPs whose slots are `wanted`.
    pub fn earliest(&self, wanted: impl Fn(u32) -> bool) -> Key {
        let events = self
            .jobs
            .iter()
            .chain(self.parked.iter().map(|event| &event.header))
            .map(|event| (event.to, event.key()));
        let all = events.chain(self.deferred.iter().map(|rollback| (rollback.slot, rollback.from)));
        all.filter(|&(slot, _)| wanted(slot)).map(|(_, key)| key).min().unwrap_or(Key::NEVER)
    }

    pub fn jobs(&self) -> &[Header] {
        &self.jobs
    }

    fn latest_of(&self, slot: u32) -> Option<Key> {
        self.jobs.iter().filter(|job| job.to == slot).map(Header::key).max()
    }
}

impl<M: Model> Store<M> {
    /// Lets an LP have several jobs at once.
    pub fn allow_pipelining(&mut self) {
        self.table.allow_pipelining();
    }

    /// Notes a job that will not be finished before the store is used again.
    /// Returns true if it is its LP's only one.
    pub fn take_off(&mut self, job: &Header) -> bool {
        let is_alone = self.flights.latest_of(job.to).is_none();
        self.flights.jobs.push(*job);
        is_alone
    }

    /// Called once such a job has been finished or retracted.
    pub fn land(&mut self, job: &Header, was_retracted: bool) {
        self.flights.jobs.retain(|other| other != job);
        if was_retracted || self.table.lp(job.to).is_stale() {
            self.drain_lp(job.to);
        }
        self.release_if_idle(job.to);
    }

    pub fn earliest_in_flight(&self, wanted: impl Fn(u32) -> bool) -> Key {
        self.flights.earliest(wanted)
    }

    /// Keeps new events from the LP until `unblock`.
    pub fn block(&mut self, slot: u32) {
        self.table.lp(slot).block();
    }

    pub fn unblock(&mut self, slot: u32) {
        self.table.lp(slot).unblock();
        self.release_if_idle(slot);
    }

    #[inline]
    pub fn next_request(&mut self) -> Option<Request> {
        self.flights.requests.pop()
    }

    /// Returns false if the LP was draining already.
    fn drain_lp(&mut self, slot: u32) -> bool {
        let is_new = !self.flights.draining.contains(&slot);
        if is_new {
            self.flights.draining.push(slot);
        }
        is_new
    }

    fn release_if_idle(&mut self, slot: u32) {
        if self.table.lp(slot).is_busy() {
            return;
        }
        self.flights.draining.retain(|&other| other != slot);
        self.flights
            .requests
            .retain(|(Request::Squash { slot: other, .. } | Request::Bubble { slot: other })| *other != slot);
        for event in self.flights.parked.extract_if(.., |event| event.header.to == slot) {
            self.queue.push(event);
        }
        while let Some(index) = self.flights.deferred.iter().position(|rollback| rollback.slot == slot) {
            let rollback = self.flights.deferred.swap_remove(index);
            self.roll_back(slot, rollback.from, rollback.culprit);
        }
    }

    pub(super) fn defer_rollback(&mut self, slot: u32, from: Key, culprit: Option<u32>) {
        let last_executed =
            self.history.get(self.table.lp(slot).last_entry.get()).map(|last| last.header.key());
        if self.flights.latest_of(slot).max(last_executed) >= Some(from) {
            self.drain_lp(slot);
            self.flights.deferred.push(Deferred { slot, from, culprit });
            self.flights.requests.push(Request::Squash { slot, from });
        }
    }

    /// As `examine`, for an LP that has a job in flight or is blocked.
    pub(super) fn meet_busy_lp(&mut self, event: Event<M::Event>, job: &mut Job<M>) -> Dispatch {
        let (header, lp) = (event.header, self.table.lp(event.header.to));
        let (slot, latest) = (header.to, self.flights.latest_of(header.to));
        let can_follow = lp.is_pipelined() && !lp.is_blocked() && !self.flights.draining.contains(&slot);
        let is_straggler = latest > Some(header.key());
        if is_straggler {
            self.defer_rollback(slot, header.key(), Some(header.sender));
        } else if can_follow && lp.countdown.get() > 0 {
            return self.load(event, NO_CHECKPOINT, job);
        } else if self.flights.parked.len() >= MOST_PARKED {
            self.queue.push(event);
            return Dispatch::Nothing;
        } else if self.drain_lp(slot) && can_follow {
            self.flights.requests.push(Request::Bubble { slot });
        }
        self.flights.parked.push(event);
        Dispatch::Again
    }
}
