//! The builder that sets a run up. [`launch`] runs it.

mod launch;

use std::fmt::Debug;
use std::io;
use std::marker::PhantomData;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::basics::error::Error;
use crate::basics::random::Random;
use crate::basics::settings::{
    Backend, Checkpoint, Executor, Governor, Metric, Partition, Preempt, Settings, SyncMode, Testbed,
    Throttle,
};
use crate::comm::{ByValue, Local};
use crate::coordinator::Process;
use crate::engine::plan::Plan;
use crate::host::testbed;
use crate::model::Model;
use crate::model::outcome::{Outcome, Output, Progress};
use crate::storage::{Identity, Serde};
use crate::timewarp::worker::{controller, shared_queue};
pub(crate) use launch::{Launch, RunOptions};

/// Sets up one run of a model.
///
/// Only [`until`](Self::until), [`seed`](Self::seed), [`warmup`](Self::warmup) and
/// [`average_to_end`](Self::average_to_end) change the answer. Values are checked by [`run`](Self::run).
#[must_use]
pub struct Simulation<M> {
    pub(crate) model: Arc<M>,
    pub(crate) request: RunOptions,
}

impl<M: Model<State: Serialize + DeserializeOwned, Event: Serialize + DeserializeOwned>> Simulation<M> {
    /// Writes the run to `file` when it ends or is interrupted, for [`resume`](Self::resume).
    ///
    /// `parameters` is whatever sets this model apart from others of its type, or `()`. The file is replaced only by
    /// a whole one. If that fails, or a state or an event does not read back as it was written, so does the run.
    pub fn save(mut self, file: impl Into<PathBuf>, parameters: impl Debug) -> Self {
        self.request.storage_options.save = Some(file.into());
        self.identify(parameters)
    }

    /// Carries on the run in `file`, which must have been saved with `parameters` that print the same.
    ///
    /// The executor may be another, and the end time later. The end time, the seed, the warm-up and the folder
    /// for tables default to the saved run's. One that had not finished also goes on saving as it did.
    pub fn resume(mut self, file: impl Into<PathBuf>, parameters: impl Debug) -> Self {
        self.request.storage_options.resume = Some(file.into());
        self.identify(parameters)
    }

    /// Starts from the states and events of the run in `file`, with this model's parameters, to a later end time.
    ///
    /// With the saved run's seed, which is the default, the generators go on. With another they start anew, but
    /// [`Model::set_up`] still gets the saved run's. The statistics and the output begin at the branch.
    pub fn branch_from(mut self, file: impl Into<PathBuf>) -> Self {
        self.request.storage_options.from = Some(file.into());
        self.request.storage_options.identity.model = Self::model_name();
        self.with_codec()
    }

    fn identify(mut self, parameters: impl Debug) -> Self {
        self.request.storage_options.identity =
            Identity { model: Self::model_name(), parameters: format!("{parameters:?}") };
        self.with_codec()
    }

    /// The type's path changes as modules do, and its name seldom.
    fn model_name() -> String {
        let path = std::any::type_name::<M>().split('<').next().unwrap_or_default();
        path.rsplit("::").next().unwrap_or_default().to_owned()
    }

    pub(crate) fn with_codec(mut self) -> Self {
        self.request.codec = Some(&Serde::<M>(PhantomData));
        self
    }
}

impl<M: Model> Simulation<M> {
    /// A run of `model` on as many CPUs as pay, until no event is left.
    pub fn new(model: M) -> Self {
        Self { model: Arc::new(model), request: RunOptions::default() }
    }

    /// For the command line, whose model has been set up and whose flags may ask for any extension.
    #[cfg(feature = "cli")]
    pub(crate) fn from_parts(model: Arc<M>, request: RunOptions) -> Self {
        Self { model, request }.with_testbed().with_shared_queues().with_controllers()
    }

    fn with_testbed(mut self) -> Self {
        self.request.extensions.testbed = Some(testbed::open);
        self.request.extensions.packer = Some(&ByValue::<M::Event>(PhantomData));
        self
    }

    fn with_shared_queues(mut self) -> Self {
        self.request.extensions.shared_queue = Some(shared_queue::drive::<M>);
        self
    }

    fn with_controllers(mut self) -> Self {
        self.request.extensions.controller = Some(controller::drive::<M>);
        self
    }

    fn set(mut self, change: impl FnOnce(&mut Settings)) -> Self {
        change(&mut self.request.settings);
        self
    }

    /// The end time. Events at or past it do not run.
    pub fn until(mut self, time: f64) -> Self {
        self.request.given.until = true;
        self.set(|settings| settings.until = time)
    }

    /// Seeds every LP's generator, and that of [`Model::set_up`]. The default is 0.
    pub fn seed(mut self, seed: u64) -> Self {
        self.request.given.seed = true;
        self.set(|settings| settings.seed = seed)
    }

    /// Leaves all before `time` out of the [statistics](Outcome::statistics). The default is 0.
    pub fn warmup(mut self, time: f64) -> Self {
        self.request.given.warmup = true;
        self.set(|settings| settings.warmup = time + 0.0)
    }

    /// Also keeps each statistic for each `period` of simulated time, as its [series](crate::Statistics::series). With
    /// [`tables`](Self::tables) they go to `series.csv`.
    pub fn sample_every(self, period: f64) -> Self {
        self.set(|settings| settings.sample_period = Some(period))
    }

    /// Takes the statistics' averages and rates up to the end time, even if the run drains sooner.
    pub fn average_to_end(self) -> Self {
        self.set(|settings| settings.averages_to_end = true)
    }

    /// Writes each table of [`Context::row`](crate::Context::row) to a CSV file in `folder`, as its rows commit.
    pub fn tables(mut self, folder: impl Into<PathBuf>) -> Self {
        self.request.storage_options.tables = Some(folder.into());
        self
    }

    /// Also [saves](Self::save) the run each time that it has gone on for `period`.
    ///
    /// If the disk refuses such a save, a warning goes to standard error and the run goes on.
    pub fn save_every(mut self, period: Duration) -> Self {
        self.request.storage_options.save_every = Some(period);
        self
    }

    /// Leaves the workers to the kernel. By default each is pinned, if there are enough CPUs that no other run has taken.
    pub fn unpinned(self) -> Self {
        self.set(|settings| settings.pins = false)
    }

    /// Runs on exactly this many threads.
    pub fn workers(self, count: usize) -> Self {
        self.set(|settings| settings.executor = Executor::Threads(Some(count)))
    }

    /// Runs one event at a time on the calling thread.
    pub fn sequential(self) -> Self {
        self.set(|settings| settings.executor = Executor::Sequential)
    }

    /// Runs on a modelled machine, to learn how the run would behave there.
    pub fn testbed(self, testbed: Testbed) -> Self {
        self.with_testbed().set(|settings| settings.executor = Executor::Testbed(Box::new(testbed)))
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
        self.with_shared_queues().set(|settings| settings.queues = Some(count))
    }

    /// Makes this many of the workers controllers, which do all the housekeeping, and the rest
    /// processing threads, which only run events forward. The default is 0: all are alike.
    pub fn controllers(self, count: usize) -> Self {
        self.with_controllers().set(|settings| settings.controllers = count)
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
        self.request.observer.on_output = Some(Box::new(sink));
        self
    }

    /// Calls `sink` up to 20 times a second.
    pub fn on_progress(mut self, sink: impl FnMut(&Progress) + Send + 'static) -> Self {
        self.request.observer.on_progress = Some(Box::new(sink));
        self
    }

    /// Ends the run soon after `flag` becomes true, with what has committed by then.
    pub fn interrupt_on(mut self, flag: Arc<AtomicBool>) -> Self {
        self.request.observer.interrupt = flag;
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
        self.execute().and_then(Outcome::require_saved).inspect_err(Error::show_backtrace)
    }

    /// As `run`, but prints nothing, and leaves a failed save in the outcome.
    pub(crate) fn execute(self) -> Result<Outcome<M::State>, Error> {
        let (outcome, mut cut) = self.prepare()?.run(Process { comm: &Local, pinning: None, map: None })?;
        Ok(outcome.with_states(cut.take_states::<M>()))
    }

    pub(crate) fn prepare(self) -> Result<Launch, Error> {
        let Self { mut model, mut request } = self;
        let storage = request.open_storage()?;
        if let Some(model) = Arc::get_mut(&mut model).filter(|_| !request.is_set_up) {
            M::set_up(model, &mut Random::for_set_up(storage.set_up_seed(&request.settings)));
        }
        let plan = Plan::new(&*model, request.settings.clone())?;
        Launch::new(Arc::new(model), plan, storage, request)
    }
}
