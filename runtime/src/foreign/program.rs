//! The command line for a model that is prepared anew for each run, and has state outside its LPs.

use std::ffi::OsString;
use std::io;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use clap::{ArgMatches, Command};

use super::caller::RunTerms;
use super::long_calls::watching_for_endless_calls;
use crate::basics::error::Error;
use crate::cli::app::{App, model_command};
use crate::cli::check::{self, Assessment, CheckTask};
use crate::cli::commands::run::Verb;
use crate::cli::commands::runnable::{Built, ModelKind, Runnable, finish};
use crate::cli::failure::Failure;
use crate::cli::options::flags::Flags;
use crate::cli::options::later;
use crate::cli::output::record::Finished;
use crate::cli::program::{Program, RunTask, show_whole};
#[cfg(feature = "mpi")]
use crate::cluster::Cluster;
use crate::engine::plan::memory_limit;
use crate::model::Model;
use crate::model::outcome::{Outcome, Output};
use crate::simulation::Simulation;

/// A process holds one run of it at a time.
pub trait ForeignProgram: Sized + Send + Sync + 'static {
    type Model: Program;

    /// Why its runs cannot be saved or resumed.
    const NO_SAVING: &'static str;

    /// Returns the default end time too. Several runs follow if there are replications or a sweep.
    fn from_flags(matches: &ArgMatches, has_several_runs: bool) -> Result<(Self, f64), Error>;

    /// Only rank 0 gets a result.
    fn run(&self, run: ForeignRun<Self::Model>) -> Result<Option<Summarised>, Error>;

    fn check(&self, check: ForeignCheck) -> Result<PassedCheck, Error>;
}

type RankOutcome<M> = Result<Option<Outcome<<M as Model>::State>>, Error>;

/// A run that has yet to get its model.
pub struct ForeignRun<'a, M: Program> {
    task: RunTask,
    execute: &'a dyn Fn(Simulation<M>) -> RankOutcome<M>,
}

impl<M: Program> ForeignRun<'_, M> {
    pub fn terms(&self) -> RunTerms {
        RunTerms::of(&self.task.settings)
    }

    /// The flag that interrupts the run.
    pub fn interrupt(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.task.observer.interrupt)
    }

    /// Takes the run's destination for lines, each with its time and its LP.
    pub fn take_output(&mut self) -> impl FnMut(f64, usize, String) -> io::Result<()> + Send + use<M> {
        let mut sink = self.task.observer.on_output.take();
        move |time, lp, text| sink.as_mut().map_or(Ok(()), |sink| sink(&Output { time, lp, text }))
    }

    /// The model holds `kept_bytes` of the memory limit already. Committed lines go to `on_output`.
    pub fn execute(
        mut self,
        model: &Arc<M>,
        kept_bytes: u64,
        on_output: impl FnMut(&Output) -> io::Result<()> + Send + 'static,
    ) -> RankOutcome<M> {
        let settings = &mut self.task.settings;
        let limit = memory_limit(settings);
        let left =
            limit.checked_sub(kept_bytes).filter(|&left| left > 0).ok_or(Error::OutOfMemory { limit })?;
        // Ranks compare their settings, and each keeps the same.
        settings.max_memory =
            (settings.max_memory.is_some() || settings.membership.is_none()).then_some(left);
        self.task.observer.on_output = Some(Box::new(on_output));
        let simulation = self.task.simulation(model);
        let mut outcome =
            watching_for_endless_calls(|| (self.execute)(simulation)).map_err(|error| match error {
                Error::OutOfMemory { .. } => Error::OutOfMemory { limit },
                other => other,
            })?;
        outcome.iter_mut().for_each(|outcome| outcome.stats.peak_memory_bytes += kept_bytes);
        Ok(outcome)
    }
}

/// A run's digest and figures.
pub struct Summarised(Finished);

impl Summarised {
    /// Leaves the states in the outcome.
    pub fn of<M: Program>(model: &M, outcome: &mut Outcome<M::State>) -> Result<Self, Error> {
        finish(model, outcome).map(Self)
    }
}

/// A check that has yet to get its model.
pub struct ForeignCheck(CheckTask);

/// A check that has found no fault.
pub struct PassedCheck(Assessment);

impl ForeignCheck {
    pub fn terms(&self) -> RunTerms {
        RunTerms::of(&self.0.settings)
    }

    /// A fault comes with the `advice`, and a pass with the `remarks`.
    pub fn execute<M: Program>(
        self,
        model: Arc<M>,
        advice: &str,
        remarks: &str,
    ) -> Result<PassedCheck, Error> {
        let mut assessment = watching_for_endless_calls(|| check::run(model, self.0, Some(advice)))?;
        assessment.text += remarks;
        Ok(PassedCheck(assessment))
    }
}

struct AsRunnable<F>(F);

impl<F: ForeignProgram> Runnable for AsRunnable<F> {
    fn execute(self: Arc<Self>, task: RunTask) -> Result<Finished, Error> {
        let summarised =
            self.0.run(ForeignRun { task, execute: &|simulation| simulation.execute().map(Some) })?;
        Ok(summarised.expect("a process that is alone gets the outcome").0)
    }

    #[cfg(feature = "mpi")]
    fn execute_on(self: Arc<Self>, cluster: &Cluster, task: RunTask) -> Result<Option<Finished>, Error> {
        let summarised =
            self.0.run(ForeignRun { task, execute: &|simulation| cluster.execute(simulation) })?;
        Ok(summarised.map(|summarised| summarised.0))
    }

    fn check(self: Arc<Self>, task: CheckTask) -> Result<Assessment, Error> {
        self.0.check(ForeignCheck(task)).map(|checked| checked.0)
    }

    fn name_of(&self, _: usize) -> Option<String> {
        None
    }

    fn is_exclusive(&self) -> bool {
        true
    }
}

fn build<F: ForeignProgram>(matches: &ArgMatches, end: Option<f64>, _: u64) -> Result<Built, Failure> {
    let flags = Flags::read(matches)?;
    flags.later.refuse_saving(F::NO_SAVING)?;
    let has_several_runs = flags.replications().is_some() || later::is_given(matches, later::SWEEP);
    let (program, default_end) = F::from_flags(matches, has_several_runs)?;
    Ok(Built {
        model: Arc::new(AsRunnable(program)),
        end: end.unwrap_or(default_end),
        is_seeded: false,
        bytes: 0,
    })
}

fn kind<F: ForeignProgram>(name: &'static str, add_flags: fn(Command) -> Command) -> ModelKind {
    let show = show_whole::<F::Model>;
    ModelKind { name, add_flags, build: build::<F>, show, can_be_saved: false, is_preemptible_anywhere: true }
}

/// The parser of a run, with the engine's flags and those that `add_flags` adds.
pub fn command<F: ForeignProgram>(name: &'static str, add_flags: fn(Command) -> Command) -> Command {
    model_command(&kind::<F>(name, add_flags), Verb::Run)
}

/// As [`cli::main`](crate::cli::main), for `words` in place of the process's arguments.
pub fn run_words<F: ForeignProgram>(
    name: &'static str,
    add_flags: fn(Command) -> Command,
    words: Vec<OsString>,
) -> ExitCode {
    App::of_one(kind::<F>(name, add_flags)).run_words(words)
}
