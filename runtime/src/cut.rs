//! The cut: a run at rest, with every state and pending event at hand.
//!
//! Every event before some key has run, and none after it. From here a run can go on in any way,
//! on any number of workers.

use std::sync::Arc;

use crate::event::Event;
use crate::hardware::advise_huge_pages;
use crate::job::Core;
use crate::model::Model;
use crate::partition::Assignment;
use crate::queue::Queue;

/// One worker's LPs, in the order of their numbers, and their pending events.
pub(crate) struct Shard<M: Model> {
    pub cores: Vec<Core<M::State>>,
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

    /// Becomes a copy of `source`, in the buffers of an earlier one.
    pub fn copy_from(&mut self, source: &Self) {
        self.cores.clone_from(&source.cores);
        self.loose.clone_from(&source.loose);
        self.loose.reserve_exact(source.queue.len());
        source.queue.for_each(|event| self.loose.push(event.clone()));
    }
}

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default)]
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
}

impl<M: Model> Cut<M> {
    /// A placeholder, with no LPs.
    pub fn empty() -> Self {
        Self { assignment: Arc::new(Assignment::blocks(0, 1)), shards: Vec::new(), mark: Mark::default() }
    }

    pub fn pending(&self) -> usize {
        self.shards.iter().map(|shard| shard.queue.len() + shard.loose.len()).sum()
    }

    pub fn core(&self, lp: u32) -> &Core<M::State> {
        &self.shards[self.assignment.worker(lp)].cores[self.assignment.index(lp)]
    }

    /// Deals the LPs out anew. Each event goes to its receiver, wherever it was.
    pub fn regroup(&mut self, assignment: &Arc<Assignment>) {
        let mut shards: Vec<Shard<M>> = assignment.sizes().into_iter().map(Shard::with_room).collect();
        let (parts, mut counts): (Vec<_>, _) =
            (self.shards.iter_mut().map(Shard::take_events).collect(), vec![0; shards.len()]);
        parts.iter().flatten().for_each(|event| counts[assignment.worker(event.header.to)] += 1);
        shards.iter_mut().zip(counts).for_each(|(shard, count)| shard.loose.reserve_exact(count));
        for event in parts.into_iter().flatten() {
            shards[assignment.worker(event.header.to)].loose.push(event);
        }
        for (lp, core) in (0..).zip(self.take_cores()) {
            shards[assignment.worker(lp)].cores.push(core);
        }
        (self.assignment, self.shards) = (assignment.clone(), shards);
    }

    /// In the order of the LPs' numbers.
    fn take_cores(&mut self) -> impl Iterator<Item = Core<M::State>> + use<M> {
        let mut shards: Vec<_> = self.shards.drain(..).map(|shard| shard.cores.into_iter()).collect();
        let assignment = self.assignment.clone();
        (0..assignment.lps() as u32).filter_map(move |lp| shards[assignment.worker(lp)].next())
    }

    pub fn take_states(&mut self) -> Vec<M::State> {
        let mut states = Vec::with_capacity(self.assignment.lps());
        states.extend(self.take_cores().map(|core| core.state));
        states
    }
}
