//! The coordinator: it takes every parallel run from cut to cut, one epoch at a time.
//!
//! Each process of a job runs the same loop: take a step, all-reduce the [`EpochStats`], and get the next step from the
//! [`leader`] on rank 0. A step is an epoch of [`conservative`] windows or of [`time_warp`], a global step, a save, or going back to the
//! [`global_checkpoint`]. One process is a job of one rank, and `--sync optimistic` is a constant strategy.
//!
//! The loop has four seams: the [`Host`] has the cores, the [`Communicator`] the other ranks, the [`Strategy`] chooses,
//! and only the [`Lps`] know the model. So all of this is compiled once.

mod conservative;
mod global_checkpoint;
mod init;
mod leader;
mod lps;
mod on_workers;
mod statistics;
mod step;
mod time_warp;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use crate::basics::error::Error;
use crate::basics::settings::{Executor, Partition, Testbed};
use crate::comm::{Communicator, Packer};
use crate::engine::cut::{Cut, Restart};
use crate::engine::finish::Finish;
use crate::engine::global_steps::GlobalSteps;
use crate::engine::memory::Memory;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::host::threads::{Pinning, Pool};
use crate::host::{Host, PowerControl};
use crate::model::insight::Insight;
use crate::policy::partition::{LpMap, map_of};
use crate::preempt::{ThreadSetup, describe_panic};
use crate::strategy::{Adaptive, Constant, Limits, Strategy};
use crate::timewarp::rank::{Driver, Layout};
use global_checkpoint::GlobalCheckpoint;
use leader::{EpochEnd, Leader, remap_estimate_ns};
pub(crate) use lps::Lps;
use statistics::EngineStatistics;
use step::{EpochStats, Step};

/// Once one LP in this many has changed workers, the states are worth cloning into their new threads' memory.
const RELOCATION_SHARE: usize = 4;

type OpenTestbed = fn(&Plan, &Testbed) -> (Box<dyn Host>, Box<dyn Communicator>);
type MakeStrategy = Box<dyn Fn(Arc<Limits>) -> Box<dyn Strategy> + Send + Sync>;

/// Code that only some runs need. The call that asks for a part stores it here, so no other program compiles it.
#[derive(Default)]
pub(crate) struct Extensions {
    pub testbed: Option<OpenTestbed>,
    pub packer: Option<&'static dyn Packer>,
    pub shared_queue: Option<Driver>,
    pub controller: Option<Driver>,
    /// Tests draw the plans at random.
    pub strategy: Option<MakeStrategy>,
}

/// One process's part of a parallel run.
pub(crate) struct Job<'a> {
    pub lps: &'a Arc<dyn Lps>,
    pub plan: &'a Plan,
    pub extensions: &'a Extensions,
    pub observer: Observer,
    pub restart: &'a mut dyn Restart,
    pub process: Process<'a>,
}

/// This process's place in the job.
pub(crate) struct Process<'a> {
    /// A testbed brings its own.
    pub comm: &'a dyn Communicator,
    /// Given on a cluster: the rank's CPUs, and the map that all ranks have agreed on.
    pub pinning: Option<Pinning>,
    pub map: Option<LpMap>,
}

struct Coordinator<'a> {
    lps: &'a Arc<dyn Lps>,
    plan: Arc<Plan>,
    extensions: &'a Extensions,
    restart: &'a mut dyn Restart,
    comm: &'a dyn Communicator,
    host: Box<dyn Host>,
    power: Option<Box<dyn PowerControl>>,
    limits: Arc<Limits>,
    memory: Arc<Memory>,
    observer: Observer,
    cut: Cut,
    /// The last map of several workers, which the report shows.
    parallel_map: Option<Arc<LpMap>>,
    checkpoint: Option<GlobalCheckpoint>,
    /// Whether windows have lost the memory of a handler.
    has_leaked: bool,
    /// Whether many states lie in the memory of other threads than their workers'.
    needs_relocation: bool,
    /// When saving a state was last timed, and what it took.
    save_timing: Option<(u64, f64)>,
    statistics: EngineStatistics,
    /// Only the leader of rank 0 decides anything.
    leader: Leader,
}

/// Runs on a thread of its own, since the caller's stack may be too small for copying and dropping states.
pub(crate) fn run(job: Job) -> Result<Finish, Error> {
    let builder =
        std::thread::Builder::new().name("coordinator".into()).stack_size(job.plan.coordinator_stack);
    #[cfg(test)]
    let planted = crate::timewarp::gvt::planted::FAULT.get();
    std::thread::scope(|scope| {
        let started = builder.spawn_scoped(scope, || {
            #[cfg(test)]
            crate::timewarp::gvt::planted::FAULT.set(planted);
            ThreadSetup::new().and_then(|_thread_setup| coordinate(job))
        });
        let thread = started.map_err(|cause| Error::System(format!("cannot start a thread: {cause}")))?;
        thread.join().map_err(describe_panic)?
    })
}

fn coordinate(job: Job) -> Result<Finish, Error> {
    let Job { lps, plan, extensions, observer, restart, process: Process { comm, pinning, map } } = job;
    let settings = &plan.settings;
    let (host, modelled_comm): (Box<dyn Host>, _) = match (&settings.executor, extensions.testbed) {
        (Executor::Testbed(testbed), Some(open)) => {
            let (host, comm) = open(plan, testbed);
            (host, Some(comm))
        }
        _ => (Box::new(Pool::open(plan, pinning.unwrap_or_else(|| Pinning::alone(settings)))?), None),
    };
    let comm = modelled_comm.as_deref().unwrap_or(comm);
    let ranks = comm.own_ranks();
    let agreed = std::cell::Cell::new(map);
    let part = |lp, parts| lps.part(lp, parts);
    let map_of = |partition: &Partition, workers: usize| match agreed.take() {
        Some(map) => Ok(map),
        None => map_of(partition, plan.rules.lps, settings.ranks(), workers, &part),
    };
    let cost_model = host.traits().cost_model.across(settings.ranks(), comm.all_reduce_ns());
    let limits = Arc::new(Limits::new(settings, &plan.rules, cost_model, &map_of)?);
    let strategy: Box<dyn Strategy> = match (&extensions.strategy, settings.why_optimistic()) {
        (Some(strategy), _) => strategy(limits.clone()),
        (None, Some(why)) => Box::new(Constant { limits: limits.clone(), why }),
        (None, None) => Box::new(Adaptive::new(limits.clone())),
    };
    let map = limits.base_map().clone();
    let layout = Layout::new(settings, settings.time_warp_workers());
    let cores = ranks.len() * settings.cores();
    let own_lps = map.workers_of(&ranks).map(|worker| map.slots_of(worker).len()).sum();
    let is_controller = (0..cores).map(|core| layout.is_controller(core % layout.cores)).collect();
    let plan = Arc::new(plan.clone());
    let coordinator = Coordinator {
        power: host.power(settings, is_controller)?,
        leader: Leader::new(plan.clone(), limits.clone(), strategy),
        statistics: EngineStatistics::new(settings, cores),
        memory: plan.parallel_memory(ranks.len(), cores, own_lps),
        cut: Cut::new(map, ranks, &plan.scope),
        plan,
        parallel_map: None,
        checkpoint: None,
        has_leaked: false,
        needs_relocation: false,
        save_timing: None,
        lps,
        extensions,
        restart,
        comm,
        host,
        limits,
        observer,
    };
    coordinator.run()
}

impl Coordinator<'_> {
    fn run(mut self) -> Result<Finish, Error> {
        let mut stats = EpochStats { output: self.initialise()?, ..EpochStats::default() };
        let mut end = EpochEnd::Start;
        let is_interrupted = loop {
            let step = self.next_step(stats, end)?;
            stats = EpochStats::default();
            end = match step {
                Step::Conservative(map, epoch) => {
                    stats.remap_ns = self.remap(map)?;
                    self.run_windows(epoch, &mut stats)?
                }
                Step::TimeWarp(map, epoch) => {
                    stats.remap_ns = self.remap(map)?;
                    self.run_time_warp(epoch, &mut stats)?
                }
                Step::Restore { has_checkpoint } => {
                    self.restore(has_checkpoint)?;
                    EpochEnd::Restored(self.cut.map.clone())
                }
                Step::Save => self.save(),
                Step::Global { committed } => self.take_global_step(committed)?,
                Step::End { is_stopped, is_interrupted } => {
                    self.cut.is_stopped = is_stopped;
                    break is_interrupted;
                }
            };
        };
        self.finish(is_interrupted)
    }

    /// Completes this process's `stats`, and all-reduces them for the leader's decision.
    fn next_step(&mut self, mut stats: EpochStats, end: EpochEnd) -> Result<Step, Error> {
        if end.leaves_a_cut() && stats.failure.is_none() {
            stats.failure = self.keep_within_memory().err();
            stats.pending = self.cut.pending();
            stats.has_work = self.cut.has_event_before(&self.cut.steps.horizon(self.plan.settings.until));
        }
        if self.comm.processes().is_some() {
            // A backtrace does not travel to rank 0.
            stats.failure.iter().for_each(Error::show_backtrace);
        }
        stats.position = self.cut.position;
        stats.step_time = self.cut.steps.next;
        stats.undone = self.statistics.undone();
        stats.is_stopped |= self.cut.is_stopped;
        stats.is_interrupted = self.observer.interrupt.load(Relaxed);
        stats.has_leaked = self.has_leaked;
        stats.lacks_checkpoint = self.checkpoint.is_none();
        stats.fullness = self.memory.fullness();
        stats.memory_bytes = self.memory.used();
        stats.save_ns = self.save_timing.map_or(0.0, |(_, ns)| ns);
        self.host.spend(self.comm.all_reduce_ns());
        let is_start = matches!(end, EpochEnd::Start);
        let analysed_ns = self.leader.meter.modelled_analysis_ns;
        let step = self.comm.all_reduce("next epoch", Ok(stats), EpochStats::merge, |stats| {
            if is_start {
                self.host.start_clock();
                self.leader.begin(self.host.thread_ids(), stats.position);
            }
            self.leader.decide(stats, end, &mut self.observer, &|| self.host.now())
        });
        // The workers wait for an analysis at a cut, whereas one during Time Warp costs them nothing.
        self.host.spend((self.leader.meter.modelled_analysis_ns - analysed_ns) as u64);
        if is_start {
            self.host.start_clock();
        }
        step
    }

    /// Changes the LP map, if the leader has sent one. Returns how long that took.
    fn remap(&mut self, map: Option<Arc<LpMap>>) -> Result<Option<u64>, Error> {
        let Some(new) = map else { return Ok(None) };
        let old = self.cut.map.clone();
        let start_ns = self.host.now();
        let is_same_count = old.workers() == new.workers();
        // Fewer workers have mixed the blocks of LPs that are now to part.
        self.needs_relocation |= new.workers() > old.workers()
            || (is_same_count && old.distance(&new) > new.lps() / RELOCATION_SHARE);
        self.regroup_cut(&new)?;
        self.parallel_map = [new, old].into_iter().find(|map| map.workers() > 1);
        Ok(Some(self.host.now() - start_ns))
    }

    fn take_global_step(&mut self, committed: u64) -> Result<EpochEnd, Error> {
        let (steps, start_ns): (&dyn GlobalSteps, _) = (&**self.lps, self.host.now());
        steps.take((&mut self.cut, committed), &self.plan, self.comm, &mut self.observer)?;
        self.host.spend(remap_estimate_ns(self.limits.lps) as u64);
        Ok(EpochEnd::Stepped { took_ns: self.host.now() - start_ns })
    }

    fn save(&mut self) -> EpochEnd {
        let start = Instant::now();
        self.plan.grace_period.renew();
        let goes_on = self.restart.save(&self.cut, self.comm, &mut self.observer, self.leader.wall_seconds());
        EpochEnd::Saved { goes_on, took: start.elapsed() }
    }

    /// Lends the observer to the epoch of rank 0. The other ranks get only its interrupt.
    fn lend_observer(&mut self, rank: usize) -> Observer {
        let lent = self.observer.without_sinks();
        if rank == 0 { std::mem::replace(&mut self.observer, lent) } else { lent }
    }

    fn finish(mut self, is_interrupted: bool) -> Result<Finish, Error> {
        self.checkpoint = None;
        let now_ns = self.host.now();
        self.statistics.stats.peak_memory_bytes = self.memory.peak();
        self.statistics.close_workers(self.parallel_map.as_ref().unwrap_or(&self.cut.map), &self.cut.ranks);
        let all = self.comm.reduce("engine statistics", self.statistics, EngineStatistics::merge)?;
        let (mut stats, mut execution, insight) = self.leader.finish(all.unwrap_or_default());
        execution.lacks_costs = self.host.lacks_costs();
        stats.backend = self.host.traits().backend;
        stats.modelled_seconds = self.plan.is_modelled().then_some(now_ns as f64 / 1e9);
        self.power.map_or(Ok(()), |power| power.finish(now_ns, &mut stats))?;
        let save_ns = self.save_timing.map_or(0.0, |(_, ns)| ns);
        let insight = Insight { save_ns, ..insight };
        Ok(Finish { cut: self.cut, is_interrupted, observer: self.observer, stats, execution, insight })
    }
}
