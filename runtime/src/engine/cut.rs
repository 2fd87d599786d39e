//! The cut: a run at rest, with every state and pending event at hand.
//!
//! Every event before some key has run, and none after it. From here a run can go on in any way,
//! on any number of workers.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::basics::error::Fault;
use crate::basics::event::{Event, Key};
use crate::engine::flight::Core;
use crate::engine::queue::Queue;
use crate::machine::containers::give_room_back;
use crate::machine::hints::advise_huge_pages;
use crate::machine::task::{discard, hushed};
use crate::model::Model;
use crate::model::statistics::Accounts;
use crate::policy::partition::Assignment;

/// One worker's LPs, in the order of their numbers, and their pending events.
pub(crate) struct Shard<M: Model> {
    pub cores: Vec<Core<M>>,
    pub queue: Queue<M::Event>,
    /// Pending events that the worker has yet to put in the queue.
    pub loose: Vec<Event<M::Event>>,
}

impl<M: Model> Default for Shard<M> {
    fn default() -> Self {
        Self::with_room(0)
    }
}

impl<M: Model> Shard<M> {
    pub fn with_room(lps: usize) -> Self {
        let cores = Vec::with_capacity(lps);
        advise_huge_pages(&cores);
        Self { cores, queue: Queue::new(), loose: Vec::new() }
    }

    /// `rate` is how many of the shard's events fall in a unit of time, if that is known.
    pub fn queue_events(&mut self, assignment: &Assignment, rate: Option<f64>) {
        if !self.loose.is_empty() {
            for Event { header, .. } in &mut self.loose {
                header.attempt = assignment.index(header.to) as u32;
            }
            self.queue = Queue::of(self.take_events(), rate);
        }
    }

    pub fn take_events(&mut self) -> Vec<Event<M::Event>> {
        let mut events = std::mem::take(&mut self.loose);
        match std::mem::replace(&mut self.queue, Queue::new()).into_events() {
            queued if events.is_empty() => return queued,
            queued => events.extend(queued),
        }
        events
    }

    /// Becomes a copy of `source`, in the buffers of an earlier one. Fails if a `Clone` panics.
    pub fn copy_from(&mut self, source: &Self) -> Result<(), Fault> {
        self.cores.drain(source.cores.len().min(self.cores.len())..).for_each(discard);
        for (copy, core) in self.cores.iter_mut().zip(&source.cores) {
            if hushed(|| copy.clone_from(core)).is_err() {
                discard(std::mem::replace(copy, hushed(|| core.clone())?));
            }
        }
        self.loose.drain(..).for_each(discard);
        self.loose.reserve_exact(source.loose.len() + source.queue.len());
        hushed(|| {
            self.cores.extend_from_slice(&source.cores[self.cores.len()..]);
            self.loose.extend_from_slice(&source.loose);
            source.queue.for_each(|event| self.loose.push(event.clone()));
        })
    }
}

/// What is still here is a copy, or was never part of the run.
impl<M: Model> Drop for Shard<M> {
    fn drop(&mut self) {
        self.cores.drain(..).for_each(discard);
        if std::mem::needs_drop::<M::Event>() {
            self.take_events().into_iter().for_each(discard);
        }
    }
}

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub committed: u64,
    /// The time of the last event.
    pub time: f64,
    /// Whether a send has fallen at or past the end time.
    pub reached_end: bool,
}

/// Headers name their receivers by LP number.
pub(crate) struct Cut<M: Model> {
    pub assignment: Arc<Assignment>,
    pub shards: Vec<Shard<M>>,
    pub mark: Mark,
    pub accounts: Accounts,
}

impl<M: Model> Cut<M> {
    /// A placeholder, with no LPs.
    pub fn empty() -> Self {
        Self::at_start(Arc::new(Assignment::blocks(0, 1)), 0.0)
    }

    /// With no shards yet.
    pub fn at_start(assignment: Arc<Assignment>, warmup: f64) -> Self {
        Self { assignment, shards: Vec::new(), mark: Mark::default(), accounts: Accounts::new(warmup) }
    }

    pub fn has_event_before(&mut self, limit: &Key) -> bool {
        self.shards.iter_mut().any(|shard| {
            shard.queue.first().is_some_and(|first| first.is_before(limit))
                || shard.loose.iter().any(|event| event.header.is_before(limit))
        })
    }

    pub fn pending(&self) -> usize {
        self.shards.iter().map(|shard| shard.queue.len() + shard.loose.len()).sum()
    }

    pub fn core(&self, lp: u32) -> &Core<M> {
        &self.shards[self.assignment.worker(lp)].cores[self.assignment.index(lp)]
    }

    /// Deals the LPs out anew. Each event goes to its receiver, wherever it was.
    pub fn regroup(&mut self, assignment: &Arc<Assignment>) {
        let mut shards: Vec<Shard<M>> = assignment.sizes().into_iter().map(Shard::with_room).collect();
        let mut counts = vec![0; shards.len()];
        for shard in &self.shards {
            let mut count = |event: &Event<M::Event>| counts[assignment.worker(event.header.to)] += 1;
            shard.loose.iter().for_each(&mut count);
            shard.queue.for_each(count);
        }
        shards.iter_mut().zip(counts).for_each(|(shard, count)| shard.loose.reserve_exact(count));
        for mut events in self.shards.iter_mut().map(Shard::take_events) {
            while let Some(event) = events.pop() {
                shards[assignment.worker(event.header.to)].loose.push(event);
                give_room_back(&mut events);
            }
        }
        self.take_cores(|lp, core| shards[assignment.worker(lp)].cores.push(core));
        shards.iter_mut().for_each(|shard| shard.cores.reverse());
        (self.assignment, self.shards) = (assignment.clone(), shards);
    }

    /// From the last LP to the first.
    fn take_cores(&mut self, mut take: impl FnMut(u32, Core<M>)) {
        for lp in (0..self.assignment.lps() as u32).rev() {
            let cores = &mut self.shards[self.assignment.worker(lp)].cores;
            cores.pop().into_iter().for_each(|core| take(lp, core));
            give_room_back(cores);
        }
    }

    /// In the order of their LPs.
    pub fn take_all_cores(&mut self) -> Vec<Core<M>> {
        let mut cores = Vec::with_capacity(self.assignment.lps());
        self.take_cores(|_, core| cores.push(core));
        cores.reverse();
        cores
    }
}
