//! How far a worker may speculate, given the memory that is left, and what it gives up when none is.

use super::{Platform, Worker};
use crate::model::Model;

/// The bound on optimism while memory is plentiful. With its checkpoints, this much history of a
/// small model stays in the second-level cache.
pub(super) const MOST_ENTRIES: usize = 8192;

/// Above this share of the limit, nothing is kept merely because it is faster.
const TIGHT: f64 = 0.7;

/// This much history is allowed even at the limit, since with none a round commits one event.
const LEAST_BYTES: f64 = 64.0 * 1024.0;

/// After so many rounds in a row with some rank over its limit, all speculation is undone. Until then,
/// committing may be enough.
const ROUNDS_BEFORE_UNDOING: u32 = 2;

/// After so many, every state is reallocated by cloning it. That is the last resort.
const ROUNDS_BEFORE_CLONING: u32 = 5;

/// What the LP set has given up, with nothing having happened to it since.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Reclaimed {
    #[default]
    None,
    History,
    Everything,
}

#[derive(Debug, Default)]
pub(super) struct Budget {
    /// The count of executed events until which only the event at GVT runs, because the last ones
    /// had to be undone for their memory.
    throttled_until: u64,
    /// The count of executed events when the history was last compacted.
    compacted_at: u64,
    pub reclaimed: Reclaimed,
}

impl<M: Model> Worker<M> {
    /// The share of its memory limit that the fullest rank uses, as far as is known.
    #[inline]
    fn fullness(&self) -> f64 {
        self.rank.memory.fullness().max(self.last_round.fullness)
    }

    #[inline]
    pub(super) fn is_memory_tight(&self) -> bool {
        self.fullness() > TIGHT
    }

    /// While this holds, no event starts.
    #[inline]
    pub(super) fn is_over_limit(&self) -> bool {
        self.last_round.rounds_over_limit > 0 || self.rank.memory.is_over_limit()
    }

    /// Whether the history is within its share of the free memory. That share shrinks as the history
    /// grows, so even a poor estimate of its size stops it short of the limit.
    #[inline]
    fn is_within_share(&self) -> bool {
        let free = (1.0 - self.fullness()) * self.config.plan.rules.memory_limit as f64;
        (self.lps.speculative_bytes() as f64)
            < (free / (2 * self.config.map.workers()) as f64).max(LEAST_BYTES)
    }

    /// How many more events may run beyond GVT.
    #[inline]
    pub(super) fn room(&mut self) -> usize {
        self.lps.checkpoints.longest_interval = if self.is_memory_tight() { 1 } else { u16::MAX };
        if self.is_within_share() && self.lps.activity.executed >= self.budget.throttled_until {
            MOST_ENTRIES.saturating_sub(self.lps.backlog())
        } else {
            0
        }
    }

    /// Runs just before a report, the one moment at which undoing events unasked cannot cross GVT.
    pub(super) fn keep_within_memory(&mut self, platform: &mut Platform) {
        let (gvt, executed, backlog) = (self.last_round.gvt, self.lps.activity.executed, self.lps.backlog());
        if backlog > MOST_ENTRIES {
            self.lps.make_room(&gvt, MOST_ENTRIES / 2);
        } else if !self.is_within_share() && executed > self.budget.compacted_at + backlog as u64 / 4 {
            self.budget.compacted_at = executed;
            self.lps.compact(&gvt);
        }
        let rounds = self.last_round.rounds_over_limit;
        if rounds < ROUNDS_BEFORE_UNDOING {
            self.budget.reclaimed = Reclaimed::None;
        } else if self.budget.reclaimed == Reclaimed::None {
            let undone = self.lps.undo_speculation(&gvt) as u64;
            self.budget.throttled_until = self.budget.throttled_until.max(executed + undone);
            if self.lps.backlog() == 0 {
                self.lps.reclaim_history(&mut self.new_running_event(), &mut platform.fibers);
                self.budget.reclaimed = Reclaimed::History;
            }
        } else if self.budget.reclaimed == Reclaimed::History && rounds >= ROUNDS_BEFORE_CLONING {
            self.lps.reallocate_states();
            self.budget.reclaimed = Reclaimed::Everything;
        }
        if self.is_memory_tight() {
            self.lps.shrink();
            self.rank.memory.settle();
            self.rank.memory.recount();
        }
    }
}
