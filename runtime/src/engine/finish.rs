//! What an executor gives back, and the outcome that the ranks make of it.

use super::cut::{Cut, Position};
use super::observer::Observer;
use crate::basics::error::{Error, NameOf};
use crate::basics::settings::Settings;
use crate::basics::stats::Stats;
use crate::comm::Communicator;
use crate::model::execution::Execution;
use crate::model::insight::Insight;
use crate::model::outcome::{EndReason, Outcome};
use crate::model::statistics::Accumulators;

/// The figures are the whole job's on rank 0, and mean nothing elsewhere.
pub(crate) struct Finish {
    pub cut: Cut,
    pub is_interrupted: bool,
    pub observer: Observer,
    /// The events that committed are left to the cut, so `executed` has only those that were undone.
    pub stats: Stats,
    pub execution: Execution,
    /// Its timeline is still with the observer.
    pub insight: Insight,
}

impl Finish {
    /// Every rank calls this. The outcome has no states. Other ranks get only its ending, time and count of events.
    pub fn into_outcome(
        mut self,
        comm: &dyn Communicator,
        settings: &Settings,
        is_resumed: bool,
        name_of: &NameOf,
    ) -> Result<(Outcome<()>, Cut), Error> {
        let cut = &mut self.cut;
        let mut own = cut.position;
        own.reached_end |= cut.steps.next.is_finite() || cut.shards.iter().any(|shard| shard.has_future());
        let position = comm.all_reduce("final time", Ok(own), Position::merge, Ok)?;
        let has_end = settings.until.is_finite();
        let end_reason = match () {
            _ if self.is_interrupted => EndReason::Interrupted,
            _ if cut.is_stopped => EndReason::Stopped,
            // An event with an infinite delay never comes.
            _ if position.reached_end && has_end => EndReason::EndTime,
            _ => EndReason::Drained,
        };
        let time = if end_reason == EndReason::EndTime { settings.until } else { position.time };
        let is_extended = settings.averages_to_end && has_end && end_reason == EndReason::Drained;
        let span_end = if is_extended { settings.until } else { time };

        // Levels that are finished in their own rank take no room on rank 0. In a resumed run it has their start.
        let mut accumulators = std::mem::take(&mut cut.accumulators);
        if !is_resumed {
            accumulators.finish_levels(span_end);
        }
        let merge = |mut all: Accumulators, other: Accumulators| {
            all.append(other);
            all
        };
        let accumulators = comm.reduce("statistics", accumulators, merge)?.unwrap_or_default();
        let statistics = accumulators.close(span_end, name_of);
        self.insight.findings.emitted = self.observer.emitted;
        let written = self.observer.write_series(&statistics);

        let mut insight = self.observer.timeline.map(|timeline| Insight { timeline, ..self.insight });
        insight.iter_mut().for_each(|insight| insight.name_lps(name_of));
        let committed = position.committed;
        let outcome = Outcome {
            states: Vec::new(),
            output: self.observer.output,
            end_reason,
            time,
            statistics,
            stats: Stats { committed, executed: committed + self.stats.executed, ..self.stats },
            execution: self.execution,
            saved: written.map(|()| None).map_err(|error| error.to_string()),
            insight,
        };
        Ok((outcome, self.cut))
    }
}
