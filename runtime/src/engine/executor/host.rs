//! The cores, real or virtual, as a run that changes its way uses them: for one task after another.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::testbed::VirtualCore;
use super::thread_core::ThreadCore;
use crate::basics::error::Error;
use crate::engine::worker::{Platform, Signals};
use crate::machine::affinity::ThreadId;
use crate::machine::task::describe_panic;
use crate::policy::pilot::Prices;

/// Something that several cores do together.
pub(crate) trait Task: Send + Sync + 'static {
    fn perform(&self, platform: &mut impl Platform);

    /// Makes every core return soon.
    fn abort(&self, error: Error, signals: &mut impl Signals);
}

/// A task with its type erased, so that a host is compiled once for all models.
pub(crate) trait AnyTask: Send + Sync {
    fn on_thread(&self, platform: &mut ThreadCore);
    fn on_testbed(&self, platform: &mut VirtualCore);
    fn fail(&self, error: Error, signals: &mut dyn Signals);
}

impl<T: Task> AnyTask for T {
    fn on_thread(&self, platform: &mut ThreadCore) {
        guard(self, platform);
    }

    fn on_testbed(&self, platform: &mut VirtualCore) {
        guard(self, platform);
    }

    fn fail(&self, error: Error, mut signals: &mut dyn Signals) {
        self.abort(error, &mut signals);
    }
}

fn guard(task: &impl Task, platform: &mut impl Platform) {
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| task.perform(platform))) {
        task.abort(describe_panic(panic), platform);
    }
}

/// Looks on while a task runs, and returns the time on the run's clock at which to be called again.
pub(crate) type Supervisor<'a> = dyn FnMut(&mut dyn Signals) -> u64 + 'a;

pub(crate) trait Host {
    /// Runs `task` on the first `cores` cores, and lets go of it.
    fn perform(
        &mut self,
        task: Arc<dyn AnyTask>,
        cores: usize,
        supervisor: &mut Supervisor,
    ) -> Result<(), Error>;

    fn start_clock(&mut self);

    /// Nanoseconds since `start_clock`.
    fn now(&self) -> u64;

    /// Charges a modelled clock for work between tasks.
    fn spend(&mut self, _ns: u64) {}

    fn prices(&self) -> Prices;

    /// As [`Platform::save_ns`].
    fn save_ns(&self, measured_ns: f64, _bytes: u64) -> f64 {
        measured_ns
    }

    /// The kernel's numbers for the cores, if they are threads.
    fn thread_ids(&self) -> Vec<ThreadId> {
        Vec::new()
    }
}

impl dyn Host + '_ {
    /// As `perform`, and gives the task back.
    pub fn run<T: Task>(
        &mut self,
        task: T,
        cores: usize,
        mut supervise: impl FnMut(&T, &mut dyn Signals) -> u64,
    ) -> Result<T, Error> {
        let task = Arc::new(task);
        self.perform(task.clone(), cores, &mut |signals| supervise(&task, signals))?;
        Arc::into_inner(task).ok_or_else(|| Error::System("internal error: a core kept its task".into()))
    }
}
