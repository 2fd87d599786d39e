//! The leader's measurements across epochs: for the strategy as the run goes, and for the outcome.

use std::sync::Arc;

use super::{Leader, RunClock};
use crate::engine::cut::Position;
use crate::machine::affinity::{ThreadId, run_delay_ns};
use crate::model::execution::{Execution, Mode};
use crate::model::insight::Findings;
use crate::policy::partition::LpMap;
use crate::strategy::{ANALYSIS_NS_PER_EVENT, Configuration, EpochPlan, Measurement, Situation, Throughput};
use crate::timewarp::rank::Layout;

/// This many threads stand for all when their delays are read, since each takes a system call.
const THREADS_READ: usize = 16;

/// An epoch's overhead is believed to rise only by this factor and this time at once, since the first epoch and a
/// disturbed one take much longer.
const MOST_OVERHEAD_GROWTH: f64 = 1.5;
const LEAST_OVERHEAD_GROWTH_NS: f64 = 5e4;

/// What a change of map takes one core for so many LPs and events, until it has been measured.
pub fn remap_estimate_ns(items: usize) -> f64 {
    const ITEM_NS: f64 = 20.0;
    ITEM_NS * items as f64
}

#[derive(Default)]
pub(crate) struct RunMeter {
    pub execution: Execution,
    pub findings: Findings,
    /// The events of the saved run that this one resumes.
    resumed: u64,
    /// The workers' threads, with the time for which each has waited for a CPU.
    threads: Vec<(ThreadId, u64)>,
    /// Where the run was when the last interval ended: on its clock, and in the model.
    pub closed_ns: u64,
    position: Position,
    configuration: Option<Configuration>,
    /// The last map of several workers.
    map: Option<Arc<LpMap>>,
    /// Events in a unit of simulated time.
    pub density: Option<f64>,
    /// What these last took: a change of map, and beginning and ending an epoch.
    pub remap_ns: Option<u64>,
    epoch_ns: f64,
    /// All the time so far that went into analysing surveys and choosing.
    analysis_ns: f64,
    pub modelled_analysis_ns: f64,
}

impl RunMeter {
    pub fn begin(&mut self, threads: Vec<ThreadId>, position: Position) {
        self.position = position;
        self.resumed = position.committed;
        self.threads =
            threads.into_iter().take(THREADS_READ).map(|thread| (thread, run_delay_ns(thread))).collect();
    }

    pub fn since_start(&self, committed: u64) -> u64 {
        committed.saturating_sub(self.resumed)
    }

    /// Notes what beginning and ending an epoch of windows took, apart from its checkpoint.
    pub fn record_overhead(&mut self, ns: f64) {
        if self.configuration.is_some() {
            self.epoch_ns = ns.max(0.0).min(MOST_OVERHEAD_GROWTH * self.epoch_ns + LEAST_OVERHEAD_GROWTH_NS);
        }
    }

    /// Estimates for how long the workers of `map` have waited for a CPU since the last call, in all.
    fn run_delay_ns(&mut self, map: &LpMap) -> f64 {
        let read = map.workers_in_a_rank().min(THREADS_READ);
        let delay_of = |(thread, last): &mut (ThreadId, u64)| {
            let delay_ns = run_delay_ns(*thread);
            delay_ns.saturating_sub(std::mem::replace(last, delay_ns)) as f64
        };
        self.threads.iter_mut().take(read).map(delay_of).sum::<f64>() * map.workers() as f64 / read as f64
    }
}

impl Leader {
    /// Counts the time since the last interval ended for the present plan, and returns what got done in it.
    pub fn close_interval(&mut self, position: Position, now_ns: u64) -> Throughput {
        self.pause = None;
        let Self { meter, limits, plan: EpochPlan { mode, map, .. }, .. } = self;
        let workers = map.workers();
        let configuration = Configuration { mode: *mode, workers };
        let ns = now_ns - std::mem::replace(&mut meter.closed_ns, now_ns);
        let before = std::mem::replace(&mut meter.position, position);
        let events = position.committed as f64 - before.committed as f64;
        let layout = Layout::new(&self.run.settings, map.workers_in_a_rank());
        let cores = if *mode == Mode::TimeWarp { layout.cores * limits.ranks } else { workers };
        meter.execution.add(*mode, cores, ns, events as i64);
        let previous = meter.configuration.replace(configuration);
        meter.execution.switches += u64::from(previous.is_some_and(|previous| previous != configuration));
        if workers > 1 && meter.map.as_ref() != Some(map) {
            let last = meter.map.replace(map.clone()).filter(|last| last.workers() == workers);
            meter.execution.moved_lps +=
                last.unwrap_or_else(|| limits.first_map(workers)).distance(map) as u64;
        }
        let density = events / (position.time - before.time);
        meter.density =
            Some(density).filter(|density| density.is_finite() && *density > 0.0).or(meter.density);
        Throughput { ns: ns as f64, events: events.max(0.0), useful_ns: 0.0 }
    }

    /// Tells the strategy what came of its plan, which has got `beyond` the last cut, and returns its next.
    pub fn next_plan(&mut self, measured: Measurement, beyond: Position, now: RunClock) -> EpochPlan {
        let now_ns = now();
        let position = self.position.merge(beyond);
        let surveyed = measured.survey.as_ref().map_or(0, |survey| survey.steps.len());
        if let Some(survey) = measured.survey.as_ref().filter(|_| self.run.settings.recording.report) {
            survey.add_to(&mut self.meter.findings);
        }
        let whole = self.close_interval(position, now_ns);
        let steady = measured.steady.less_delay(self.meter.run_delay_ns(&self.plan.map) / whole.ns.max(1.0));
        let events_left =
            self.meter.density.map(|density| (self.run.settings.until - position.time) * density);
        let remaining_ns = events_left.map(|events| events * steady.ns / steady.events.max(1.0));
        let remaining_ns = remaining_ns.filter(|ns| ns.is_finite());
        let RunMeter { epoch_ns, analysis_ns, .. } = self.meter;
        let situation = Situation { now_ns, remaining_ns, epoch_ns, analysis_ns, ..self.situation };
        self.strategy.record(Measurement { whole, steady, situation, ..measured });
        let next = self.strategy.next();
        let modelled_ns = ANALYSIS_NS_PER_EVENT * surveyed as f64;
        self.meter.analysis_ns += (now() - now_ns) as f64 + modelled_ns;
        self.meter.modelled_analysis_ns += modelled_ns;
        next
    }
}
