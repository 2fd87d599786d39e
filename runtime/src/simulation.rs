//! The builder that sets a run up and picks its executor.

use std::io;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use crate::basics::error::Error;
use crate::basics::settings::{
    Backend, Checkpoint, Executor, Governor, Metric, Partition, Preempt, Settings, SyncMode, Testbed,
    Throttle,
};
use crate::engine::executor;
use crate::engine::observer::Observer;
use crate::engine::plan::Plan;
use crate::model::Model;
use crate::model::insight::Timeline;
use crate::model::outcome::{Outcome, Output, Progress};

/// Sets up one run of a model.
///
/// Only [`until`](Self::until) and [`seed`](Self::seed) change the answer. Values are checked by
/// [`run`](Self::run).
#[must_use]
pub struct Simulation<M> {
    pub(crate) model: Arc<M>,
    pub(crate) settings: Settings,
    pub(crate) observer: Observer,
}

impl<M: Model> Simulation<M> {
    /// A run of `model` on as many CPUs as pay, until no event is left.
    pub fn new(model: M) -> Self {
        Self { model: Arc::new(model), settings: Settings::default(), observer: Observer::default() }
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.settings);
        self
    }

    /// The end time. Events at or past it do not run.
    pub fn until(self, time: f64) -> Self {
        self.set(|settings| settings.until = time)
    }

    /// Seeds every LP's generator. The default is 0.
    pub fn seed(self, seed: u64) -> Self {
        self.set(|settings| settings.seed = seed)
    }

    /// Runs on exactly this many threads, pinned if there is a CPU for each.
    pub fn workers(self, count: usize) -> Self {
        self.set(|settings| settings.executor = Executor::Threads(Some(count)))
    }

    /// Runs one event at a time on the calling thread.
    pub fn sequential(self) -> Self {
        self.set(|settings| settings.executor = Executor::Sequential)
    }

    /// Runs on a modelled machine, to learn how the run would behave there.
    pub fn testbed(self, testbed: Testbed) -> Self {
        self.set(|settings| settings.executor = Executor::Testbed(Box::new(testbed)))
    }

    /// How the workers keep their events in order. The settings that only Time Warp has imply
    /// [`SyncMode::Optimistic`]: [`preempt`](Self::preempt) other than `Auto`,
    /// [`throttle`](Self::throttle), [`queues`](Self::queues), [`controllers`](Self::controllers),
    /// [`governor`](Self::governor) and [`power_cap`](Self::power_cap).
    pub fn sync(self, mode: SyncMode) -> Self {
        self.set(|settings| settings.sync = Some(mode))
    }

    /// When running events give way to earlier ones.
    pub fn preempt(self, preempt: Preempt) -> Self {
        self.set(|settings| settings.preempt = preempt)
    }

    /// How interrupts arrive.
    pub fn backend(self, backend: Backend) -> Self {
        self.set(|settings| settings.backend = backend)
    }

    /// The tick period ΔET. The default is what `tickwarp calibrate` saved, or else 50 µs.
    pub fn tick(self, period: Duration) -> Self {
        self.set(|settings| settings.tick_us = Some(period.as_nanos() as f64 / 1e3))
    }

    /// A worker ticks while the mean time between a handler's mode switches is at least
    /// `1 + alpha` tick periods. The default is 0; at -1 it always ticks.
    pub fn alpha(self, alpha: f64) -> Self {
        self.set(|settings| settings.alpha = alpha)
    }

    /// How often states are saved.
    pub fn checkpoint(self, checkpoint: Checkpoint) -> Self {
        self.set(|settings| settings.checkpoint = checkpoint)
    }

    /// The most heap that the run may hold in one process. Near it the engine speculates less.
    /// The default is 80% of what the machine, the control group and `ulimit` allow.
    pub fn max_memory(self, bytes: u64) -> Self {
        self.set(|settings| settings.max_memory = Some(bytes))
    }

    /// The stack that a handler gets. The default is 1 MiB.
    pub fn stack_size(self, bytes: usize) -> Self {
        self.set(|settings| settings.stack_size = bytes)
    }

    /// How far workers may run ahead.
    pub fn throttle(self, throttle: Throttle) -> Self {
        self.set(|settings| {
            settings.throttle = throttle;
            settings.sync.get_or_insert(SyncMode::Optimistic);
        })
    }

    /// How LPs are shared out, for the whole run. By default they move to balance the load.
    pub fn partition(self, partition: Partition) -> Self {
        self.set(|settings| settings.partition = Some(partition))
    }

    /// Counts the messages between LPs into a file, for [`Partition::Profile`]. The run must be
    /// [`sequential`](Self::sequential).
    pub fn record_profile(self, file: impl Into<PathBuf>) -> Self {
        self.set(|settings| settings.record_profile = Some(file.into()))
    }

    /// Makes the workers share this many event queues. By default each has its own.
    pub fn queues(self, count: usize) -> Self {
        self.set(|settings| settings.queues = Some(count))
    }

    /// Makes this many of the workers controllers, which do all the housekeeping, and the rest
    /// processing threads, which only run events forward. The default is 0: all are alike.
    pub fn controllers(self, count: usize) -> Self {
        self.set(|settings| settings.controllers = count)
    }

    /// Sets each core's frequency from how useful its work is.
    pub fn governor(self, governor: Governor, metric: Metric) -> Self {
        self.set(|settings| (settings.governor, settings.metric) = (Some(governor), metric))
    }

    /// Slows the cores so that together they draw at most `watts`.
    pub fn power_cap(self, watts: f64) -> Self {
        self.set(|settings| settings.power_cap = Some(watts))
    }

    /// How often the governor or the power cap acts. The default is 100 ms.
    pub fn control_interval(self, interval: Duration) -> Self {
        self.set(|settings| settings.control_interval_ms = interval.as_nanos() as f64 / 1e6)
    }

    /// Hands committed output to `sink` as the run goes, in order, rather than keeping it for
    /// [`Outcome::output`]. An error from `sink` ends the run.
    pub fn on_output(mut self, sink: impl FnMut(&Output) -> io::Result<()> + Send + 'static) -> Self {
        self.observer.on_output = Some(Box::new(sink));
        self
    }

    /// Calls `sink` up to 20 times a second.
    pub fn on_progress(mut self, sink: impl FnMut(&Progress) + Send + 'static) -> Self {
        self.observer.on_progress = Some(Box::new(sink));
        self
    }

    /// Ends the run soon after `flag` becomes true, with what has committed by then.
    pub fn interrupt_on(mut self, flag: Arc<AtomicBool>) -> Self {
        self.observer.interrupt = flag;
        self
    }

    /// Runs the simulation.
    ///
    /// # Errors
    /// For a bad setting, a facility that the machine lacks, a handler's fault in an event that
    /// commits, or a population that outgrows the memory limit.
    ///
    /// A stack overflow is an error only in a handler that is [preemptible
    /// anywhere](crate::Preemptible::anywhere). Any other names its LP and ends the process.
    pub fn run(self) -> Result<Outcome<M::State>, Error> {
        self.execute().inspect_err(Error::show_backtrace)
    }

    /// As `run`, but prints nothing.
    pub(crate) fn execute(self) -> Result<Outcome<M::State>, Error> {
        let (plan, observer) = self.prepare()?;
        match plan.settings.executor.clone() {
            Executor::Sequential => executor::sequential::run(plan, observer),
            _ if plan.settings.why_optimistic().is_none() => executor::auto::run(plan, observer),
            Executor::Threads(_) => executor::threads::run(plan, observer),
            Executor::Testbed(testbed) => executor::testbed::run(plan, observer, &testbed),
        }
    }

    pub(crate) fn prepare(mut self) -> Result<(Plan<M>, Observer), Error> {
        self.observer.timeline = self.settings.recording.is_on().then(Timeline::default);
        let mut plan = Plan::new(self.model, self.settings)?;
        plan.rules.show_event = self.observer.show_event;
        Ok((plan, self.observer))
    }
}
