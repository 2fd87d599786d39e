//! A process's part in an epoch of windows, which also serve the sequential and lock-step modes.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use super::Coordinator;
use super::global_checkpoint::GlobalCheckpoint;
use super::leader::EpochEnd;
use super::step::{CheckpointAction, EpochStats, WindowStep};
use crate::basics::error::Error;
use crate::basics::sharing::lock;
use crate::conservative::{Ending, WindowEpoch, WindowWatchdog, WindowWorker};
use crate::engine::cut::Cut;
use crate::engine::shard::AnyShard;
use crate::host::{Signals, erased};
use crate::machine::spin::clock_ns;
use crate::policy::survey::Survey;

/// Saving is timed on up to this many states, or fewer once they have taken so long.
const MOST_TIMED_STATES: usize = 8;
const ENOUGH_TIMING_NS: f64 = 200_000.0;

/// A save this quick is timed in a run of copies, since the clock varies by more than one may take.
const QUICK_SAVE_NS: f64 = 2000.0;
const QUICK_SAVE_COPIES: u32 = 16;

/// Saving is timed again once the run is twice as old, and older by so many saves, which keeps the cost under 1%.
const TIMING_PERIOD_SAVES: u64 = 1000;

impl Coordinator<'_> {
    pub fn run_windows(&mut self, step: WindowStep, stats: &mut EpochStats) -> Result<EpochEnd, Error> {
        let start_ns = self.host.now();
        let epochs = self.window_epochs(&step)?;
        if step.checkpoint == CheckpointAction::Take {
            // The workers copy the shards.
            let mut cut = Cut::new(self.cut.map.clone(), self.cut.ranks.clone(), &self.plan.scope);
            (cut.position, cut.steps) = (self.cut.position, self.cut.steps);
            cut.accumulators = self.cut.accumulators.clone();
            self.checkpoint = Some(GlobalCheckpoint { cut, taken_ns: start_ns });
        }
        self.memory.settle();
        let checkpoint_ns = self.checkpoint.as_ref().map_or(0, |checkpoint| checkpoint.taken_ns);
        let mut watchdog = WindowWatchdog::new(start_ns, checkpoint_ns, step.event_ns, step.aborts);
        let mut supervise = |signals: &mut dyn Signals| match self.plan.is_modelled() {
            true => u64::MAX,
            false => watchdog.poll(&epochs[0], self.observer.interrupt.load(Relaxed), signals),
        };
        self.host.run(&erased(&epochs), self.cut.map.workers_in_a_rank(), &mut supervise)?;

        let mut controller = Box::new(std::mem::take(&mut *lock(&epochs[0].controller)));
        let no_end = || Error::System("internal error: an epoch had no end".into());
        let ending = controller.ending.take().ok_or_else(no_end)?;
        if self.comm.is_root() {
            self.observer = std::mem::take(&mut controller.observer);
        }
        for (index, worker) in epochs.iter().flat_map(|epoch| &epoch.workers).enumerate() {
            let mut worker = std::mem::take(&mut *lock(worker));
            self.statistics.count_windows(index, &mut worker, step.is_replay);
            self.has_leaked |= worker.has_leaked;
            self.cut.push(worker.shard, worker.position, worker.accumulators);
            if let (Some(checkpoint), Some(shard)) = (&mut self.checkpoint, worker.checkpoint) {
                checkpoint.cut.shards.push(shard);
                stats.checkpoint_ns = stats.checkpoint_ns.max(Some(worker.spent.saving as u64));
            }
            stats.loads.push(worker.spent.handlers);
            stats.surveys.extend(worker.survey);
            // Only the rank where a failure arose has its backtrace.
            if let (Ending::Failed(error), Some(own)) = (&ending, worker.failure)
                && own.to_string() == error.to_string()
            {
                stats.failure = Some(own);
            }
        }
        self.cut.position.time = self.cut.position.time.max(controller.reached.time());
        if matches!(ending, Ending::Cut) {
            self.time_saving(&stats.surveys);
        }
        let overhead_ns = (self.host.now() - start_ns) as f64 - controller.whole.ns;
        Ok(EpochEnd::Windows { ending, controller, overhead_ns })
    }

    /// Makes the epoch of each of this process's ranks, whose workers take the cut's shards.
    fn window_epochs(&mut self, step: &WindowStep) -> Result<Vec<Arc<WindowEpoch>>, Error> {
        let mut links = self.comm.links(self.extensions.packer).into_iter();
        let takes_checkpoint = step.checkpoint == CheckpointAction::Take;
        // A new checkpoint reuses the buffers of the old one, under the present map.
        let mut buffers = Vec::new();
        match self.checkpoint.take_if(|_| step.checkpoint != CheckpointAction::Keep) {
            _ if !takes_checkpoint => {}
            None => buffers = self.cut.shards.iter().map(|shard| shard.new_empty(0, 0)).collect(),
            Some(GlobalCheckpoint { cut, .. }) if cut.map == self.cut.map => buffers = cut.shards,
            Some(GlobalCheckpoint { cut, .. }) => {
                buffers = self.regroup(cut.shards, [cut.map, self.cut.map.clone()], false)?;
            }
        }
        let mut buffers = buffers.into_iter();
        let relocates = takes_checkpoint && self.wants_relocation();
        let worker = |(index, shard)| WindowWorker {
            shard: Some(shard),
            checkpoint: buffers.next(),
            relocates,
            span_room: self.statistics.span_room(index),
            ..WindowWorker::default()
        };
        let mut workers = Vec::from_iter(self.cut.shards.drain(..).enumerate().map(worker)).into_iter();
        let each = self.cut.map.workers_in_a_rank();
        let ranks = self.comm.own_ranks();
        let epoch = |rank: usize| {
            let shared = (self.plan.clone(), self.cut.map.clone(), self.memory.clone());
            let workers = workers.by_ref().take(each).collect();
            let inboxes = self.lps.conservative(each);
            let observer = self.lend_observer(rank);
            Arc::new(WindowEpoch::new(shared, step.config, workers, inboxes, observer, links.next()))
        };
        Ok(ranks.map(epoch).collect())
    }

    /// Measures what it takes to save the state of a surveyed LP, unless that was done lately.
    fn time_saving(&mut self, surveys: &[Survey]) {
        let now_ns = self.host.now();
        let is_known =
            |(timed_ns, save_ns): (u64, f64)| now_ns < 2 * timed_ns + TIMING_PERIOD_SAVES * save_ns as u64;
        let steps = surveys.iter().map(|survey| survey.steps.len()).sum::<usize>();
        if steps == 0 || self.save_timing.is_some_and(is_known) || !self.has_room() {
            return;
        }
        let mut times_ns = Vec::new();
        let stride = steps.div_ceil(MOST_TIMED_STATES);
        for step in surveys.iter().flat_map(|survey| &survey.steps).step_by(stride) {
            let shard = &self.cut.shards[self.cut.map.worker(step.lp) - self.cut.workers().start];
            times_ns.push(self.save_ns(&**shard, self.cut.map.index(step.lp)));
            if times_ns.iter().sum::<f64>() > ENOUGH_TIMING_NS {
                break;
            }
        }
        self.save_timing = Some((now_ns, times_ns.iter().sum::<f64>() / times_ns.len() as f64));
    }

    /// Time Warp saves into buffers that it has used before, which for some states takes far less than a new clone.
    fn save_ns(&self, shard: &dyn AnyShard, index: usize) -> f64 {
        let ns_since = |start: Instant| (start.elapsed().as_nanos() as f64 - clock_ns()).max(1.0);
        let start = Instant::now();
        let bytes = shard.copy_bytes(index);
        // The first copy finds the state in another core's cache, as a worker's save would not.
        let mut ns = ns_since(start);
        if ns < ENOUGH_TIMING_NS && !self.plan.is_modelled() {
            shard.with_save(index, &mut |save| {
                let mut time = |copies: u32| {
                    let start = Instant::now();
                    (0..copies).for_each(|_| save());
                    ns_since(start) / f64::from(copies)
                };
                ns = ns.min(time(1));
                if ns < QUICK_SAVE_NS {
                    ns = ns.min(time(QUICK_SAVE_COPIES));
                }
            });
        }
        self.host.save_ns(ns, bytes)
    }
}
