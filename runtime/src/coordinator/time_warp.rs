//! A process's part in an epoch of Time Warp.
//!
//! Coming to a cut throws speculation and checkpoints away. So the epoch is divided into intervals, after each of which
//! the leader gets the next plan while the workers run on. The epoch ends only when the strategy wants something else.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::Coordinator;
use super::global_checkpoint::has_room;
use super::leader::{EpochEnd, Leader};
use super::on_workers::charge_for_moving;
use super::step::{EpochStats, TimeWarpStep};
use crate::basics::error::Error;
use crate::basics::sharing::lock;
use crate::engine::cut::Position;
use crate::engine::plan::Plan;
use crate::host::{MAIL_PERIOD_NS, Platform, Signals, Task, WATCHDOG_PERIOD_NS, erased};
use crate::model::execution::Mode;
use crate::preempt::calibration::Calibration;
use crate::preempt::policy::Policy;
use crate::strategy::{EpochPlan, Measurement, Situation, Throughput};
use crate::timewarp::epoch::TimeWarpEpoch;
use crate::timewarp::gvt::{End, GvtResult};
use crate::timewarp::rank::{Layout, Rank, Style, WorkerConfig};
use crate::timewarp::watchdog::TimeWarpWatchdog;
use crate::timewarp::worker::{WorkerResult, logging_ns};

/// The first interval warms up for one part in this many.
const WARM_UP_PARTS: u64 = 3;

/// Each LP's first event saves its state to fresh memory. Where a save takes this long, the warm-up lasts until there
/// have been so many events for each LP, or so many intervals.
const SLOW_SAVE_NS: f64 = 500.0;
const WARM_UP_EVENTS_EACH: f64 = 3.0;
const LONGEST_WARM_UP: u64 = 8;

/// A worker's history also begins in fresh memory, which about this many events fill. The warm-up lasts for those, unless
/// a sequential run would not get so far in the whole interval.
const HISTORY_WARM_UP_EVENTS: f64 = 8192.0;

/// One long event says nothing of the mode, so an interval in which none has ended lasts up to this many times as long.
const LONGEST_EMPTY_INTERVAL: u64 = 64;

/// The leader's view of the running epoch.
struct OpenInterval {
    start_ns: u64,
    /// The progress at its start, or once it has warmed up.
    baseline: Throughput,
    /// Until then, the events that warming up takes.
    warm_up_events: Option<f64>,
    /// `None` on the testbed, where events are timed without their logging.
    is_state_plain: Option<bool>,
    /// What the strategy wants, once that is something else.
    next: Option<EpochPlan>,
}

/// What all workers have run and not undone. Only the GVT rounds tell that of other ranks.
fn progress(rank: &Rank, now_ns: u64) -> Throughput {
    if rank.config.plan.settings.ranks() > 1 {
        let GvtResult { at_ns, kept, kept_ns, .. } = rank.rounds.result();
        return Throughput { ns: at_ns as f64, events: kept as f64, useful_ns: kept_ns as f64 };
    }
    let mut done = Throughput { ns: now_ns as f64, ..Throughput::default() };
    for activity in (0..rank.layout.workers).map(|worker| rank.activity(worker)) {
        done.events += activity.executed as f64 - activity.undone as f64;
        done.useful_ns += activity.executed_ns as f64 - activity.undone_ns as f64;
    }
    done
}

impl OpenInterval {
    fn steady(&self, done: &Throughput) -> Throughput {
        let steady = done.since(&self.baseline);
        let logging_ns =
            self.is_state_plain.map_or(0.0, |is_plain| logging_ns(is_plain, steady.events, steady.useful_ns));
        Throughput { useful_ns: steady.useful_ns - logging_ns, ..steady }
    }

    /// Returns when to be called again.
    fn poll(&mut self, leader: &mut Leader, rank: &Rank, signals: &mut dyn Signals) -> u64 {
        let now_ns = signals.now();
        let ns = leader.plan.ns;
        let length_ns = if self.warm_up_events.is_some() { ns / WARM_UP_PARTS } else { ns };
        let due_ns = self.start_ns + length_ns.max(1);
        if self.next.is_some() {
            return u64::MAX;
        } else if now_ns < due_ns {
            return due_ns;
        }
        let done = progress(rank, now_ns);
        let steady = self.steady(&done);
        if let Some(events) = self.warm_up_events {
            if done.events < events && now_ns < self.start_ns + LONGEST_WARM_UP * ns {
                return now_ns + (ns / LONGEST_WARM_UP).clamp(1, WATCHDOG_PERIOD_NS);
            }
            self.baseline = Throughput { ns: done.ns.max(self.start_ns as f64), ..done };
            self.warm_up_events = None;
            self.start_ns = now_ns - (now_ns - self.start_ns).min(ns / WARM_UP_PARTS);
            return self.start_ns + ns.max(1);
        } else if steady.events == 0.0 && now_ns < self.start_ns + LONGEST_EMPTY_INTERVAL * ns {
            return now_ns + ns.clamp(1, WATCHDOG_PERIOD_NS);
        }
        let result = rank.rounds.result();
        let reached =
            Position { committed: done.events.max(0.0) as u64, time: result.gvt.time(), reached_end: false };
        if rank.config.is_base_mode {
            // The last cut may be as old as the run, and only a cut counts the pending events.
            leader.situation.has_room = has_room(result.fullness, false);
            leader.situation.is_full = result.fullness >= 1.0;
            leader.situation.pending = leader.situation.pending.max(rank.config.map.lps());
        }
        let measurement = Measurement { steady, survey: rank.restart_survey(0), ..Measurement::default() };
        let plan = leader.next_plan(measurement, reached, &|| signals.now());
        rank.memory.settle();
        if plan.mode != leader.plan.mode || plan.map != leader.plan.map {
            self.next = Some(plan);
            rank.wants_cut.store(true, Relaxed);
            rank.request_round(rank.rounds.phase(), signals);
            return u64::MAX;
        }
        rank.restart_survey(plan.survey.map_or(0, |survey| survey.events));
        leader.plan = plan;
        self.start_ns = signals.now();
        let done = progress(rank, self.start_ns);
        self.baseline = Throughput { ns: done.ns.max(self.baseline.ns), ..done };
        self.start_ns + leader.plan.ns.max(1)
    }
}

impl Coordinator<'_> {
    pub fn run_time_warp(&mut self, step: TimeWarpStep, stats: &mut EpochStats) -> Result<EpochEnd, Error> {
        let epochs = self.time_warp_epochs(&step);
        let rank = &*epochs[0].rank;
        let mut interval = if self.comm.is_root() { self.first_interval(rank) } else { None };
        let mut watchdog = TimeWarpWatchdog::default();
        let cores = rank.layout.cores;
        let activities = epochs.iter().flat_map(|epoch| (0..cores).map(|core| epoch.rank.activity(core)));
        let totals = || activities.clone().collect();
        self.power.iter_mut().try_for_each(|power| power.begin_epoch())?;
        self.host.run(&erased(&epochs), cores, &mut |signals| {
            let mut due_ns = u64::MAX;
            if !self.plan.is_modelled() {
                epochs[0].fetch_mail(signals);
                let mail_ns =
                    if rank.wants_prompt_mail() { signals.now() + MAIL_PERIOD_NS } else { u64::MAX };
                due_ns = mail_ns.min(watchdog.poll(rank, signals));
            }
            match self.power.as_mut().map(|power| power.poll(signals.now(), &totals)) {
                Some(Ok(control_ns)) => due_ns = due_ns.min(control_ns),
                Some(Err(error)) => rank.failure.set(error, signals),
                None => {}
            }
            if let Some(interval) = interval.as_mut().filter(|_| !rank.failure.is_set()) {
                rank.failure.catch_in(signals, &mut |signals| {
                    due_ns = due_ns.min(interval.poll(&mut self.leader, rank, signals))
                });
            }
            due_ns
        })?;
        self.power.iter_mut().try_for_each(|power| power.end_epoch())?;

        let steady = interval.as_ref().map(|interval| interval.steady(&progress(rank, self.host.now())));
        for (index, mut worker) in self.finish_workers(&epochs)?.into_iter().enumerate() {
            self.statistics.count_time_warp(index, &mut worker, step.is_replay);
            self.cut.push(worker.shard, worker.position, worker.accumulators);
            stats.output.append(&mut worker.output);
            stats.failure = stats.failure.take().or(worker.failure);
            stats.mail_balance += worker.mail_balance;
        }
        let result = rank.rounds.result();
        if self.comm.is_root() {
            let mut master = lock(&rank.master);
            self.observer = std::mem::take(&mut master.observer);
            master.error.take().map_or(Ok(()), Err)?;
        } else if result.end == Some(End::OutputFailed) {
            return Err(crate::comm::peer_failure());
        }
        stats.is_stopped = result.end == Some(End::Halted);
        let next = interval.and_then(|interval| interval.next);
        Ok(EpochEnd::TimeWarp { result, steady: steady.unwrap_or_default(), next })
    }

    /// Once every core has returned from the `epochs`: what each worker leaves, in order.
    fn finish_workers(&mut self, epochs: &[Arc<TimeWarpEpoch>]) -> Result<Vec<WorkerResult>, Error> {
        let each = self.cut.map.workers_in_a_rank();
        let finish = |worker: usize, epoch: Arc<TimeWarpEpoch>, platform: &mut Platform| {
            let result = epoch.finish(platform);
            if let Some(shard) = &result.shard {
                charge_for_moving(&**shard, epoch.rank.config.map.slots_of(worker).len(), platform);
            }
            Ok(result)
        };
        self.on_workers(epochs.iter().flat_map(|epoch| vec![epoch.clone(); each]).collect(), Arc::new(finish))
    }

    /// Makes the epoch of each of this process's ranks, whose workers take the cut's shards.
    fn time_warp_epochs(&mut self, step: &TimeWarpStep) -> Vec<Arc<TimeWarpEpoch>> {
        let mut links = self.comm.links(self.extensions.packer).into_iter();
        self.checkpoint = None;
        self.memory.settle();
        let settings = &self.plan.settings;
        let layout = Layout::new(settings, self.cut.map.workers_in_a_rank());
        let traits = self.host.traits();
        let with_period =
            |costs: Calibration| Calibration { period: settings.tick_us.unwrap_or(costs.period), ..costs };
        let costs = traits.interrupt_costs.map(with_period);
        let span_rooms = (0..self.cut.shards.len()).map(|worker| self.statistics.span_room(worker));
        let config = Arc::new(WorkerConfig {
            plan: Plan::clone(&self.plan),
            map: self.cut.map.clone(),
            policy: Policy { mode: settings.preempt, alpha: settings.alpha, costs },
            driver: match layout.style {
                Style::OwnQueue => None,
                Style::SharedQueue => self.extensions.shared_queue,
                Style::Controlled => self.extensions.controller,
            },
            is_crowded: traits.is_crowded,
            is_base_mode: self.limits.base.mode == Mode::TimeWarp,
            horizon: self.cut.steps.horizon(settings.until),
            time: step.time,
            rate: step.rate,
            span_room: span_rooms.min().unwrap_or(0),
            relocates: self.wants_relocation(),
        });
        let mut shards = std::mem::take(&mut self.cut.shards).into_iter();
        let ranks = self.comm.own_ranks();
        let epoch = |rank: usize| {
            let workers = self.lps.time_warp(layout);
            let observer = self.lend_observer(rank);
            let memory = self.memory.clone();
            let rank = Rank::new(config.clone(), layout, workers.mailboxes(), memory, observer, links.next());
            Arc::new(TimeWarpEpoch::new(rank, workers, shards.by_ref()))
        };
        ranks.map(epoch).collect()
    }

    /// Tells rank 0 how the epoch is to end. `None` if the strategy has no say in that.
    fn first_interval(&self, rank: &Rank) -> Option<OpenInterval> {
        if let Some(goal) = self.leader.replay_goal() {
            lock(&rank.master).goal = goal;
            rank.wants_cut.store(true, Relaxed);
            return None;
        }
        let plan = Some(&self.leader.plan).filter(|plan| plan.ns < u64::MAX)?;
        rank.restart_survey(plan.survey.map_or(0, |survey| survey.events));
        let Situation { save_ns, pending, .. } = self.leader.situation;
        let first_saves = if save_ns > SLOW_SAVE_NS { self.limits.lps.min(pending) } else { 0 };
        // Across ranks nothing is known before the first round.
        let least_events = f64::from(self.limits.ranks > 1);
        let filling = HISTORY_WARM_UP_EVENTS * rank.config.map.workers() as f64;
        let is_fine =
            self.leader.strategy.sequential_event_ns().is_some_and(|ns| filling * ns < plan.ns as f64);
        let least_events = if is_fine && !self.plan.is_modelled() { filling } else { least_events };
        let start_ns = self.host.now();
        Some(OpenInterval {
            start_ns,
            baseline: Throughput { ns: start_ns as f64, ..Throughput::default() },
            warm_up_events: Some((WARM_UP_EVENTS_EACH * first_saves as f64).max(least_events)),
            is_state_plain: (!self.plan.is_modelled()).then_some(self.plan.is_state_plain),
            next: None,
        })
    }
}
