//! The cut: a run at rest, with every state and pending event at hand.
//!
//! Every event before some key has run, and none after it. From here a run can be saved, or go on in any mode and
//! on any number of workers.

use std::ops::Range;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::observer::Observer;
use super::regroup::move_states;
use super::shard::{AnyShard, Shard};
use super::step_clock::StepClock;
use crate::basics::error::Error;
use crate::basics::event::Key;
use crate::comm::Communicator;
use crate::model::Model;
use crate::model::statistics::{Accumulators, Scope};
use crate::policy::partition::LpMap;

/// How far a run has come.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub(crate) struct Position {
    pub committed: u64,
    /// The time of the last event.
    pub time: f64,
    /// Whether a send has fallen at or past the end time.
    pub reached_end: bool,
}

impl Position {
    /// Adds the progress of a later epoch, or of other workers.
    #[must_use]
    pub fn merge(mut self, other: Self) -> Self {
        self.committed += other.committed;
        self.time = self.time.max(other.time);
        self.reached_end |= other.reached_end;
        self
    }
}

/// This process's part of the cut. The positions and accumulators of all processes add up to the run's.
pub(crate) struct Cut {
    pub map: Arc<LpMap>,
    /// The ranks that this process runs, and a shard for each of their workers.
    pub ranks: Range<usize>,
    pub shards: Vec<Box<dyn AnyShard>>,
    pub position: Position,
    pub accumulators: Accumulators,
    pub steps: StepClock,
    pub is_stopped: bool,
}

/// Checkpoint and restart, as an executor sees them.
pub(crate) trait Restart: Send {
    /// Fills a cut that has no shards yet from the saved run, with shards of the type of `empty`. Returns false if
    /// the run is not a resumed one.
    fn load(&self, cut: &mut Cut, empty: &dyn AnyShard) -> Result<bool, Error>;

    /// Every rank calls this at the first cut after the observer's deadline, `seconds` into the run. On rank 0 it sets the next
    /// deadline, or returns false if the run is to end here.
    fn save(&mut self, cut: &Cut, comm: &dyn Communicator, observer: &mut Observer, seconds: f64) -> bool;
}

impl Cut {
    /// The start of a run, with no shards yet.
    pub fn new(map: Arc<LpMap>, ranks: Range<usize>, scope: &Scope) -> Self {
        let accumulators = Accumulators::new(scope);
        Self {
            map,
            ranks,
            shards: vec![],
            position: Position::default(),
            accumulators,
            steps: StepClock::START,
            is_stopped: false,
        }
    }

    /// Adds what the next worker leaves at the end of `init` or of an epoch.
    pub fn push(&mut self, shard: Option<Box<dyn AnyShard>>, position: Position, accumulators: Accumulators) {
        self.shards.extend(shard);
        self.position = self.position.merge(position);
        self.accumulators.append(accumulators);
    }

    pub fn workers(&self) -> Range<usize> {
        self.map.workers_of(&self.ranks)
    }

    /// The shard that has `lp`, if this process has it.
    pub fn shard_of(&mut self, lp: u32) -> Option<&mut dyn AnyShard> {
        let place = self.map.worker(lp).checked_sub(self.workers().start)?;
        self.shards.get_mut(place).map(|shard| &mut **shard)
    }

    pub fn has_event_before(&mut self, limit: &Key) -> bool {
        self.shards.iter_mut().any(|shard| shard.has_event_before(limit))
    }

    pub fn pending(&self) -> usize {
        self.shards.iter().map(|shard| shard.pending()).sum()
    }

    /// The states of this process's LPs, in order.
    pub fn take_states<M: Model>(&mut self) -> Vec<M::State> {
        let lp_states = std::mem::take(&mut Shard::<M>::of(&mut *self.join_states()).lp_states);
        // Collecting reuses the memory, so the states are never there twice.
        let mut states: Vec<M::State> = lp_states.into_iter().map(|lp_state| lp_state.state).collect();
        states.shrink_to_fit();
        states
    }

    fn join_states(&mut self) -> Box<dyn AnyShard> {
        self.shards.iter_mut().for_each(|shard| shard.drop_events());
        if self.shards.len() == 1 {
            return self.shards.remove(0);
        }
        let workers = self.workers();
        let mut all = vec![self.shards[0].new_empty(self.map.lps_of(workers.clone()).count(), 0)];
        // From the last LP to the first, so that the old shards can shrink as the new one fills.
        let mut steps =
            self.map.lps_of(workers.clone()).rev().map(|lp| (self.map.worker(lp) - workers.start, 0));
        move_states(&mut self.shards, &mut all, &mut steps);
        all[0].reverse_states();
        all.remove(0)
    }
}
